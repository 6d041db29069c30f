"""The Whittle likelihood as a term of a PyMC model."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from bayesmr.common.ranges import Rule, check_proposal, require_known
from bayesmr.common.types import Array
from bayesmr.pymc.arguments import as_parameter, as_tensor
from bayesmr.pymc.potential import potential
from bayesmr.spectral.blocks import Tiling
from bayesmr.spectral.estimation import model_rules, whittle_grid
from bayesmr.spectral.likelihood import Whittle
from bayesmr.spectral.models import MODELS


def _evaluate(
    likelihood: Whittle, rules: dict[str, Rule], free: list[str], *values: Array
) -> tuple[float, list[Array]]:
    named = dict(zip(rules, values, strict=True))
    check_proposal(rules, named)
    params = {name: value.reshape(1) for name, value in named.items()}
    terms = likelihood.terms(params)
    expected = np.asarray(sum(terms))
    by_log = likelihood.score(likelihood.slopes(params, terms, free), expected)
    slopes = {name: slope / (named[name] or 1.0) for name, slope in zip(free, by_log, strict=True)}
    return likelihood.value(expected), [np.array(slopes.get(name, 0.0)) for name in rules]


def WhittleLikelihood(
    name: str,
    field: Any,
    model: str = "matern",
    *,
    spacing: Any = None,
    taper: str | float = "cosine",
    noise: Any = 0.0,
    **params: Any,
) -> Any:
    """Add the debiased Whittle log-likelihood of a gridded field to a PyMC model, as a potential.

    It takes O(N log N), and ignores a constant mean. It is weighted for the dependence that the
    taper brings, which calibrates the posterior on a full grid. With many missing cells the
    posterior is too narrow: compare its spread with the standard errors of `spectral.whittle`.

    Parameters
    ----------
    name : str
    field, model, spacing, taper
        As for `spectral.whittle`.
    noise : tensor_like
        The standard deviation of independent errors.
    **params : tensor_like
        All the model's parameters, such as ``sigma``, ``ls`` and ``nu``.

    Returns
    -------
    TensorVariable
        The potential, which is now part of the model.

    References
    ----------
    Guttorp, Fuentes and Sampson (2005), "Using transforms to analyze space-time processes", give
    Whittle's likelihood. The debiased form is from Sykulski and others (2019).

    Examples
    --------
    >>> field = bmr.spectral.Matern(sigma=2, ls=3).simulate((64, 64), random_seed=0)
    >>> with pm.Model():
    ...     sigma = pm.Exponential("sigma", 1)
    ...     term = bmr.WhittleLikelihood("f", field, sigma=sigma, ls=3.0, nu=0.5)
    ...     round(float(pm.find_MAP(progressbar=False)["sigma"]))
    2
    """
    grid = whittle_grid(field, spacing)
    rules = model_rules(model)
    params = params | {"noise": noise}
    require_known(rules, params)
    if missing := [key for key in rules if key not in params]:
        raise ValueError(f"The {model} model also needs {' and '.join(missing)}.")
    MODELS[model]().require_dim(grid.values.ndim)
    likelihood = Whittle(Tiling(grid.values[None], taper), MODELS[model], grid.spacing)
    free = [key for key in rules if as_tensor(params[key]) is not None]
    inputs = [as_parameter(rules, key, params[key]) for key in rules]
    identity = "whittle", grid.values, grid.spacing, model, taper, free
    return pm.Potential(
        name, potential(partial(_evaluate, likelihood, rules, free), identity, *inputs)
    )
