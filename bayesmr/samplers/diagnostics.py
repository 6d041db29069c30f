"""Whether some chains can be trusted."""

import numpy as np

from bayesmr.common.compat import InferenceData, bulk_ess, get_group, r_hat
from bayesmr.common.errors import ConvergenceWarning, warn

MOST_R_HAT, LEAST_ESS = 1.01, 400


def warn_unless_converged(idata: InferenceData, names: list[str]) -> None:
    if problems := convergence_problems(idata, names):
        warn(f"The posterior may not be reliable: {'; '.join(problems)}.", ConvergenceWarning)


def convergence_problems(idata: InferenceData, names: list[str]) -> list[str]:
    """What the usual diagnostics find wrong with these variables, in words."""
    posterior, problems = get_group(idata, "posterior"), []
    worst = {}
    for name in names:
        values = posterior[name].values.reshape(*posterior[name].shape[:2], -1)
        table = np.array([(r_hat(v), bulk_ess(v)) for v in np.moveaxis(values, -1, 0)])
        worst[name] = np.fmax.reduce(table[:, 0]), np.fmin.reduce(table[:, 1])
    if high := [f"{n} ({r:.3f})" for n, (r, _) in worst.items() if r > MOST_R_HAT]:
        problems.append(f"R-hat is above {MOST_R_HAT} for {', '.join(high)}, so take more draws")
    if low := [f"{n} ({ess:.0f})" for n, (_, ess) in worst.items() if not ess >= LEAST_ESS]:
        problems.append(f"bulk ESS is below {LEAST_ESS} for {', '.join(low)}, so take more draws")
    stats = get_group(idata, "sample_stats")
    if "diverging" in stats and (count := int(stats["diverging"].sum())):
        problems.append(f"{count} transitions diverged, so reparameterise or tighten the priors")
    return problems
