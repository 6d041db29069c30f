"""Filling the templates."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
import xarray as xr

from bayesmr.common.files import replacing, require_writable
from bayesmr.common.scores import score
from bayesmr.inputs.cautions import cautions
from bayesmr.report import (
    districts,
    figures,
    geostatistics,
    maps,
    sampling,
    settings,
    several,
    terms,
    verdict,
)
from bayesmr.report.calibration import coverages
from bayesmr.results.hurdle import PART_TITLES
from bayesmr.results.result import Fit
from bayesmr.results.units import logged
from bayesmr.results.validation import CrossValidation, nearest

_NOISIEST = 10
_METHODS = {
    "bayes": "Bayesian posterior",
    "laplace": "Approximate Bayesian posterior",
    "ml": "Maximum likelihood",
    "reml": "REML",
    "gcv": "GCV",
    "em": "EM",
}
_ENVIRONMENT = jinja2.Environment(
    loader=jinja2.PackageLoader("bayesmr.report", "."),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
)


def _overview(fit: Fit) -> dict[str, Any]:
    learned = fit.additive.learning.happened
    estimated = learned or any(part.additive.free for part in fit.parts.values())
    return {
        "fit": fit,
        "model": fit.data.title(fit.additive.field),
        "method": _METHODS[fit.method] if estimated else "Kriging with fixed parameters",
        "count": fit.data.count,
        "learned": learned,
        "verdicts": verdict.verdicts(fit),
        "table": fit.formatted_summary(),
    }


def notebook_view(fit: Fit) -> str:
    return _ENVIRONMENT.get_template("notebook.html").render(_overview(fit))


def write_report(
    fit: Fit,
    path: Path,
    title: str | None,
    origins: Any,
    surfaces: Mapping[str, xr.Dataset],
    validation: CrossValidation | None,
    suggest: int = 0,
) -> Path:
    """``surfaces`` are by the name of their response."""
    require_writable(path)
    folds = fit.provenance.get("validation")
    if validation is not None:
        folds = validation.heading, validation.summary()
    mapped = any(data.structure for data in fit.data.responses)
    page = _ENVIRONMENT.get_template("template.html").render(
        _overview(fit),
        title=title or f"{'Spatial fit' if mapped else 'Fit'} of {fit.data.name}",
        notes=fit.provenance.get("notes", []) + cautions(fit.data, fit.settings),
        correlations=several.correlations(fit),
        responses=[
            _response(own, surfaces.get(n), origins, suggest) for n, own in fit.responses.items()
        ],
        validation=folds and (folds[0], _formatted(folds[1])),
        settings=settings.settings(fit),
    )
    with replacing(path) as draft:
        draft.write_text(page, encoding="utf-8")
    return path


def _response(fit: Fit, surface: xr.Dataset | None, origins: Any, suggest: int) -> dict[str, Any]:
    if surface is None and (fit.data.structure or suggest):
        surface = maps.usual_surface(fit)
    return {
        "fit": fit,
        "samples": suggest and surface and sampling.section(fit, surface, suggest),
        "measured": logged(fit) or fit.data.name,
        "table": fit.formatted_summary(),
        "field": surface and _maps(fit, surface),
        "districts": districts.section(fit),
        "parts": [_part(fit, key, origins) for key in fit.parts],
        "errors": _errors(fit),
        "scores": _scores(fit),
        "scored": max(int(np.sum(~np.isnan(part.additive.y))) for part in fit.parts.values()),
        "posteriors": figures.posteriors(fit),
        "priors": settings.priors(fit),
        "checks": figures.checks(fit),
        "noisiest": _noisiest(fit),
    }


def _maps(fit: Fit, surface: xr.Dataset) -> dict[str, Any]:
    return {
        "maps": maps.predictions(fit, surface),
        "times": maps.through_time(fit, surface),
        "outlined": fit.structure.frame.user_crs is not None,
        "projected": fit.structure.projection is not None,
    }


def _part(fit: Fit, key: str, origins: Any) -> dict[str, Any]:
    """The sections that a hurdle has once for each of its models."""
    part, several = fit.parts[key], len(fit.parts) > 1
    return {
        "title": f" ({PART_TITLES[key]})" * several,
        "smooths": terms.smooths(part),
        "effects": terms.effects(part, several),
        "field": part.data.structure and part.stands_alone and _field(part, origins),
    }


def _field(fit: Fit, origins: Any) -> dict[str, Any]:
    deviation, contours = figures.dependence(fit, origins)
    return {
        "kriging": geostatistics.parameters(fit),
        "variogram": geostatistics.variogram(fit),
        "correlation": figures.correlation(fit),
        "geometry": figures.geometry(fit.structure),
        "local": figures.local(fit),
        "deviation": deviation,
        "contours": contours,
    }


def _noisiest(fit: Fit) -> pd.DataFrame | None:
    if fit.data.levels is None:
        return None
    noise, frame = fit.details["noise_by_location"], fit.structure.frame
    table = pd.DataFrame(frame.to_user(fit.data.points), columns=frame.user_names).map(
        "{:.7g}".format
    )
    typical = np.median(noise[fit.data.present])
    more = {"noise": noise, "times the median": noise / typical}
    counts = pd.Series(np.sum(~np.isnan(fit.data.replicates), axis=0), name="values")
    table = pd.concat([table, counts, pd.DataFrame(more).map("{:.3g}".format)], axis=1)
    return table.iloc[np.argsort(-noise * fit.data.present, kind="stable")[:_NOISIEST]]


def _formatted(table: pd.DataFrame) -> pd.DataFrame:
    forms = {"n": "{:,}", "coverage": "{:.1%}"}
    return pd.DataFrame({name: table[name].map(forms.get(name, "{:.4g}").format) for name in table})


def _errors(fit: Fit) -> dict[str, str]:
    """Leave-one-out, in the units of the user's column."""
    loo = fit.leave_one_out()
    y, mean = nearest(loo).where(loo["sd"].notnull()).values, loo["mean"].values
    if logged(fit):  # the median, since the mean of a poorly known value may be huge
        y, mean = np.exp(y), np.exp(mean)
    error = np.sqrt(np.nanmean((y - mean) ** 2))
    return {
        "Typical error (mean absolute)": f"{np.nanmean(np.abs(y - mean)):,.4g}",
        "Root mean squared error": f"{error:,.4g}",
        "The same, if the overall mean were the prediction": f"{np.nanstd(y):,.4g}",
        "Share of values inside their 95% intervals": f"{coverages(fit)[0.95]:.1%}",
    }


def _scores(fit: Fit) -> dict[str, str]:
    loo = fit.leave_one_out()
    found = score(nearest(loo).where(loo["sd"].notnull()), loo["mean"], loo["sd"])
    if fit.data.skewed:  # so the normal formula is wrong
        found["crps"] = float(np.nanmean(fit.left_out.crps(fit.data.y)))
    scores = {
        "Root mean squared error": f"{found['rmse']:.4g}",
        "Continuous ranked probability score": f"{found['crps']:.4g}",
        "Sum of log predictive densities": f"{loo['log_density'].sum():.1f}",
    }
    for level, share in coverages(fit).items():
        scores[f"Inside the {level:.0%} interval"] = f"{share:.1%}"
    if "pareto_k" in loo:
        scores["Values with Pareto k above 0.7"] = f"{int((loo['pareto_k'] > 0.7).sum())}"
    return scores
