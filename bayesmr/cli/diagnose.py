"""``bayesmr diagnose``."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayesmr import spacetime, spectral
from bayesmr.cli.shared import output
from bayesmr.cli.survey import Survey
from bayesmr.cli.variograms import Variograms
from bayesmr.common.files import replacing
from bayesmr.common.gridded import even_step
from bayesmr.common.style import axes
from bayesmr.common.types import Array
from bayesmr.geometry.projection import (
    EARTH_RADIUS,
    MOST_DEGREES,
    Projection,
    enclosing,
    unit_vectors,
)
from bayesmr.inputs.covariates import Covariates, classes_in, lengthened

_LEAST_LOCATIONS = 10


def run(given: SimpleNamespace) -> Iterator[str]:
    with output(given.plot, given.overwrite, given.file) if given.plot else nullcontext():
        yield from _diagnose(given)


def _diagnose(given: SimpleNamespace) -> Iterator[str]:
    survey = Survey(given)
    yield from (f"Note: {note}" for note in survey.notes)
    points, unit = _plane(survey, survey.projection), " km" * survey.geographic
    if len(np.unique(points, axis=0)) < _LEAST_LOCATIONS:
        raise ValueError(
            f"Too few points: a variogram needs {_LEAST_LOCATIONS} distinct locations."
        )
    y = _residuals(survey, points)
    yield f"{np.sum(~np.isnan(y)):,} values of {survey.y.name} at {len(points):,} locations."
    variograms = Variograms(points, y, np.random.default_rng(given.seed), unit)
    yield from variograms.describe()
    yield from _tests(survey, points, y, given.seed)
    if given.plot:
        variograms.draw(axes((figure := Figure(layout="constrained")).subplots()))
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
    long = lengthened(survey.covariates, y.shape, ~np.isnan(y))
    table = survey.covariates if long is None else long
    reader = Covariates(survey.covariate_names, classes_in(table))
    matrix = reader.design(reader.read(table, len(points) if long is None else y.size), True)[0]
    columns = np.hstack([points if long is None else np.tile(points, (len(y), 1)), matrix])
    design = np.column_stack([np.ones(len(columns)), columns - columns.mean(axis=0)])
    means = np.nanmean(y, axis=0) if long is None else y.ravel()
    known = ~np.isnan(means)
    residuals = y - (design @ np.linalg.lstsq(design[known], means[known])[0]).reshape(
        -1, y.shape[1]
    )
    if np.nanmax(np.abs(residuals)) <= 1e-12 * np.nanmax(np.abs(y)):
        raise ValueError(f"{survey.y.name} does not vary about its trend.")
    return residuals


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


def _tests(survey: Survey, points: Array, y: Array, seed: int) -> Iterator[str]:
    if (found := _gridded(survey, y)) is None:
        yield "\nThe locations do not form an even grid, so there are no tests of stationarity."
        if len(y) > 1:
            yield from _results({"separability": partial(_at_stations, survey, points, y)}, seed)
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
    yield from _results(tests, seed)


def _at_stations(survey: Survey, points: Array, y: Array, random_seed: int) -> Any:
    """A time that has no row becomes a gap."""
    times = pd.Series(survey.times)
    if times.dtype.kind not in "Miuf":
        raise ValueError("The times are neither dates nor numbers.")
    steps = np.asarray((times - times[0]) / times.diff().min(), float)
    if times.dtype.kind == "M" and times.dt.day.nunique() == 1 and times.diff().min().days > 27:
        months = (12 * times.dt.year + times.dt.month).to_numpy()
        steps = (months - months[0]) / np.diff(months).min()
    if np.abs(steps - steps.round()).max() > 0.05 or steps[-1] > 10 * len(y):
        raise ValueError("The times are not evenly spaced.")
    series = np.full((round(steps[-1]) + 1, y.shape[1]), np.nan)
    series[steps.round().astype(int)] = y
    return spacetime.separability_test(series, X=points, random_seed=random_seed)


def _results(tests: dict[str, Callable[..., Any]], seed: int) -> Iterator[str]:
    for name, test in tests.items():
        try:
            result = test(random_seed=seed)
            yield f"{result.heading} (p = {result.pvalue:.3g})"
            yield from [result.finding] * bool(result.finding)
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
