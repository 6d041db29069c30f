"""``bayesmr compare``."""

from collections.abc import Iterator
from types import SimpleNamespace

import numpy as np
import pandas as pd

from bayesmr.cli.shared import fit_path
from bayesmr.io.fits import load
from bayesmr.results.result import Fit


def run(given: SimpleNamespace) -> Iterator[str]:
    fits = {str(path): load(fit_path(path), progressbar=False) for path in given.fits}
    if len(fits) < 2:
        raise ValueError("Give at least two different fits to compare.")
    first, *_ = fits
    checks = {name: _checks(fit) for name, fit in fits.items()}
    values = {name: loo["value"] for name, loo in checks.items()}
    for name, own in values.items():
        same = own.shape == values[first].shape
        if not same or not np.allclose(own, values[first], rtol=1e-9, atol=0):
            raise ValueError(
                f"{name} and {first} are not fits of the same values, in the same order."
            )
    common = np.all([loo["log_density"].notnull() for loo in checks.values()], axis=0)
    if common.sum() < 2:
        raise ValueError("These fits learned from different replicates, and score none in common.")
    terms = {name: loo["log_density"].to_numpy()[common] for name, loo in checks.items()}
    order, rows = sorted(terms, key=lambda name: -terms[name].sum()), {}
    for name in order:
        gap, fit = terms[name] - terms[order[0]], fits[name]
        rows[name] = {
            "model": (fit.structure.title if fit.data.structure else "No field")
            + ", log" * ("log" in fit.provenance),
            "method": fit.method,
            "elpd_loo": terms[name].sum(),
            "difference": gap.sum(),
            "its se": gap.std() * np.sqrt(gap.size),
            "95% coverage": np.mean(np.abs(checks[name]["pit"].values[common] - 0.5) < 0.475),
            "edf": fit.edf,
        }
    formats = {"95% coverage": "{:.1%}".format}
    yield pd.DataFrame.from_dict(rows, "index").to_string(
        float_format="{:.1f}".format, formatters=formats
    )
    yield (
        f"\nelpd_loo sums the log density of each of {common.sum():,} values, in the data's own "
        "units, given the others.\nHigher is better. A difference within two standard errors is "
        "not clear."
    )
    for name, fit in fits.items():
        if fit.learned_from_scored:
            yield f"{name} learned its covariance from these same values, so its score is too good."


def _checks(fit: Fit) -> pd.DataFrame:
    """Leave-one-out for each value, in the order of its file if that is known."""
    table = pd.DataFrame({name: a.values.ravel() for name, a in fit.leave_one_out().items()})
    table["value"] = table["observed"]
    if "log" in fit.provenance:
        table["value"] = np.exp(table["observed"])
        table["log_density"] -= table["observed"]  # the Jacobian
    rows = fit.provenance.get("rows", table.index)
    return table.set_axis(np.ravel(rows)).dropna(subset="value").sort_index()
