"""Seeded simulations of ordinary surveys, each with a map whose true total is known.

A kind of survey is a family and some features. `KINDS` is a fixed list of them, and `crossed`
draws any combination. The truth is never a draw from bayesmr's own priors.
"""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import spatial, special, stats

Array = np.ndarray

PROPORTIONS = ("bernoulli", "binomial")
COUNTS = ("poisson", "negative_binomial", "hurdle_poisson", "hurdle_negative_binomial")
AMOUNTS = ("gamma", "tweedie", "hurdle_gamma", "hurdle_lognormal")
FAMILIES = ("normal", "student_t", *PROPORTIONS, *COUNTS, *AMOUNTS)
WITH_ZEROS = (*PROPORTIONS, *COUNTS, *AMOUNTS[1:])
DISPERSED = ("normal", "negative_binomial", "hurdle_negative_binomial", *AMOUNTS)

# Each feature, and the families that can have it. "normal" is a skewed concentration, which is
# left to the learned transform.
FEATURES = {
    "smooth": FAMILIES,  # s(depth), with a preferred depth
    "classes": FAMILIES,  # three habitats
    "groups": FAMILIES,  # vessels, which the total leaves out
    "slope": FAMILIES,  # a trend over calendar years that varies in space
    "time": FAMILIES,  # a level and an independent field for each of four years
    "offset": (*COUNTS, *AMOUNTS),  # an effort
    "weights": ("normal",),  # each value is the mean of 50 to 400 readings
    "far covariate": FAMILIES,  # a temperature in kelvin
    "beyond": FAMILIES,  # the map goes further east, and deeper, than the survey did
    "skewed": DISPERSED,  # a coefficient of variation of 1.4 to 2.2
    "empty depths": WITH_ZEROS,  # nothing lives in the deeper half
    "empty region": WITH_ZEROS,  # nor in the north
    "empty class": WITH_ZEROS,  # nor in the rarest habitat
    "empty year": WITH_ZEROS,  # nor in the second year
    "negatives": ("normal",),  # a blank was subtracted, so a few values are just below zero
    "zeros": ("normal",),  # about half of the values are zero
}
_IMPLIED = {"empty depths": "smooth", "empty class": "classes", "empty year": "time"}
_YEARS = 2019 + np.arange(4)
_ABSENT = -9.0  # on the scale of the link


class Kind(NamedTuple):
    family: str
    features: tuple[str, ...]

    def __str__(self) -> str:
        return f"{self.family}: {', '.join(self.features) or 'plain'}"


KINDS = [
    Kind("poisson", ("empty depths", "offset")),
    Kind("poisson", ("empty region", "groups")),
    Kind("poisson", ("slope", "far covariate")),
    Kind("negative_binomial", ("empty depths", "beyond")),
    Kind("negative_binomial", ("skewed", "empty class")),
    Kind("gamma", ("skewed", "beyond")),
    Kind("tweedie", ("empty depths", "skewed")),
    Kind("tweedie", ("empty year", "offset")),
    Kind("bernoulli", ("empty depths", "classes")),
    Kind("binomial", ("empty region", "far covariate")),
    Kind("student_t", ("smooth", "groups")),
    Kind("normal", ("skewed", "negatives")),
    Kind("normal", ("weights", "smooth", "beyond")),
    Kind("hurdle_gamma", ("empty depths", "skewed")),
    Kind("hurdle_lognormal", ("time",)),
    Kind("hurdle_negative_binomial", ("empty region", "offset")),
]

# These are not crossed. With "limits", two laboratories each report their lowest values as limits.
# With "companion", a related response is measured at every row, and the value at only half.
# With "districts", the rows are the map's own cells, of which a third have no count.
OUTCOMES = [
    Kind("normal", ("limits", "skewed")),
    Kind("normal", ("limits", "companion")),
    Kind("normal", ("companion", "smooth")),
    Kind("poisson", ("companion", "offset")),
    Kind("beta", ("smooth", "groups")),
    Kind("ordered_beta", ("empty region", "classes")),
    Kind("ordinal", ("smooth", "time")),
    Kind("poisson", ("districts", "far covariate")),
    Kind("points", ("empty depths",)),
]


def crossed(seed: int) -> Kind:
    """The families in turn, each with two to four of the features that it can have."""
    family, rng = FAMILIES[seed % len(FAMILIES)], np.random.default_rng(seed)
    possible = [name for name, families in FEATURES.items() if family in families]
    chosen = rng.choice(possible, rng.integers(2, 5), replace=False).tolist()
    if {"time", "empty year"} & set(chosen):  # a level for each year leaves no trend to vary
        chosen = [name for name in chosen if name != "slope"]
    return Kind(family, tuple(chosen))


@dataclass(frozen=True)
class Survey:
    """``options`` are for `Model`, and ``without`` for the total of ``value`` over ``grid``."""

    formula: str | list[str]
    table: pd.DataFrame
    options: dict[str, Any]
    grid: pd.DataFrame
    without: str | None
    truth: float


def _field(rng: np.random.Generator, sd: float) -> Callable[[pd.DataFrame], Array]:
    """A Matérn field over a square of side 100, as a sum of waves."""
    count, nu, length = 400, rng.choice([1.0, 1.5, 2.5]), rng.uniform(12, 30)
    waves = rng.normal(size=(count, 2)) / length / np.sqrt(rng.gamma(nu, 1 / nu, (count, 1)))
    phases = rng.uniform(0, 2 * np.pi, count)

    def at(rows: pd.DataFrame) -> Array:
        angles = rows[["x", "y"]].to_numpy() @ waves.T + phases
        return sd * np.sqrt(2 / count) * np.cos(angles).sum(axis=1)

    return at


class _World:
    """The covariates and the truth, at any places and years."""

    def __init__(self, features: set[str], rng: np.random.Generator) -> None:
        self.features = features
        self.bottom, self.ground, self.water = (_field(rng, 1.0) for _ in range(3))
        self.lasting, self.presence = _field(rng, rng.uniform(0.5, 1.0)), _field(rng, 1.0)
        self.trend = _field(rng, 0.04)
        self.yearly = {year: (rng.normal(0, 0.4), _field(rng, 0.5)) for year in _YEARS}

    def covariates(self, rows: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        """The sea deepens eastwards, unevenly. A habitat follows the ground, but not closely."""
        deep = 0.6 * rows["x"] / 100 + 0.4 * special.ndtr(self.bottom(rows))
        deep = deep + rng.uniform(-0.1, 0.1, len(rows))
        rank = stats.rankdata(self.ground(rows) + rng.normal(size=len(rows))) / len(rows)
        return rows.assign(
            depth=60 + 340 * deep,
            habitat=np.array(["mud", "sand", "rock"])[np.digitize(rank, [0.5, 0.92])],
            kelvin=281 + self.water(rows) + 0.5 * rng.normal(size=len(rows)),
        )

    def predictor(self, rows: pd.DataFrame) -> Array:
        has, total = self.features, self.lasting(rows)
        if "smooth" in has and "empty depths" not in has:
            total += 1.2 * np.exp(-(((rows["depth"] - 180) / 90) ** 2)) - 0.6
        if "classes" in has:
            total += rows["habitat"].map({"mud": 0.0, "sand": 0.5, "rock": -0.7})
        if "far covariate" in has:
            total += 0.3 * (rows["kelvin"] - 281)
        if "slope" in has:
            total += (0.02 + self.trend(rows)) * (rows["year"] - 2010)
        for year, (level, field) in self.yearly.items() if "time" in has else ():
            total += (rows["year"] == year) * (level + field(rows))
        return np.asarray(total)

    def absence(self, rows: pd.DataFrame) -> Array:
        """What the features that empty a part of the survey add to the linear predictor."""
        has, total = self.features, np.zeros(len(rows))
        if "empty depths" in has:
            total += 0.8 - ((rows["depth"] - 150) / 55) ** 2
        if "empty region" in has:
            total += _ABSENT * special.expit((rows["y"] - 72) / 4)
        if "empty class" in has:
            total += _ABSENT * (rows["habitat"] == "rock")
        if "empty year" in has:
            total += _ABSENT * (rows["year"] == _YEARS[1])
        return np.asarray(total)


def _tweedie(mean: Array, cv: float, rng: np.random.Generator) -> Array:
    """Its power is 1.5, and it has that coefficient of variation where the mean is 20."""
    dispersion = cv**2 * np.sqrt(20)
    return rng.gamma(rng.poisson(2 * np.sqrt(mean) / dispersion), dispersion * np.sqrt(mean) / 2)


def _values(
    family: str, eta: Array, cv: Any, size: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The expected values, and a draw. For a hurdle they are those of its positive part."""
    if family == "student_t":
        return 10 + 2 * eta, 10 + 2 * eta + 0.6 * rng.standard_t(3, eta.size)
    if family == "ordinal":
        above = special.expit(2 * eta[:, None] - np.array([-1.5, 0.0, 2.0]))
        return 1 + above.sum(axis=1), 1 + np.sum(rng.random((eta.size, 1)) < above, axis=1)
    if family.endswith("beta"):
        mean, chance = special.expit(eta).clip(1e-3, 1 - 1e-3), rng.random(eta.size)
        between = rng.beta(8 * mean, 8 * (1 - mean)).clip(1e-4, 1 - 1e-4)
        some, whole = special.expit(eta - np.array([[-1.5], [3.0]])) if family != "beta" else (1, 0)
        return whole + (some - whole) * mean, np.where(chance < whole, 1, between * (chance < some))
    if family in PROPORTIONS:
        return size * special.expit(eta), rng.binomial(size, special.expit(eta))
    mean = np.exp(eta + (1.0 if family in COUNTS else 3.0))
    if family in COUNTS:
        counts = stats.poisson(mean)
        if family.endswith("binomial"):
            counts = stats.nbinom(cv**-2, 1 / (1 + cv**2 * mean))
        least = counts.cdf(0) * family.startswith("hurdle")
        return mean / (1 - least), counts.ppf(rng.uniform(least, 1, eta.size))
    if family == "tweedie":
        return mean, _tweedie(mean, cv, rng)
    if family.endswith("gamma"):
        return mean, rng.gamma(cv**-2, mean * cv**2)
    spread = np.sqrt(np.log1p(cv**2))
    return mean, mean * np.exp(spread * rng.normal(size=eta.size) - spread**2 / 2)


def _formula(has: set[str], left: str = "value") -> str:
    terms = {
        "smooth": "s(depth)",
        "classes": "habitat",
        "far covariate": "kelvin",
        "groups": "(1 | vessel)",
        "offset": "offset(log(hours))",
        "slope": "year + field(x, y, by=year)",
        "time": "C(year) + field(x, y, time=year, dynamics='iid')",
    }
    spatial = "bym2(district)" if "districts" in has else "field(x, y)"
    return f"{left} ~ " + " + ".join([*(terms[name] for name in terms if name in has), spatial])


def _pattern(world: _World, grid: pd.DataFrame, rng: np.random.Generator) -> Survey:
    """About 300 points. The intensity also varies within each cell."""
    half, predictor = 3.125, world.absence(grid)
    inner = [grid[["x", "y"]] + rng.uniform(-half, half, (len(grid), 2)) for _ in range(16)]
    means = np.exp([world.lasting(places) + predictor for places in inner]).ravel() / 16
    points = pd.concat(inner).iloc[np.repeat(np.arange(means.size), rng.poisson(means))]
    options = {"family": "points", "cells": grid}
    return Survey(_formula(world.features, "").lstrip(), points, options, grid, None, means.sum())


def _as_limits(values: Array, rng: np.random.Generator) -> list[str]:
    limits = rng.choice(np.nanquantile(values, [0.3, 0.6]), values.size)
    return [f"<{limit}" if v < limit else str(v) for v, limit in zip(values, limits, strict=True)]


def draw(kind: Kind, seed: int) -> Survey:
    rng = np.random.default_rng([zlib.crc32(str(kind).encode()), seed])
    has = {*kind.features, *(_IMPLIED[name] for name in kind.features if name in _IMPLIED)}
    family, world, n = kind.family, _World(has, rng), int(rng.integers(150, 301))
    cv = rng.uniform(1.4, 2.2) if "skewed" in has else rng.uniform(0.4, 0.8)

    years = _YEARS if "time" in has else np.arange(2000, 2021)
    table = pd.DataFrame(
        {
            "x": rng.uniform(0, 85 if "beyond" in has else 100, n),
            "y": rng.uniform(0, 100, n),
            "year": rng.choice(years, n),
            "vessel": rng.integers(12, size=n),
            "hours": rng.lognormal(0, 0.5, n) if "offset" in has else 1.0,
            "tested": rng.integers(5, 40, n) if family == "binomial" else 1,
            "readings": rng.integers(50, 401, n),
        }
    )
    cells = np.arange(3.125, 100, 6.25)
    axes = {"x": cells, "y": cells, "year": years if "time" in has else years[-1:]}
    grid = pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False)
    table, grid = world.covariates(table, rng), world.covariates(grid.assign(hours=1.0), rng)
    if family == "points":
        return _pattern(world, grid, rng)
    if "districts" in has:
        table = grid = grid.assign(district=grid.index, vessel=0, tested=1)

    def observed(rows: pd.DataFrame, more: Any, size: Any, cv: Any) -> tuple[Array, Array]:
        eta, chance = world.predictor(rows) + more, np.ones(len(rows))
        if family.startswith("hurdle") or "zeros" in has:
            chance = special.expit(0.3 + world.presence(rows) + world.absence(rows))
        else:
            eta = eta + world.absence(rows)
        mean, values = _values(family, eta, cv, np.broadcast_to(size, len(rows)), rng)
        return chance * mean, values * (rng.random(len(rows)) < chance)

    crews = rng.normal(0, 0.5, 12)[table["vessel"]] * ("groups" in has)
    errors = cv * np.sqrt(200 / table["readings"].to_numpy()) if "weights" in has else cv
    values = observed(table, crews + np.log(table["hours"].to_numpy()), table["tested"], errors)[1]
    if "negatives" in has:
        lowest = np.argsort(values)[: rng.integers(1, 5)]
        values[lowest] = -rng.uniform(0.001, 0.02, lowest.size) * np.median(values)

    options: dict[str, Any] = {"family": family}
    options |= {"trials": "tested"} if family == "binomial" else {}
    options |= {"weights": "readings"} if "weights" in has else {}
    formula: Any = _formula(has)
    if "districts" in has:
        values = np.where(rng.random(values.size) < 1 / 3, np.nan, values)
        options["adjacency"] = spatial.KDTree(grid[["x", "y"]]).query_pairs(
            7, output_type="ndarray"
        )
    if "companion" in has:
        own = 0.7 * world.lasting(table) + 0.4 * world.presence(table)
        table["companion"] = np.exp(own + 0.3 * rng.normal(size=n))
        values = np.where(np.arange(n) % 2, values, np.nan)
        formula, options["family"] = [formula, "companion ~ field(x, y)"], [family, "normal"]
    if "limits" in has:
        values = pd.Series(_as_limits(values, rng)).where(~np.isnan(values))
    truth = float(observed(grid, 0.0, 1, cv)[0].sum())
    without = "vessel" if "groups" in has else None
    return Survey(formula, table.assign(value=values), options, grid, without, truth)
