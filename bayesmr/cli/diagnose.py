"""``bayesmr diagnose``."""

from collections.abc import Callable, Iterator
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist

from bayesmr import spacetime, spectral
from bayesmr.cli.shared import require_free
from bayesmr.cli.survey import Survey
from bayesmr.common.files import replacing
from bayesmr.common.gridded import even_step
from bayesmr.common.style import ACCENT, INK, axes
from bayesmr.common.types import Array
from bayesmr.geometry.projection import (
    EARTH_RADIUS,
    MOST_DEGREES,
    Projection,
    enclosing,
    unit_vectors,
)
from bayesmr.inputs.covariates import Covariates, classes_in
from bayesmr.stationary.estimation import Stationary, bin_pairs, fit_stationary

_MOST_LOCATIONS, _LEAST_LOCATIONS = 3000, 10


def run(given: SimpleNamespace) -> Iterator[str]:
    if given.plot:
        require_free(given.plot, given.overwrite, given.file)
    survey = Survey(given)
    yield from (f"Note: {note}" for note in survey.notes)
    points, unit = _plane(survey, given.crs), " km" * survey.geographic
    if len(np.unique(points, axis=0)) < _LEAST_LOCATIONS:
        raise ValueError(
            f"Too few points: a variogram needs {_LEAST_LOCATIONS} distinct locations."
        )
    y = _residuals(survey, points)
    yield f"{np.sum(~np.isnan(y)):,} values of {survey.y.name} at {len(points):,} locations."
    table, fitted = _variogram(points, y, np.random.default_rng(given.seed))
    sample = f", from a random {_MOST_LOCATIONS:,} locations" * (len(points) > _MOST_LOCATIONS)
    yield f"\nVariogram about the linear trend and any covariates{sample}"
    yield table.rename(columns={"distance": f"distance{unit}"}).to_string(
        index=False, float_format="{:.4g}".format
    )
    yield (
        f"An exponential has sigma {fitted.sigma:.4g}, the length scale {fitted.ls:.4g}{unit} "
        f"and noise {fitted.noise:.4g}."
    )
    yield from _tests(survey, y, given.seed)
    if given.plot:
        ax = axes((figure := Figure(layout="constrained")).subplots())
        ax.plot(table["distance"], table["semivariance"], "o", color=INK, label="observed")
        ax.plot(table["distance"], table["model"], color=ACCENT, label="exponential")
        ax.set(xlabel=f"distance{unit}", ylabel="semivariance", ylim=(0, None))
        ax.legend(frameon=False)
        with replacing(given.plot) as draft:
            figure.savefig(draft, format=given.plot.suffix[1:] or "png")
        yield f"Wrote {given.plot}"


def _plane(survey: Survey, crs: str | None) -> Array:
    """Over much of the globe, points in space, whose distances are chords."""
    points = survey.X.to_numpy()
    if not survey.geographic:
        return points
    if crs is None and enclosing(points)[1] > MOST_DEGREES:
        return EARTH_RADIUS * unit_vectors(points)
    return Projection(points, crs or "auto").forward(points)


def _residuals(survey: Survey, points: Array) -> Array:
    y = np.atleast_2d(survey.y.values)
    reader = Covariates(survey.covariate_names, classes_in(survey.covariates))
    columns = np.hstack(
        [points, reader.design(reader.read(survey.covariates, len(points)), True)[0]]
    )
    design = np.column_stack([np.ones(len(points)), columns - columns.mean(axis=0)])
    residuals = y - design @ np.linalg.lstsq(design, np.nanmean(y, axis=0))[0]
    if np.nanmax(np.abs(residuals)) <= 1e-12 * np.nanmax(np.abs(y)):
        raise ValueError(f"{survey.y.name} does not vary about its trend.")
    return residuals


def _variogram(
    points: Array, y: Array, rng: np.random.Generator
) -> tuple[pd.DataFrame, Stationary]:
    if len(points) > _MOST_LOCATIONS:
        chosen = rng.choice(len(points), _MOST_LOCATIONS, replace=False)
        points, y = points[chosen], y[:, chosen]
    ones = np.ones(len(points))
    binned = bin_pairs(cdist(points, points), y, ones, np.ptp(points, axis=0).max() / 2)
    fitted = fit_stationary(points, y, ones, "variogram", 0.5, False)
    model = fitted.noise**2 + fitted.sigma**2 - fitted.covariance(binned.distance)
    columns = {"distance": binned.distance, "pairs": binned.pairs.astype(int)}
    return pd.DataFrame({**columns, "semivariance": binned.semivariance, "model": model}), fitted


def _gridded(survey: Survey, y: Array) -> tuple[Array, Array] | None:
    """The cube and its spacing in space, if the locations fill most of an even grid."""
    points = survey.X.to_numpy(copy=True)
    if survey.geographic and enclosing(points)[1] <= MOST_DEGREES:
        west = Projection(points).bounds[0, 0]
        points[:, 0] += 360 * (points[:, 0] < west - 1e-6)
    ticks, places = zip(*(np.unique(axis, return_inverse=True) for axis in points.T), strict=True)
    shape = tuple(map(len, ticks))
    single = not survey.X.duplicated().any()
    if len(shape) != 2 or min(shape) < 2 or np.prod(shape) > 2 * len(points) or not single:
        return None
    try:
        spacing = np.array([even_step("An axis", axis) for axis in ticks])
    except ValueError:
        return None
    if survey.geographic:
        spacing = EARTH_RADIUS * np.radians(spacing) * [np.cos(np.radians(ticks[1].mean())), 1]
    cube = np.full((len(y), *shape), np.nan)
    cube[:, places[0], places[1]] = y
    return cube, spacing


def _tests(survey: Survey, y: Array, seed: int) -> Iterator[str]:
    if (found := _gridded(survey, y)) is None:
        yield "\nThe locations do not form an even grid, so there are no tests of stationarity."
        return
    cube, spacing = found
    which = "The tests of space are for the first replicate." * (len(cube) > 1)
    yield f"\nThe locations form a grid of {cube.shape[1]} × {cube.shape[2]}. {which}"
    field = _largest_full(cube[0])
    if field.shape != cube[0].shape:
        yield f"It has gaps, so the tests use its largest full square, of side {len(field)}."
    tests: dict[str, Callable[..., Any]] = {
        name: partial(getattr(spectral, f"{name}_test"), field, spacing=spacing)
        for name in ("stationarity", "modulation", "isotropy", "randomness")
    }
    tests |= {"separability": partial(spacetime.separability_test, cube)} if len(cube) > 1 else {}
    for name, test in tests.items():
        try:
            result = test(random_seed=seed)
            yield f"{result.heading} (p = {result.pvalue:.3g})"
        except ValueError as error:
            yield f"No test of {name}: {error}"


def _largest_full(field: Array) -> Array:
    if not (gaps := np.isnan(field)).any():
        return field
    total, best = np.pad(gaps.cumsum(axis=0).cumsum(axis=1), (1, 0)), field[:0, :0]
    for side in range(1, min(field.shape) + 1):
        inside = (
            total[side:, side:]
            - total[:-side, side:]
            - total[side:, :-side]
            + total[:-side, :-side]
        )
        if inside.all():
            break
        i, j = np.unravel_index(inside.argmin(), inside.shape)
        best = field[i : i + side, j : j + side]
    return best
