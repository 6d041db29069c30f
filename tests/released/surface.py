"""What a release promises: its names, signatures, flags, and the results of small programs.

`python -m tests.released.surface FILE`, run against a release, writes its record, which then never
changes.
"""

import inspect
import json
import re
import sys
import warnings
from enum import EnumType
from importlib import import_module
from pathlib import Path
from typing import get_args, get_type_hints

import numpy as np
import typer

from bayesmr.cli import app
from tests.released import formulas, papers

PROGRAMS = papers.PROGRAMS | formulas.PROGRAMS
MODULES = ["", ".datasets", ".plots", ".spacetime", ".spectral", ".timeseries"]
RETURNED = [
    "bayesmr.gaussian.predictive:Predictive",
    "bayesmr.fitting.resampling:Bootstrap",
    "bayesmr.wavelet.seasonal:SeasonalMean",
]


def arguments(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def _members(kind, made_by_users, only_documented):
    """Each public attribute that the package defines, and the arguments of its methods."""
    found = {}
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("bayesmr"):
            found |= dict.fromkeys(inspect.get_annotations(base))
            for name in vars(base):
                called = inspect.isroutine(value := getattr(kind, name, None))
                own = called and getattr(value, "__module__", "").startswith("bayesmr")
                found[name] = arguments(value) if own and hasattr(value, "__name__") else None
    special = ("__init__", "__call__") if made_by_users else ("__call__",)

    def public(name):
        hidden = name.startswith(("_", "rv_")) or (only_documented and not _documented(kind, name))
        return name in special or not hidden

    return {name: value for name, value in found.items() if public(name)}


def _documented(kind, name):
    """Whether the API reference shows it: by its own docstring, or among the class's attributes."""
    member = inspect.getattr_static(kind, name, None)
    described = hasattr(member, "__get__") and inspect.getdoc(getattr(kind, name))
    return bool(described or re.search(rf"^(\w+, )*{name}\b", inspect.getdoc(kind) or "", re.M))


def signatures(only_documented=False):
    places = list(RETURNED)
    for module in (import_module(f"bayesmr{name}") for name in MODULES):
        names = getattr(module, "__all__", ["ozone", "rainfall"])
        places += [f"{module.__name__}:{name}" for name in names]
    found = {}
    for place in places:
        module, name = place.split(":")
        value = getattr(import_module(module), name)
        if inspect.isclass(value):
            members = _members(value, place not in [*RETURNED, "bayesmr:Fit"], only_documented)
            found |= {place: None, **{f"{place}.{key}": v for key, v in members.items()}}
        else:
            found[place] = arguments(value) if callable(value) else None
    return found


def flags():
    def choices(function, name):
        kinds = [kind := get_type_hints(function)[name], *get_args(kind)]
        return [str(choice) for kind in kinds if isinstance(kind, EnumType) for choice in kind]

    functions = {command.callback.__name__: command.callback for command in app.registered_commands}
    return {
        f"{name} {flag}": {
            "required": option.required,
            "default": str(option.default),
            "choices": choices(functions[name], option.name),
        }
        for name, command in typer.main.get_command(app).commands.items()
        for option in command.params
        for flag in (*option.opts, *option.secondary_opts)
    }


def results(program):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return {name: np.asarray(value, float).tolist() for name, value in program().items()}


if __name__ == "__main__":
    parts = {
        "signatures": signatures(only_documented=True),
        "flags": flags(),
        **{name: results(program) for name, program in PROGRAMS.items()},
    }
    lines = (f"{json.dumps([part, *item])}\n" for part in parts for item in parts[part].items())
    Path(sys.argv[1]).write_text("".join(lines))
