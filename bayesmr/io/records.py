"""A fit as plain values, and back. docs/files.md describes them, and they are the saved format."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from bayesmr.common.parallel import Workers
from bayesmr.fitting.data import Data
from bayesmr.fitting.problem import Estimate, Problem, Resolution
from bayesmr.fitting.recipe import Recipe
from bayesmr.fitting.result import Fit
from bayesmr.gaussian.likelihood import LeaveOneOut
from bayesmr.gaussian.parameters import GivenPrior
from bayesmr.io import structures

_RECIPE = ("method", "fixed", "options", "engine", "draws", "chains", "seed", "versions")
_DATA = ("sites", "y", "covariates", "trend", "weights", "support", "name", "named")
_LEARNED = ("scored", "details", "repeat")


def describe(fit: Fit) -> dict[str, Any]:
    recipe, specification = fit._recipe, fit._problem.specification
    settings = {name: getattr(recipe, name) for name in _RECIPE}
    # The structure that was fitted holds this option already.
    settings["options"] = {n: v for n, v in recipe.options.items() if n != "nonstationary"}
    estimate = {
        f.name: getattr(fit._estimate, f.name) for f in fields(Estimate) if f.name != "idata"
    }
    return {
        "structure": structures.describe(fit.structure),
        "data": {name: getattr(fit._data, name) for name in _DATA},
        "recipe": settings,
        "priors": {name: prior[:3] for name, prior in recipe.priors.items()},
        "constants": {**fit._problem.fixed, **specification.covariance._learned()},
        "learned": {name: getattr(specification, name) for name in _LEARNED},
        "estimate": estimate,
        "provenance": fit._provenance,
    }


def rebuild(saved: dict[str, Any], idata: Any, workers: Workers) -> Fit:
    structure = structures.rebuild(saved["structure"])
    priors = {
        name: GivenPrior(tuple(shape), *rest) for name, (shape, *rest) in saved["priors"].items()
    }
    # The engines agree to rounding, and the reader may have only the built-in one.
    settings = saved["recipe"] | {"engine": "auto"}
    recipe = Recipe(structure, priors=priors, workers=workers, **settings)
    data = Data(structure, **saved["data"])
    learned = replace(recipe, fixed=saved["constants"]).specify(data, np.random.default_rng(0))
    shapes = {name: prior.shape for name, prior in priors.items()}
    problem = Problem(learned._replace(**saved["learned"]), data, shapes, recipe.engine)
    parts = saved["estimate"] | {
        "errors": LeaveOneOut(*saved["estimate"]["errors"]),
        "idata": idata,
    }
    parts["resolution"] = parts["resolution"] and Resolution(*parts["resolution"])
    fit = Fit(recipe, problem, Estimate(**parts))
    fit._provenance = saved["provenance"]
    return fit
