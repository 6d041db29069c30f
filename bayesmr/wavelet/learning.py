"""How `fit` gets a root: given, by EM, for a blend scored by folds, or from a pilot share."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from bayesmr.common.errors import warn
from bayesmr.common.ranges import NON_NEGATIVE, Rule, check_constants
from bayesmr.common.types import Array
from bayesmr.model.data import Data
from bayesmr.model.settings import Settings
from bayesmr.model.structure import Learning
from bayesmr.stationary.estimation import Stationary, fit_stationary
from bayesmr.wavelet.blended import RULES, Blended
from bayesmr.wavelet.em import Estimator, interleaved
from bayesmr.wavelet.form import MOST_DENSE
from bayesmr.wavelet.options import Options
from bayesmr.wavelet.relaxed import Relaxed
from bayesmr.wavelet.rooted import RootedWavelet
from bayesmr.wavelet.roots import Root, choose_rooting, is_tapered

if TYPE_CHECKING:
    from bayesmr.wavelet.structure import Wavelet

_LEAST_STATIONS, _FOLDS = 5, 5
_DROPPED = 0.7  # the share of a blend's departures that are too small for any threshold to keep
_UNVALIDATED = 5  # steps, where there are too few replicates to choose their number


def learn(
    wavelet: "Wavelet", data: Data, settings: Settings, rng: np.random.Generator
) -> RootedWavelet:
    fixed = {name: value for name, value in settings.fixed.items() if name != "share_kept"}
    softness = {"softness": fixed.pop("softness")} if "softness" in fixed else {}  # as in `params`
    options = Options.of({**settings.options, **softness})
    if settings.method in ("ml", "reml") and not options.softness and "threshold" not in fixed:
        raise ValueError("A hard threshold has no gradient: use method='bayes', or softness > 0.")
    if "root" in fixed:
        rooted = _given(wavelet, fixed, options.softness)
        if settings.method == "em" and not {"sigma", "threshold", "noise"} <= set(fixed):
            raise ValueError("method='em' estimates the root, so root cannot be fixed.")
        return rooted.changed(held=fixed)
    # Check the fixed values before the long work.
    rules = RootedWavelet(wavelet, sparse.eye_array(wavelet.n_basis), 0.0).rules
    blended = blends(wavelet, data, settings)
    checked = check_constants({**(RULES if blended else rules), "noise": Rule(NON_NEGATIVE)}, fixed)
    usable, y = _usable_rows(data, settings.announce), data.residuals()
    if blended:
        return _blended(wavelet, data, settings, usable).changed(held=fixed)
    noise = float(checked["noise"]) if "noise" in fixed else None
    if settings.method == "em":
        if others := sorted(set(fixed) - {"noise"}):
            raise ValueError(f"method='em' can fix only the noise, got {others}. See decimation.")
        pilot = usable
    else:
        pilot = _pilot(options.pilot, usable)
    estimator = Estimator(wavelet, data.points, data.rows.precision, options, noise)
    result = estimator.run(y[pilot], rng, settings.workers.progressbar)
    again = {**settings.options, "iterations": result.details["iterations"]}
    if settings.method == "em":
        rooted = RootedWavelet(wavelet, result.root.matrix(), options.softness)
        estimates = {"sigma": 1.0, "threshold": 0.0, "noise": result.noise}
        return rooted.changed(held=estimates, learning=Learning(None, result.details, again))
    rooted = RootedWavelet(wavelet, result.undecimated.matrix(), options.softness)
    learning = Learning(~pilot, {**result.details, "pilot": pilot}, again)
    return rooted.changed(held=fixed, learning=learning)


def unlearned(wavelet: "Wavelet", data: Data, settings: Settings) -> RootedWavelet:
    """The stationary start, with its scale and the noise left free."""
    options, held = Options.of(settings.options), {"threshold": 0.0}
    held |= {name: value for name, value in settings.fixed.items() if name == "noise"}
    _usable_rows(data, False)
    start, root = _stationary(wavelet, data, options)
    if len(data.rows) > MOST_DENSE or is_tapered(wavelet.n_coupled, options.taper):
        sparser = root.decimated(options.decimation).matrix()
        return RootedWavelet(wavelet, sparser, 0.0).changed(held=held)
    field = Blended(wavelet, root.matrix(), root.matrix(), vars(start), 0.0)
    return field.changed(held=held | {"blend": 0.0})


def _given(wavelet: "Wavelet", fixed: dict[str, Any], softness: float) -> RootedWavelet:
    """It takes the root, and whatever goes with it, out of ``fixed``."""
    if ("baseline" in fixed) != ("stationary" in fixed):
        raise ValueError("baseline and stationary go together, as in a fit's params.")
    if "baseline" not in fixed:
        return RootedWavelet(wavelet, fixed.pop("root"), softness)
    parts = [fixed.pop(name) for name in ("root", "baseline", "stationary")]
    return Blended(wavelet, parts[0], parts[1], parts[2], softness)


def blends(wavelet: "Wavelet", data: Data, settings: Settings) -> bool:
    """A blend is dense, has one scale and some noise, and needs a root that EM has moved."""
    fixed, priors, options = settings.fixed, settings.priors, Options.of(settings.options)
    dense = len(data.rows) <= MOST_DENSE and settings.engine == "auto"
    exact = options.e_step != "monte_carlo" and not is_tapered(wavelet.n_coupled, options.taper)
    by_level = np.ndim(fixed.get("sigma", 1)) or ("sigma" in priors and priors["sigma"].shape)
    usual = options.pilot is None and options.iterations != 0 and np.any(fixed.get("noise", 1))
    return settings.method != "em" and bool(dense and exact and usual and not by_level)


def _stationary(wavelet: "Wavelet", data: Data, options: Options) -> tuple[Stationary, Root]:
    given = options.start, options.start_nu, options.sd_surface
    start = fit_stationary(data.points, data.residuals(), data.rows.precision, *given)
    rooting = choose_rooting(wavelet.transform, wavelet.coupled_levels, options.taper)
    return start, wavelet.stationary_root(start.covariance, rooting, start.surface)


def _blended(wavelet: "Wavelet", data: Data, settings: Settings, usable: Array) -> Blended:
    given = {"decimation": _DROPPED, **settings.options}
    options, y, folds = Options.of(given), data.residuals()[usable], np.full(usable.size, -1)
    if len(y) < 3:
        raise ValueError(
            "The replicates are split: each is scored by a root from at least 2 others, but y has "
            f"{len(y)} in all."
        )
    folds[usable] = interleaved(len(y), min(_FOLDS, len(y)))
    start, baseline = _stationary(wavelet, data, options)
    estimator, iterations = Relaxed(wavelet, data, options, start, baseline), options.iterations
    details: dict[str, Any] = {"e_step": "exact", "pilot": usable}
    details["start"] = {name: getattr(start, name) for name in ("sigma", "ls", "nu", "noise")}
    if isinstance(iterations, str):
        iterations = _UNVALIDATED
        if len(y) >= 8:
            details["held_out_scores"] = estimator.held_out_scores(y, folds[usable])
            iterations = max(int(np.argmax(details["held_out_scores"])), 1)
    root = estimator.root(y, iterations)
    chosen = {"iterations": iterations}
    field = Blended(wavelet, root, baseline.matrix(), vars(start), options.softness)
    return field.changed(learning=Learning(None, details | chosen, given | chosen, folds))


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
