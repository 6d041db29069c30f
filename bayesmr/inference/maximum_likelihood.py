"""Maximum likelihood and REML, with standard errors from the observed information."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from bayesmr.common.errors import ConvergenceWarning, warn
from bayesmr.common.parallel import progress
from bayesmr.common.scores import Z95
from bayesmr.common.types import Array
from bayesmr.inference.ascent import ascend, node_count
from bayesmr.inference.convergence import spread
from bayesmr.inference.coordinates import Coordinates
from bayesmr.inference.estimate import Estimate, make_table, reported_samples
from bayesmr.inference.objective import Objective, stand_in
from bayesmr.inference.transport import balanced
from bayesmr.model.additive import AdditiveModel
from bayesmr.model.evaluation import Evaluation
from bayesmr.model.parameters import flatten, row_labels

_SAMPLES, _NODES = 1024, 12


def estimate(model: AdditiveModel, restricted: bool, progressbar: bool) -> Estimate:
    coordinates = Coordinates(model)
    exact = model if restricted else model.changed(profile_tolerance=1e-10)
    if not model.free:
        nothing = np.empty((0, 0))
        return _summarize(exact, coordinates, np.empty(0), nothing, nothing, [])
    with progress("Maximising", None, progressbar) as advance:
        top, information, problems = ascend(
            objective := Objective(model, coordinates, restricted, advance)
        )
    root, flat = spread(information, top, coordinates.limits)
    if problems:
        warn(f"The optimiser did not converge: {problems[0]}.", ConvergenceWarning)
    if stand_in(model) is not None:  # its curvature is no information
        return replace(without_errors(model, coordinates.values(top.point)), problems=problems)
    evaluation = objective.at(top.point)
    if model.family is not None and not restricted:
        evaluation = model.changed(profile_tolerance=1e-3, mode_tolerance=1e-8).at(
            coordinates.values(top.point), objective.warm
        )
    found = _summarize(model, coordinates, top.point, root, flat, problems, evaluation)
    return replace(found, nodes=_surfaces(model, coordinates, top.point, information))


def _surfaces(
    model: AdditiveModel, coordinates: Coordinates, point: Array, information: Array
) -> dict[str, Array] | None:
    """A default field's surfaces are random effects, so predictions average over them.

    These are draws of their normal approximation, with the other parameters at their estimates.
    """
    names = [p.name for p in model.free if p.name in model.minor and p.name.endswith("slopes")]
    if not (names and model.adapts):
        return None
    free, points = coordinates.indices(names), np.tile(point, (node_count(model, _NODES), 1))
    values, vectors = np.linalg.eigh(information[np.ix_(free, free)])
    points[:, free] += balanced(len(points), free.size) @ (vectors / np.sqrt(values)) @ vectors.T
    return coordinates.samples(points)


def without_errors(model: AdditiveModel, free: dict[str, Array]) -> Estimate:
    """The summary of an estimate whose method gives no standard errors."""
    coordinates = Coordinates(model)
    point = coordinates.point(free)
    nothing = np.empty((point.size, 0))
    found = _summarize(model, coordinates, point, nothing, nothing, [])
    found.table.loc[row_labels(free), ["sd", "lower", "upper"]] = np.nan
    found.table.loc[row_labels(free), "note"] = "no standard error by this method"
    return replace(found, samples={name: value[:0] for name, value in found.samples.items()})


def _summarize(
    model: AdditiveModel,
    coordinates: Coordinates,
    point: Array,
    root: Array,
    flat: Array,
    problems: list[str],
    evaluation: Evaluation | None = None,
) -> Estimate:
    free = coordinates.values(point)
    evaluation = evaluation or model.at(free)
    points = np.clip(point + _normals(root.shape[1]) @ root.T, *coordinates.limits.T)
    samples = coordinates.samples(points)
    return Estimate(
        free=free,
        samples=samples,
        beta=evaluation.beta,
        loglik=float(evaluation.conditional_terms.sum()),
        errors=evaluation.leave_one_out(),
        table=_table(model, coordinates, point, root, flat, samples, evaluation),
        problems=problems,
    )


def _normals(dim: int) -> Array:
    """Evenly spread standard normals, the same at every call."""
    if dim == 0:
        return np.empty((1, 0))
    from scipy.stats import qmc  # slow to load, and no other method needs it

    uniform = qmc.Sobol(dim, scramble=False).random(_SAMPLES) + 0.5 / _SAMPLES
    return special.ndtri(uniform)


def _table(
    model: AdditiveModel,
    coordinates: Coordinates,
    point: Array,
    root: Array,
    flat: Array,
    samples: dict[str, Array],
    evaluation: Evaluation,
) -> pd.DataFrame:
    """Standard errors by the delta method. Intervals are normal in the free coordinates."""

    def reported(at: Array) -> Array:
        return flatten(model.reported(coordinates.values(at)))

    def slopes(directions: Array) -> Array:
        steps = [(reported(point + 1e-6 * step) - values) / 1e-6 for step in directions.T]
        return np.linalg.norm(np.reshape(steps, (len(steps), values.size)), axis=0)

    values = reported(point)
    undetermined = slopes(flat) > np.where(slopes(root) > 0, 0.1 * np.abs(values), 0)
    interval = np.quantile(reported_samples(model, samples), [0.025, 0.975], axis=0)
    sd, lower, upper = np.where(undetermined, np.nan, [slopes(root), *interval])
    beta, beta_sd = evaluation.beta, np.linalg.norm(evaluation.beta_root, axis=1)
    columns = {
        "estimate": np.append(values, beta),
        "sd": np.append(sd, beta_sd),
        "lower": np.append(lower, beta - Z95 * beta_sd),
        "upper": np.append(upper, beta + Z95 * beta_sd),
    }
    table = make_table(model, coordinates.values(point), columns)
    table.loc[table["sd"].isna(), "note"] = "at a boundary, or not determined"
    if model.learning.happened and not model.free:
        table.iloc[: values.size, 1:4] = np.nan  # only a bootstrap can tell
    return table
