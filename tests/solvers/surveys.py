"""Surveys whose values are drawn from the exact model, for holding each solver to that model."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import bayesmr as bmr
from bayesmr.model.term import own

ROWS, NEW = 2400, 600


def even(rng, n):
    return pd.DataFrame(rng.random((n, 2)), columns=["x", "y"])


def clustered(rng, n):
    towns, sizes = rng.random((25, 2)), 0.002 * 30 ** rng.random(25)
    town = rng.integers(0, 25, n)
    points = towns[town] + sizes[town, None] * rng.normal(size=(n, 2))
    points[::10] = rng.random(points[::10].shape)
    return pd.DataFrame(points, columns=["x", "y"])


def tracks(rng, n):
    """The new rows are anywhere, and so mostly between the tracks."""
    track, along = rng.integers(0, 14, n), rng.random(n)
    starts, ends = rng.random((2, 14))
    across = starts[track] + (ends - starts)[track] * along
    points = np.where(track[:, None] % 2, np.c_[along, across], np.c_[across, along])
    points[-NEW:] = rng.random((NEW, 2))
    return pd.DataFrame(points, columns=["x", "y"]).assign(t=track + along / 3)


def gap(rng, n):
    """The new rows lie in a hole that is a third of the region across."""
    points = rng.random((3 * n, 2))
    inside = np.abs(points - 0.5).max(axis=1) < 1 / 6
    return pd.DataFrame(
        np.vstack([points[~inside][: n - NEW], points[inside][:NEW]]), columns=["x", "y"]
    )


def sphere(rng, n):
    latitude = np.degrees(np.arcsin(rng.uniform(-1, 1, n)))
    return pd.DataFrame({"longitude": rng.uniform(-180, 180, n), "latitude": latitude})


def boreholes(rng, n):
    """The new rows are in other holes."""
    hole = np.arange(n) // 20
    points = 1000 * rng.random((hole.max() + 1, 2))[hole]
    return pd.DataFrame(points, columns=["x", "y"]).assign(z=np.arange(n) % 20 + rng.random(n))


def stations(rng, n):
    table = even(rng, n // 20).merge(pd.DataFrame({"t": range(20)}), how="cross")
    return table.sample(frac=1, random_state=0).reset_index(drop=True)


def scattered_times(rng, n):
    return even(rng, n).assign(t=100 * rng.random(n))


def years(rng, n):
    return even(rng, n).assign(t=rng.integers(0, 6, n))


class Survey(NamedTuple):
    places: object
    formula: str
    params: dict
    family: str = "normal"
    level: float = 3.0


def field(kappa=1.5, nu=0.8, sigma=1.3, key="", **more):
    return {key + name: v for name, v in {"sigma": sigma, "kappa": kappa, "nu": nu, **more}.items()}


def term(arguments):
    return f"field({arguments}, stationary=True)"


PLAIN, IN_TIME = term("x, y"), term("x, y, time=t")
BOTH = f"{PLAIN} + {IN_TIME}"
LOW, HIGH = {"noise": 0.05}, {"noise": 1.5}
SURVEYS = {
    "even, low noise": Survey(even, PLAIN, field() | LOW),
    "even, high noise": Survey(even, PLAIN, field() | HIGH),
    "rough": Survey(even, PLAIN, field(nu=0.3) | {"noise": 0.4}),
    "smooth": Survey(even, PLAIN, field(nu=2.5) | {"noise": 0.2}),
    "clustered, low noise": Survey(clustered, PLAIN, field() | LOW),
    "clustered, high noise": Survey(clustered, PLAIN, field() | HIGH),
    "tracks, low noise": Survey(tracks, PLAIN, field() | LOW),
    "tracks, high noise": Survey(tracks, PLAIN, field() | HIGH),
    "gap": Survey(gap, PLAIN, field(kappa=0.7) | {"noise": 0.3}),
    "anisotropic": Survey(even, "field(x, y)", field(anisotropy=[3.0, 2.0]) | {"noise": 0.3}),
    "sphere": Survey(sphere, term("longitude, latitude"), field(kappa=3) | {"noise": 0.5}),
    "boreholes": Survey(boreholes, term("x, y, z"), field(vertical=150) | {"noise": 0.3}),
    "stations": Survey(stations, IN_TIME, field(rho=0.8) | {"noise": 0.3}),
    "stations, two fields": Survey(
        stations, BOTH, field(kappa=4) | field(sigma=0.6, key="field_t_", rho=-0.5) | {"noise": 0.3}
    ),
    "stations that change slowly": Survey(
        stations, IN_TIME, field(nu=1.5, rho=0.97) | {"noise": 0.2}
    ),
    "a few rows at each time": Survey(
        lambda rng, n: even(rng, n).assign(t=np.arange(n) % 700),
        f"{PLAIN} + {term('x, y, time=t, dynamics=' + repr('iid'))}",
        field() | field(kappa=0.3, key="field_t_") | {"noise": 0.3},
    ),
    "scattered times": Survey(scattered_times, IN_TIME, field(rho=0.9995) | {"noise": 0.3}),
    "tracks in time": Survey(tracks, IN_TIME, field(rho=0.99998) | {"noise": 0.2}),
    "years, two fields": Survey(
        years, BOTH, field() | field(sigma=0.8, key="field_t_", rho=0.4) | {"noise": 0.5}
    ),
    "slopes, smooths and groups": Survey(
        even,
        f"s(a) + (1 | g) + {PLAIN} + {term('x, y, by=a')}",
        field() | field(sigma=0.5, key="field_a_")
        | {"s_a_sigma": 0.5, "group_g_sigma": 0.7, "noise": 0.4},
    ),
    "counts": Survey(even, PLAIN, field(sigma=0.9), "poisson", 2.0),
    "clustered counts": Survey(clustered, PLAIN, field(sigma=0.9), "poisson", 0.5),
    "presences": Survey(even, PLAIN, field(sigma=1.8), "bernoulli", -0.5),
    "presences in time": Survey(
        years, BOTH, field(sigma=1.6) | field(sigma=1.2, key="field_t_", rho=0.5), "bernoulli", -0.5
    ),
}  # fmt: skip


class Drawn(NamedTuple):
    model: bmr.Model
    params: dict
    new: pd.DataFrame
    truth: np.ndarray  # the expected values at the new rows


def draw(survey, seed=0):
    rng, n = np.random.default_rng(seed), ROWS + NEW
    table = survey.places(rng, n).assign(a=rng.normal(size=n), g=rng.integers(0, 30, n))

    def model_of(values):
        rows, options = table.assign(v=values)[:ROWS], {"family": survey.family, "transform": None}
        return bmr.Model(f"v ~ {survey.formula}", rows, **options)

    data = model_of(rng.integers(0, 2, n))._data
    rows, terms = data.rows_at(table, None), data.choices.terms
    params = {name: np.array(value, float) for name, value in survey.params.items()}
    for name, rule in terms[""].rules.items():  # the surfaces of an adaptive field
        if name != "range":
            params.setdefault(name, 0.3 * rng.normal(size=rule.shapes[0]))
    eta = (
        survey.level
        + sum(
            term.draw(rows.inputs[key], own(key, term, params), rng, 1) * rows.factor(key)
            for key, term in terms.items()
        )[:, 0]
    )
    if survey.family == "normal":
        truth, values = eta, eta + params["noise"] * rng.normal(size=n)
    elif survey.family == "poisson":
        truth, values = np.exp(eta), rng.poisson(np.exp(eta))
    else:
        values = 1 * (rng.random(n) < (truth := 1 / (1 + np.exp(-eta))))
    if "sigma_slopes" in params:
        params["noise_slopes"] = np.zeros(14)
    return Drawn(model_of(values), params, table[ROWS:], truth[ROWS:])
