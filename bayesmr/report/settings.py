"""What is needed to repeat a fit."""

from typing import Any

import numpy as np

from bayesmr.results.result import Fit

_IN_WORDS = {"MixingShare": "A penalised-complexity prior, with a chance of 2/3 below one half"}


def _brief(value: Any) -> str:
    if hasattr(value, "shape") and np.prod(value.shape) > 12:
        return f"an array of shape {value.shape}"
    return f"{value:.6g}" if isinstance(value, float) else str(np.asarray(value, object).tolist())


def _listed(values: Any) -> str:
    return ", ".join(
        f"{name} = {_brief(value)}" for name, value in values.items() if name != "shape"
    )


def priors(fit: Fit) -> dict[str, str]:
    if not fit.groups:
        return {}
    found = {
        key + p.name: _IN_WORDS.get(p.prior.distribution)
        or f"{p.prior.distribution}({_listed(p.prior.arguments)})"
        for key, part in fit.parts.items()
        for p in part.additive.free
    }
    return found | {name: prior.description for name, prior in fit.settings.priors.items()}


def settings(fit: Fit) -> dict[str, Any]:
    recipe, data, known = fit.settings, fit.data, fit.provenance
    sampled, structure = bool(fit.groups), data.structure and fit.structure
    projection = structure and structure.projection
    used = recipe.versions
    rows = {
        "Command": known.get("command"),
        "Data": "file" in known and f"{known['file']}, with the SHA-256 {known['sha256']}",
        "Structure": structure and repr(structure),
        "Projection": projection and f"{projection.crs.to_string()}; lengths are in kilometres",
        "Method": recipe.method + f", {recipe.chains} chains of {recipe.draws} draws" * sampled,
        **data.description,
        "Limits": data.sides is not None and _limits(data.sides[data.present]),
        "Weights": data.sides is None
        and data.family != "several"
        and np.any(data.rows.weights != 1)
        and f"from {data.rows.weights.min():.4g} to {data.rows.weights.max():.4g}",
        "Noise": recipe.noise != "common" and recipe.noise,
        "Fixed": _listed(recipe.fixed),
        "Options": _listed({n: v for n, v in recipe.options.items() if n != "nonstationary"}),
        "Seed": "none was given" if recipe.seed is None else str(recipe.seed),
        "Versions": " · ".join(f"{name} {number}" for name, number in used.items()),
    }
    return {name: text for name, text in rows.items() if text}


def _limits(sides: np.ndarray) -> str:
    return f"{np.sum(sides < 0):,} values lie below theirs, and {np.sum(sides > 0):,} above"
