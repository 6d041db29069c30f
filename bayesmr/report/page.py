"""Filling the report's template."""

from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from bayesmr import __version__
from bayesmr.common.files import replacing, require_writable
from bayesmr.fitting.result import Fit
from bayesmr.report import figures

_METHODS = {
    "bayes": "Bayesian posterior",
    "ml": "Maximum likelihood",
    "reml": "REML",
    "gcv": "GCV",
    "em": "EM",
}
_SAMPLERS = {"independence": "independence Metropolis", "nuts": "NUTS", "compound": "PyMC's steps"}


def write_report(fit: Fit, path: Path, title: str | None, origins: Any) -> Path:
    require_writable(path)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bayesmr.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    deviation, contours = figures.dependence(fit, origins)
    learned = fit._problem.specification.repeat is not None
    grid, map_notes = figures.map_grid(fit)
    page = environment.get_template("template.html").render(
        title=title or f"Spatial fit of {fit._data.name}",
        fit=fit,
        method=_METHODS[fit.method]
        if fit._problem.free or learned
        else "Kriging with fixed parameters",
        count=fit._data.count,
        problems=fit._estimate.problems + fit._problem.structure._remarks(fit._params),
        table=fit._formatted_summary(),
        sampler=None if fit.idata is None else _sampler(fit),
        scores=_scores(fit),
        maps=figures.maps(fit, grid),
        map_notes=map_notes,
        correlation=figures.correlation(fit),
        geometry=figures.geometry(fit.structure),
        local=figures.local(fit),
        deviation=deviation,
        contours=contours,
        learned=learned,
        scored=int(np.sum(~np.isnan(fit._problem.y))),
        posteriors=figures.posteriors(fit),
        checks=figures.checks(fit),
        versions={"bayesmr": __version__, **{n: version(n) for n in ("pymc", "arviz", "numpy")}},
    )
    with replacing(path) as draft:
        draft.write_text(page, encoding="utf-8")
    return path


def _sampler(fit: Fit) -> dict[str, Any]:
    posterior, table = fit.idata["posterior"], fit.summary()
    return {
        "name": _SAMPLERS[posterior.attrs["sampler"]],
        "chains": posterior.sizes["chain"],
        "draws": posterior.sizes["draw"],
        "r_hat": table["r_hat"].max(),
        "ess": table["ess_bulk"].min(),
    }


def _scores(fit: Fit) -> dict[str, str]:
    loo = fit.leave_one_out()
    pit = loo["pit"].values[loo["pit"].notnull()]
    scores = {
        "Root mean squared error": f"{np.sqrt(((loo['observed'] - loo['mean']) ** 2).mean()):.4g}",
        "Sum of log predictive densities": f"{loo['log_density'].sum():.1f}",
    }
    for level in (0.5, 0.8, 0.95):
        scores[f"Inside the {level:.0%} interval"] = f"{np.mean(abs(pit - 0.5) < level / 2):.1%}"
    if "pareto_k" in loo:
        scores["Values with Pareto k above 0.7"] = f"{int((loo['pareto_k'] > 0.7).sum())}"
    return scores
