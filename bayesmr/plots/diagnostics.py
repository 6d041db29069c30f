"""Plots of a fit's parameters and of its leave-one-out checks."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from scipy import special

from bayesmr.common.checks import one_of
from bayesmr.common.style import ACCENT, BAND, INK, REFERENCE, axes, literal
from bayesmr.model.parameters import row_labels
from bayesmr.results.result import Fit
from bayesmr.results.validation import draw_errors


def correlation(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """The field's correlation function with its 95% band.

    Parameters
    ----------
    fit : Fit
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> rain = bmr.datasets.rainfall()[::10]
    >>> fit = bmr.Model("precip ~ field(longitude, latitude)", rain).fit("ml")
    >>> bmr.plots.correlation(fit).get_xlabel()
    'distance (km)'
    """
    ax, curve = axes(ax), fit.correlation()
    ax.fill_between(curve["distance"], curve["lower"], curve["upper"], color=BAND, linewidth=0)
    ax.plot(curve["distance"], curve["correlation"], color=INK)
    ax.axhline(0, color=REFERENCE, linewidth=0.5)
    ax.set(xlabel="distance" + " (km)" * bool(fit.structure.projection), ylabel="correlation")
    return ax


def sampled(fit: Fit) -> dict[str, np.ndarray]:
    """The posterior draws of each number that was estimated, by its row in the summary."""
    parts = [(key, part) for key, part in fit.parts.items() if part.groups]
    each = {key + name: v for key, part in parts for name, v in part.estimate.samples.items()}
    return _by_row(each) if each else {}


def _by_row(samples: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    labels = row_labels({name: values[0] for name, values in samples.items()})
    return dict(
        zip(labels, np.hstack([v.reshape(len(v), -1) for v in samples.values()]).T, strict=True)
    )


def posterior(fit: Fit, name: str, *, ax: Axes | None = None) -> Axes:
    """A histogram of one parameter's posterior, such as "sigma" or "alpha[0]", and its interval.

    A line shows the prior's density on the same scale.

    Parameters
    ----------
    fit : Fit
    name : str
        A row of the fit's summary.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> rain = bmr.datasets.rainfall()[::10]
    >>> fit = bmr.Model("precip ~ field(longitude, latitude)", rain).fit(random_seed=0)
    >>> bmr.plots.posterior(fit, "power").get_xlabel()
    'power'
    """
    if not (draws := sampled(fit)):
        raise ValueError("This fit has no posterior: use method='bayes', with a free parameter.")
    ax, row = axes(ax), fit.summary().loc[one_of("name", name, list(draws))]
    low, high = np.quantile(draws[name], [0.002, 0.998])
    group = fit.groups.get("prior", xr.Dataset())
    owner, ends = name.partition("[")[0], np.array([low, high])
    heights, bins = np.histogram(draws[name], 30, (low, high), density=True)
    ax.stairs(heights, bins, fill=True, color=BAND)
    if owner in group:
        prior = _by_row({owner: group[owner].values[0]})[name]
        ends = np.clip(
            [2 * low - high, 2 * high - low], min(prior.min(), low), max(prior.max(), high)
        )
        levels = np.linspace(0, 1, 17) ** 2 * (3 - 2 * np.linspace(0, 1, 17))  # finer in the tails
        edges = np.quantile(prior, levels)
        ax.plot((edges[1:] + edges[:-1]) / 2, np.diff(levels) / np.diff(edges), color=ACCENT)
    ax.set(xlim=ends, ylim=(0, 1.6 * heights.max()))
    ax.plot([row["lower"], row["upper"]], [0, 0], color=INK, linewidth=4, clip_on=False)
    ax.axvline(row["estimate"], color=INK)
    ax.set(xlabel=literal(name), yticks=[])
    ax.locator_params(axis="x", nbins=4)
    ax.spines["left"].set_visible(False)
    return ax


def calibration(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """A histogram of the leave-one-out probabilities. If calibrated, it stays within the band.

    Parameters
    ----------
    fit : Fit
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> rain = bmr.datasets.rainfall()[::10]
    >>> fit = bmr.Model("precip ~ field(longitude, latitude)", rain).fit("ml")
    >>> bmr.plots.calibration(fit).get_xlim() == (0, 1)
    True
    """
    ax, pit = axes(ax), fit.leave_one_out()["pit"].values
    pit = pit[~np.isnan(pit)]
    bins = int(np.clip(pit.size // 20, 4, 20))
    below = special.bdtr(np.arange(pit.size + 1), pit.size, 1 / bins)
    lower, upper = np.searchsorted(below, [0.025, 0.975]) * bins / pit.size
    ax.axhspan(lower, upper, color=BAND, linewidth=0)
    ax.hist(pit, bins=bins, range=(0, 1), density=True, histtype="step", color=INK, linewidth=1.5)
    ax.set(xlabel="leave-one-out probability of a smaller value", ylabel="density", xlim=(0, 1))
    return ax


def residuals(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """The standardised leave-one-out errors against the predictions.

    Parameters
    ----------
    fit : Fit
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> rain = bmr.datasets.rainfall()[::10]
    >>> fit = bmr.Model("precip ~ field(longitude, latitude)", rain).fit("ml")
    >>> bmr.plots.residuals(fit).get_xlabel()
    'leave-one-out prediction'
    """
    draw_errors(fit.leave_one_out(), "leave-one-out prediction", ax := axes(ax))
    return ax
