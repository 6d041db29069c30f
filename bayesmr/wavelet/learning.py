"""How `fit` gets a root: given, by EM from all the replicates, or by EM from a pilot share."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from bayesmr.common.errors import warn
from bayesmr.common.ranges import NON_NEGATIVE, Rule, check_constants
from bayesmr.common.types import Array
from bayesmr.model.data import Data
from bayesmr.model.settings import Settings
from bayesmr.model.structure import Learning
from bayesmr.wavelet.em import Estimator, interleaved
from bayesmr.wavelet.options import Options
from bayesmr.wavelet.rooted import RootedWavelet

if TYPE_CHECKING:
    from bayesmr.wavelet.structure import Wavelet

_LEAST_STATIONS = 5


def learn(
    wavelet: "Wavelet", data: Data, settings: Settings, rng: np.random.Generator
) -> RootedWavelet:
    fixed = {name: value for name, value in settings.fixed.items() if name != "share_kept"}
    softness = {"softness": fixed.pop("softness")} if "softness" in fixed else {}  # as in `params`
    options = Options.of({**settings.options, **softness})
    if settings.method in ("ml", "reml") and not options.softness and "threshold" not in fixed:
        raise ValueError("A hard threshold has no gradient: use method='bayes', or softness > 0.")
    if "root" in fixed:
        rooted = RootedWavelet(wavelet, fixed.pop("root"), options.softness)
        if settings.method == "em" and not {"sigma", "threshold", "noise"} <= set(fixed):
            raise ValueError("method='em' estimates the root, so root cannot be fixed.")
        return rooted.changed(held=fixed)
    # Check the fixed values before the long work.
    rules = RootedWavelet(wavelet, sparse.eye_array(wavelet.n_basis), 0.0).rules
    checked = check_constants({**rules, "noise": Rule(NON_NEGATIVE)}, fixed)
    usable, y = _usable_rows(data, settings.announce), data.residuals()
    noise = float(checked["noise"]) if "noise" in fixed else None
    if settings.method == "em":
        if others := sorted(set(fixed) - {"noise"}):
            raise ValueError(f"method='em' can fix only the noise, got {others}. See decimation.")
        pilot = usable
    else:
        pilot = _pilot(options.pilot, usable)
    estimator = Estimator(wavelet, data.points, data.rows.weights, options, noise)
    result = estimator.run(y[pilot], rng, settings.workers.progressbar)
    again = {**settings.options, "iterations": result.details["iterations"]}
    if settings.method == "em":
        rooted = RootedWavelet(wavelet, result.root.matrix(), options.softness)
        estimates = {"sigma": 1.0, "threshold": 0.0, "noise": result.noise}
        return rooted.changed(held=estimates, learning=Learning(None, result.details, again))
    rooted = RootedWavelet(wavelet, result.undecimated.matrix(), options.softness)
    learning = Learning(~pilot, {**result.details, "pilot": pilot}, again)
    return rooted.changed(held=fixed, learning=learning)


def _usable_rows(data: Data, announce: bool) -> Array:
    missing = np.isnan(data.replicates)
    usable, seen = np.asarray(~missing.all(axis=1)), ~missing.all(axis=0)
    if usable.sum() < 2:
        raise ValueError(
            "A wavelet covariance is learned from repeated fields, but y has a single replicate "
            "with values. Give y as (replicates, n), or use a Lattice."
        )
    if len(np.unique(data.points[seen], axis=0)) < _LEAST_STATIONS:
        raise ValueError(f"Too few points: at least {_LEAST_STATIONS} locations must have values.")
    for what, has_values in ("locations", seen), ("replicates", usable):
        if (empty := np.flatnonzero(~has_values)).size and announce:
            listed = ", ".join(map(str, empty[:10])) + (", …" if empty.size > 10 else "")
            message = f"{empty.size} of {has_values.size} {what} have no values: {listed}."
            warn(f"{message} They do not affect the fit, and can still be predicted.", UserWarning)
    return usable


def _pilot(chosen: Any, usable: Array) -> Array:
    """A root scored on its own replicates would keep every entry, so they are split."""
    pilot = np.zeros(usable.size, bool)
    if chosen is None:
        pilot[usable] = interleaved(int(usable.sum()), 2) == 0
    else:
        try:
            pilot[np.asarray(chosen)] = True
        except IndexError:
            raise ValueError(
                f"pilot must be indices or a mask of {usable.size} replicates."
            ) from None
        if np.asarray(chosen).dtype != bool and pilot.sum() < np.size(chosen):
            raise ValueError("pilot repeats an index. If it is a mask, give it as booleans.")
    pilot &= usable
    if pilot.sum() < 2 or not (usable & ~pilot).any():
        raise ValueError(
            f"The replicates are split: the pilot root needs at least 2 and the likelihood 1, but "
            f"they have {pilot.sum()} and {np.sum(usable & ~pilot)}."
        )
    return pilot
