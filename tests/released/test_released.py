"""A program written against a release keeps working."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from tests.released import surface

LINES = Path(__file__).with_name("f6fb83b.jsonl").read_text().splitlines()
RECORD = [json.loads(line) for line in LINES]
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def promised(part):
    found = {name: value for kind, name, value in RECORD if kind == part}
    assert found
    return found


def test_every_name_keeps_its_arguments_and_new_ones_are_optional():
    now = surface.signatures()
    for place, before in promised("signatures").items():
        assert place in now
        if before is None:
            continue
        # A result's private fields were never a user's to give.
        before, now[place] = ([a for a in v if a[0][0] != "_"] for v in (before, now[place]))
        ordered = [argument for argument in before if argument[1] in BY_POSITION]
        assert now[place][: len(ordered)] == ordered, place
        assert all(argument in now[place] for argument in before), place
        added = [argument for argument in now[place] if argument not in before]
        assert all(default or "VAR" in kind for _, kind, default in added), place


def test_every_flag_keeps_its_choices_and_its_default():
    now, before = surface.flags(), promised("flags")
    for flag, old in before.items():
        assert set(old["choices"]) <= set(now[flag]["choices"]), flag
        assert old["required"] or not now[flag]["required"], flag
        # With any flag that shaped a lattice, auto still gives what these defaults did.
        automatic = flag in ("fit --model", "fit --method")
        assert now[flag]["default"] == ("auto" if automatic else old["default"]), flag
    assert not [flag for flag in now.keys() - before.keys() if now[flag]["required"]]


@pytest.mark.parametrize("program", surface.PROGRAMS)
def test_programs_give_the_same_results(program):
    now = surface.results(program)
    for name, value in promised(program.__name__).items():
        # As near as two runs of the optimiser agree on different machines.
        assert_allclose(now[name], value, rtol=2e-3, err_msg=name)
