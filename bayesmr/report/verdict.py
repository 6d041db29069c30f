"""The three questions that a reader asks first, with plain answers."""

from typing import NamedTuple

import numpy as np

from bayesmr.fitting.result import Fit
from bayesmr.inference.resolution import advice

_SAMPLERS = {"independence": "independence Metropolis", "nuts": "NUTS", "compound": "PyMC's steps"}
# A coverage is off if it strays by more than this, and by more than three standard errors.
_LEEWAY = {0.95: 0.02, 0.5: 0.1}


class Verdict(NamedTuple):
    """``good`` is None where there is nothing to judge."""

    topic: str
    question: str
    good: bool | None
    detail: str

    @property
    def answer(self) -> str:
        return {True: "Yes.", False: "No.", None: "Not tested."}[self.good]


def sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:].rstrip('.')}."


def verdicts(fit: Fit) -> list[Verdict]:
    return [
        Verdict("converged", "Did it converge?", *_convergence(fit)),
        Verdict("calibrated", "Are the intervals calibrated?", *_calibration(fit)),
        Verdict("resolved", "Is the resolution enough?", *_resolution(fit)),
    ]


def _convergence(fit: Fit) -> tuple[bool | None, str]:
    problems = " ".join(map(sentence, fit.estimate.problems))
    if fit.idata is not None:
        posterior, table = fit.idata["posterior"], fit.summary()
        how = f"{posterior.sizes['chain']} chains of {posterior.sizes['draw']} draws"
        r_hat = f"R-hat is at most {table['r_hat'].max():.3f}, and " * int(
            table["r_hat"].notna().any()
        )
        facts = f"{r_hat}the effective sample size is at least {table['ess_bulk'].min():.0f}."
        return (
            not problems,
            f"{how} by {_SAMPLERS[posterior.attrs['sampler']]}: {facts} {problems}".strip(),
        )
    if problems:
        return (
            False,
            f"{problems} Fix a parameter that the data leave open, or use the Bayesian method.",
        )
    if fit.additive.free:
        return True, "The estimates are at an optimum."
    if "held_out_scores" in (details := fit.details):
        return (
            True,
            f"EM took {details['iterations']} steps, which predicted held-out replicates best.",
        )
    if "iterations" in details:
        return (
            None,
            f"EM took {details['iterations']} steps, a number that was not cross-validated.",
        )
    return None, "Every parameter was fixed."


def coverages(fit: Fit) -> tuple[dict[float, float], int]:
    pit = fit.leave_one_out()["pit"].values
    pit = pit[~np.isnan(pit)]
    return {
        level: float(np.mean(abs(pit - 0.5) < level / 2)) for level in (0.5, 0.8, 0.95)
    }, pit.size


def _calibration(fit: Fit) -> tuple[bool | None, str]:
    shares, count = coverages(fit)
    text = (
        f"Left out one at a time, {shares[0.95]:.1%} of {count:,} values fall in their 95% "
        f"intervals, and {shares[0.5]:.1%} in their 50% intervals."
    )
    text += " The covariance was learned from them, so this is hopeful." * fit.learned_from_scored
    off = {
        level: abs(shares[level] - level) > max(leeway, 3 * np.sqrt(level * (1 - level) / count))
        for level, leeway in _LEEWAY.items()
    }
    if not any(off.values()):
        return True, text
    level = 0.95 if off[0.95] else 0.5
    how = "narrow" if shares[level] < level else "wide"
    return False, (
        f"{text} The {level:.0%} intervals are too {how}. If the residual map shows outliers, "
        "check them. If the errors are larger in some regions, take logs, give weights, or use a "
        "nonstationary model."
    )


def _resolution(fit: Fit) -> tuple[bool | None, str]:
    found, structure = fit.estimate.resolution, fit.field
    if found is not None and found.too_coarse:
        flags = " The command has flags of those names." * ("command" in fit.provenance)
        return False, f"It is too coarse. {advice(structure, found)}{flags}"
    if remarks := structure.remarks(fit.estimated):
        return False, " ".join(remarks)
    if found is None:
        return None, "The test needs estimated parameters, and at least 20 observations at points."
    if np.isnan(found.observed):
        return True, "No two locations are closer than the model can tell apart."
    return True, (
        f"Neighbours' errors have the correlation {found.observed:.2f}, where the model expects "
        f"{found.expected:.2f}. A clear excess of 0.25 would call for a finer model."
    )
