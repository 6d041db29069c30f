"""Whether the leave-one-out intervals cover as they should, overall and in each part of the map."""

from itertools import combinations, product

import numpy as np
from scipy import special

from bayesmr.common.types import Array
from bayesmr.geometry.projection import nearest_turn
from bayesmr.inputs.cautions import family_for_zeros
from bayesmr.results.result import Fit

# A coverage is off if it strays by more than this, and by more than three standard errors.
_LEEWAY = {0.95: 0.02, 0.5: 0.1}
# In a region: by more than this, and at a level that allows for the many regions.
_REGIONAL_LEEWAY, _REGIONAL_LEVEL = {0.95: 0.03, 0.5: 0.1}, 0.001
# The chance that a data set with normal errors has any value named as a gross error.
_GROSS = 1e-3
_OUTLYING = 1e-4  # a leave-one-out probability


_WIDER = {
    "poisson": "If the counts vary more than a Poisson law allows, use negative_binomial.",
    "hurdle_poisson": "If the positive counts vary more, use hurdle_negative_binomial.",
    "binomial": "If the trials in a row are not independent, give each row an effect, (1 | row).",
}


def _pit(fit: Fit) -> Array:
    return np.atleast_2d(fit.leave_one_out()["pit"].values)


def _share(pit: Array, level: float) -> float:
    return float(np.mean(abs(pit[~np.isnan(pit)] - 0.5) < level / 2))


def coverages(fit: Fit) -> dict[float, float]:
    pit = _pit(fit)
    return {level: _share(pit, level) for level in (0.5, 0.8, 0.95)}


def calibration(fit: Fit) -> tuple[bool | None, str]:
    pit = _pit(fit)
    shares, count = {level: _share(pit, level) for level in _LEEWAY}, int(np.sum(~np.isnan(pit)))
    text = (
        f"Left out one at a time, {shares[0.95]:.1%} of {count:,} values fall in their 95% "
        f"intervals, and {shares[0.5]:.1%} in their 50% intervals."
    )
    if fit.learned_from_scored:
        text += " The covariance was estimated from these same values, so this check is optimistic."
    faults = [
        f"The {level:.0%} intervals are too {'narrow' if shares[level] < level else 'wide'}."
        for level, leeway in _LEEWAY.items()
        if abs(shares[level] - level) > max(leeway, 3 * np.sqrt(level * (1 - level) / count))
    ][:1]
    faults += [fault for _, fault in sorted(_regional_faults(fit, pit))[:1]]
    if outliers := _gross_errors(fit, pit):
        text += f" {outliers}"
    if not faults:
        return True, text + " No half or quarter of the region is clearly off." * bool(
            fit.data.structure
        )
    return False, " ".join([text, *faults, _advice(fit, pit)])


def _named(fit: Fit, replicate: int, row: int) -> str:
    """A value, with what the user needs to find it."""
    data, value = fit.data, f"({fit.data.replicates[replicate, row]:.6g})"
    if len(data.replicates) == 1:
        return f"row {data.row_labels[row]} {value}"
    times = fit.provenance.get("times")
    place = ", ".join(f"{x:.6g}" for x in fit.structure.frame.to_user(data.points[[row]])[0])
    return f"{times[replicate] if times else f'replicate {replicate}'} at [{place}] {value}"


def _gross_errors(fit: Fit, pit: Array) -> str:
    """Values that a normal law would give in fewer than one data set in a thousand."""
    tails = np.nan_to_num(2 * np.minimum(pit, 1 - pit), nan=1.0)[0]
    worst = np.flatnonzero(tails * fit.data.count < _GROSS)
    if (
        fit.additive.family is not None
        or family_for_zeros(fit.data)
        or len(pit) > 1
        or fit.data.rows.support is not None
        or not worst.size
    ):
        return ""
    worst = worst[np.argsort(tails[worst], kind="stable")]
    listed = ", ".join(_named(fit, 0, i) for i in worst[:5])
    return (
        f"Some values are far beyond what normal errors allow: {listed}{', …' * (worst.size > 5)}. "
        "If they are mistakes or rare events, give bmr.Model family='student_t', which is "
        "--family student_t, so that they do not pull the map."
    )


def _regions(fit: Fit) -> dict[str, Array]:
    """The halves of the locations along each axis, and the quarters that two axes make."""
    if fit.data.structure is None:
        return {}
    frame, halves = fit.structure.frame, []
    points = frame.to_user(fit.data.points).copy()
    if frame.projection is not None:
        points[:, 0] = nearest_turn(points[:, 0], frame.projection.bounds[:, 0].mean())
    for name, axis in zip(frame.user_names, points.T, strict=True):
        middle = np.median(axis[fit.data.present])
        halves.append(
            [
                (f"{name} is below {middle:.6g}", axis < middle),
                (f"{name} is above {middle:.6g}", axis >= middle),
            ]
        )
    quarters = [
        (f"{a[0]} and {b[0]}", a[1] & b[1])
        for pair in combinations(halves, 2)
        for a, b in product(*pair)
    ]
    return dict([half for pair in halves for half in pair] + quarters)


def _binomial_test(successes: int, count: int, chance: float) -> float:
    """The two-sided p-value. SciPy's own would add half a second of imports to every command."""
    k = np.arange(count + 1)
    logs = k * np.log(chance) + k[::-1] * np.log1p(-chance) - special.betaln(k + 1, k[::-1] + 1)
    return float(np.exp(logs[logs <= logs[successes] + 1e-7]).sum() / (count + 1))


def _regional_faults(fit: Fit, pit: Array) -> list[tuple[float, str]]:
    """Each with its p-value."""
    found = []
    for (words, inside), (level, leeway) in product(
        _regions(fit).items(), _REGIONAL_LEEWAY.items()
    ):
        if count := int(np.sum(~np.isnan(pit[:, inside]))):
            share = _share(pit[:, inside], level)
            pvalue = _binomial_test(round(share * count), count, level)
            if abs(share - level) > leeway and pvalue < _REGIONAL_LEVEL:
                found.append(
                    (pvalue, f"Where {words}, the {level:.0%} intervals cover {share:.0%}.")
                )
    return found


def _advice(fit: Fit, pit: Array) -> str:
    model, outliers = fit.additive, np.argwhere(abs(pit - 0.5) > 0.5 - _OUTLYING)
    if (family := family_for_zeros(fit.data)) is not None:
        return f"The many zeros call for family={family!r}, which is --family {family}."
    if model.family is not None:
        advice = _WIDER.get(fit.data.family, "A term that the model lacks may explain it.")
    elif len(pit) > 1 and fit.data.levels is None and model.rows.support is None:
        advice = (
            "noise='by_location', which is --noise by_location, lets the locations' noise differ."
        )
    elif fit.data.levels is not None:
        advice = (
            "Each location has its own noise level already, so look for wrong values, and for "
            "replicates that vary more than the others."
        )
    elif model.field is None or len(pit) > 1 or model.rows.support is not None:
        advice = "If some places or instruments are noisier than others, give them lower weights."
    elif not model.field.penalized or model.field.noise_surface is None:
        advice = (
            "The default field of bmr.Model, which is --model auto, lets the spread differ from "
            "place to place."
        )
    elif fit.data.power is None and not model.rows.offset.ndim:
        advice = (
            "Model the values as they are, with the default transform, which learns their skew."
        )
    else:
        advice = (
            "If some instruments or kinds of site are noisier than others, give them lower weights."
        )
    if not 0 < len(outliers) <= max(0.02 * pit.size, 3):
        return advice
    worst = np.argsort(-abs(pit[*outliers.T] - 0.5), kind="stable")[:5]
    values = ", ".join(_named(fit, *outlier) for outlier in outliers[worst])
    return f"Check the values that are furthest from their predictions: {values}. {advice}"
