"""The families by name, and what their data must be."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from bayesmr.common.checks import as_floats, one_of
from bayesmr.common.errors import UndeterminedError
from bayesmr.common.types import Array
from bayesmr.families.beta import Beta
from bayesmr.families.binomial import Bernoulli, Binomial
from bayesmr.families.censored import Censored
from bayesmr.families.gamma import Gamma
from bayesmr.families.lognormal import LogNormal
from bayesmr.families.negative_binomial import NegativeBinomial
from bayesmr.families.normal import Normal
from bayesmr.families.ordered_beta import OrderedBeta
from bayesmr.families.ordinal import Ordinal
from bayesmr.families.poisson import Poisson
from bayesmr.families.student_t import StudentT
from bayesmr.families.truncated import TruncatedNegativeBinomial, TruncatedPoisson
from bayesmr.families.tweedie import Tweedie
from bayesmr.model.data import Data
from bayesmr.model.design import first_redundant
from bayesmr.model.family import Family, LogLink
from bayesmr.model.term import Observation

_KINDS = Bernoulli, Binomial, Poisson, NegativeBinomial, Gamma, Tweedie, StudentT, Beta
_WITH_CUTS = OrderedBeta, Ordinal
_PARTS = LogNormal, TruncatedPoisson, TruncatedNegativeBinomial  # only a hurdle has these
BY_NAME: dict[str, type[Family]] = {
    kind.name: kind for kind in (*_KINDS, *_WITH_CUTS, *_PARTS, Censored)
}
SINGLE = tuple(kind.name for kind in _KINDS)
HURDLES = {
    "hurdle_gamma": Gamma.name,
    "hurdle_lognormal": LogNormal.name,
    "hurdle_poisson": TruncatedPoisson.name,
    "hurdle_negative_binomial": TruncatedNegativeBinomial.name,
}
"""Each one's family of the positive values."""
FAMILIES = ("normal", *SINGLE, *(kind.name for kind in _WITH_CUTS), *HURDLES)
_FIRST_LOOK = 400  # rows


def kind_of(family: str) -> type[Observation]:
    """Under a hurdle, that of the positive values."""
    return Normal if family == "normal" else BY_NAME[HURDLES.get(family, family)]


def require_family(family: str, trials: Any, choices: tuple[str, ...]) -> None:
    one_of("family", family, choices)
    needed = kind_of(family).column == "trials"
    if needed and trials is None:
        raise ValueError("The family binomial needs trials. For 0 and 1 alone, use bernoulli.")
    if not needed and trials is not None:
        raise ValueError(f"trials are for the family binomial, not {family}.")


def has_log_link(family: str) -> bool:
    return issubclass(kind_of(family), LogLink)


def _refuse(name: str, values: Array, labels: Any, faults: dict[str, Array], why: str) -> None:
    for fault, bad in faults.items():
        if (rows := np.flatnonzero(bad)).size:
            more = f" {rows.size:,} rows are like it." * (rows.size > 1)
            row = rows[0] if labels is None else labels[rows[0]]
            raise ValueError(f"Row {row}, {name}: {values[rows[0]]:.10g} {fault}. {why}{more}")


def as_trials(name: str, trials: Any, n: int, labels: pd.Index | None = None) -> Array:
    values = as_floats(name, trials)
    if values.shape not in ((), (n,)):
        raise ValueError(
            f"{name} must be a number, or one for each of {n} rows; got {values.shape}."
        )
    values = np.broadcast_to(values, n).copy()
    faults = {"is not a number of trials": ~((values >= 0) & (values % 1 == 0))}
    _refuse(name, values, labels, faults, "It must be a whole number from 0 up.")
    return values


def require_possible(family: Family, data: Data, labels: pd.Index | None = None) -> None:
    faults = family.faults(data.y, data.rows.weights)
    _refuse(data.name, data.y, labels, faults, f"The family is {family.name}.")


def require_hurdle(family: str, data: Data, labels: pd.Index) -> None:
    observation, y = BY_NAME[HURDLES[family]](data), data.y[data.present]
    faults = observation.faults(np.where(data.y == 0, np.nan, data.y), data.rows.weights)
    _refuse(data.name, data.y, labels, faults, f"The family is {family}.")
    if y.all():
        instead = family.removeprefix("hurdle_").replace("lognormal", "normal")
        raise UndeterminedError(
            f"No value of {data.name} is zero, so there is no hurdle. Use the family {instead}."
        )
    if not y.any():
        raise UndeterminedError(f"Every value of {data.name} is zero, so there is nothing to fit.")
    if np.ptp(y[y > 0]) == 0:
        raise UndeterminedError(
            f"Every value of {data.name} is 0 or {y.max():g}, so the positive part has nothing to "
            "fit. Use the family bernoulli."
        )


def require_informative(family: Family, data: Data) -> None:
    pulls = family.pulls(data.y, data.rows.weights)[data.present]
    if abs(pulls.sum()) == pulls.size:
        what = "zero" if pulls[0] < 0 else "a success in every trial"
        raise UndeterminedError(
            f"Every value of {data.name} is {what}, so there is nothing to fit."
        )


def separated(family: Family, data: Data) -> bool:
    """Whether some coefficients would raise the likelihood for ever, by a linear programme."""
    flat = data.design.matrix[:, np.isinf(data.design.prior_sd)][data.present]
    pulls = family.pulls(data.y, data.rows.weights)[data.present]
    for rows in slice(None, None, 1 + len(flat) // _FIRST_LOOK), slice(None):
        columns, sides = flat[rows], pulls[rows]
        if first_redundant(columns[sides == 0]) is None:
            return False
        if first_redundant(columns) is None:
            basis = np.linalg.qr(columns)[0]
            free, held = basis[sides != 0] * sides[sides != 0, None], basis[sides == 0]
            zeros = np.zeros(len(free)), np.zeros(len(held))
            found = optimize.linprog(-free.sum(axis=0), -free, zeros[0], held, zeros[1], (-1, 1))
            if found.success and -found.fun < 1e-6:
                return False
    return True
