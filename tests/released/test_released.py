"""A program written against a release keeps working, and a fit that it saved keeps its meaning."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesmr as bmr
from bayesmr.solvers.dense_sum import DenseSum
from tests.released import large, meanings, surface

HERE = Path(__file__).parent
RELEASES = ("f6fb83b", "68b1da9")
COUNTS = ("bernoulli", "binomial", "poisson")
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


@cache
def record(release):
    found = {}
    for line in (HERE / f"{release}.jsonl").read_text().splitlines():
        part, name, value = json.loads(line)
        found.setdefault(part, {})[name] = value
    return found


@pytest.mark.parametrize("release", RELEASES)
def test_every_name_keeps_its_arguments_and_new_ones_are_optional(release):
    now = surface.signatures()
    for place, before in record(release)["signatures"].items():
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


@pytest.mark.parametrize("release", RELEASES)
def test_every_flag_keeps_its_choices_and_its_default(release):
    now, before = surface.flags(), record(release)["flags"]
    for flag, old in before.items():
        assert set(old["choices"]) <= set(now[flag]["choices"]), flag
        assert old["required"] or not now[flag]["required"], flag
        # With any flag that shaped a lattice, auto still gives what f6fb83b's defaults did.
        automatic = flag in ("fit --model", "fit --method")
        assert now[flag]["default"] == ("auto" if automatic else old["default"]), flag
    commands = {flag.split()[0] for flag in before}
    added = [flag for flag in now.keys() - before.keys() if flag.split()[0] in commands]
    assert not [flag for flag in added if now[flag]["required"]]


def tolerance(program, name):
    """As near as two runs of the optimiser agree on different machines, but for the corrections."""
    family, _, kind = program.removesuffix("_field").rpartition("_")
    dispersed = family in ("negative_binomial", "gamma", "tweedie")
    if name.startswith("key"):
        return 0.0
    if dispersed and kind == "default":  # a prior now holds back the field's finest levels
        return np.inf if name.startswith("summary alpha") else 2e-3 if name == "loglik" else 0.08
    if name.startswith("predict") and (dispersed or family in COUNTS or kind == "family"):
        return 0.04  # the posterior of the linear predictor is no longer that at the mode
    if program == "field_in_time":  # rho may now be negative, so the search takes another path
        return np.inf if name.startswith("summary alpha") else 0.01
    return 2e-3


@pytest.mark.parametrize("program", surface.PROGRAMS)
def test_programs_give_the_same_results(program):
    now = surface.results(surface.PROGRAMS[program])
    promises = [record(release)[program] for release in RELEASES if program in record(release)]
    assert promises
    for promised in promises:
        for name, value in promised.items():
            nearly_zero = name == "power" or (program, name) == (
                "field_in_time",
                "predict exceedance",
            )
            atol = 1e-4 * nearly_zero
            assert_allclose(now[name], value, tolerance(program, name), atol, err_msg=name)


@pytest.mark.parametrize("kind", meanings.KINDS)
def test_a_saved_formula_keeps_its_meaning(kind, tmp_path):
    expected = json.loads((HERE / "68b1da9/expected.json").read_text())[kind]
    fit = bmr.load(HERE / f"68b1da9/{kind}.nc", progressbar=False)
    now = meanings.results(fit)
    assert now.keys() == expected.keys()
    if kind == "transform-with-weights":  # it gave new rows the weight 1, beside the data's 175
        at_one = fit.predict(meanings.NEW, weights=np.ones(3))
        now = now | {f"predict {name}": values for name, values in at_one.items()}
    for name, value in expected.items():
        corrected = kind == "gamma" and name.startswith(("predict", "term"))
        rtol, atol = (0.01, 0.01) if corrected else (1e-7, 1e-10)
        assert_allclose(now[name], value, rtol, atol, err_msg=name)
    again = bmr.load(fit.save(tmp_path / "again.nc"), progressbar=False)
    assert meanings.results(again) == meanings.results(fit)


@pytest.mark.slow
@pytest.mark.parametrize("kind", large.FORMULAS)
def test_a_large_saved_fit_keeps_its_estimates_and_predicts_closer_to_exact(kind):
    then = json.loads((HERE / "68b1da9/large.json").read_text())[kind]
    fit, dense = (bmr.load(HERE / f"68b1da9/{kind}.nc", progressbar=False) for _ in range(2))
    dense.additive.solver = DenseSum(dense.additive.terms, dense.data, "auto")
    now, exact = large.results(fit), large.results(dense)
    assert now["summary"] == then["summary"]
    for name, value in then["params"].items():
        assert_allclose(now["params"][name], value, rtol=1e-12)
    for name in "mean", "sd":
        new, old = (np.linalg.norm(np.subtract(each[name], exact[name])) for each in (now, then))
        assert 0 < new < old
