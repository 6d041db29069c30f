"""The ratio of noise to σ by generalised cross-validation, with the smoother's exact trace."""

import numpy as np
from scipy import optimize

from bayesmr.common.errors import ConvergenceWarning, ParameterError, warn
from bayesmr.common.parallel import progress
from bayesmr.common.types import Array
from bayesmr.inference.estimate import Estimate
from bayesmr.inference.maximum_likelihood import without_errors
from bayesmr.model.additive import AdditiveModel

_LOG_RATIOS = np.linspace(-6, 4, 11)


def estimate(model: AdditiveModel, progressbar: bool) -> Estimate:
    """Given the ratio, σ is its restricted maximum-likelihood estimate."""
    starts = {parameter.name: parameter.start for parameter in model.free}
    if set(starts) != {"sigma", "noise"}:
        raise ValueError(
            f"method='gcv' estimates sigma and noise, and needs every other parameter in fixed; "
            f"the free ones are {list(starts)}."
        )
    weights, residuals = model.rows.weights, model.data.residuals()

    def values(log_ratio: float) -> dict[str, Array]:
        return {**starts, "noise": starts["noise"] * np.exp(log_ratio)}

    def criterion(log_ratio: float) -> float:
        """A residual is the noise variance times Py, and 1 − A's trace that times P's diagonal."""
        advance()
        try:
            error, variance = model.at(values(log_ratio)).leave_one_out()
        except ParameterError:
            return np.inf
        return np.log(
            np.nansum((error / variance) ** 2 / weights) / np.nansum(1 / variance / weights) ** 2
        )

    with progress("Cross-validating", None, progressbar) as advance:
        best = _LOG_RATIOS[np.argmin([criterion(value) for value in _LOG_RATIOS])]
        bounds = np.clip([best - 1, best + 1], _LOG_RATIOS[0], _LOG_RATIOS[-1])
        best = optimize.minimize_scalar(criterion, bounds=bounds, options={"xatol": 1e-3}).x
    error, variance = model.at(values(best)).leave_one_out()
    factor = np.nansum(residuals * error / variance) / (model.data.count - model.data.design.width)
    found = without_errors(model, {name: v * np.sqrt(factor) for name, v in values(best).items()})
    if _LOG_RATIOS[0] + 0.01 < best < _LOG_RATIOS[-1] - 0.01:
        return found
    message = f"GCV has no minimum: it asks for {'no noise' if best < 0 else 'no field'}."
    warn(message, ConvergenceWarning)
    return found.with_problem(message)
