"""The four questions that a reader asks first, with plain answers."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from bayesmr.inference.resolution import advice
from bayesmr.report.calibration import calibration
from bayesmr.report.sums import adding_up
from bayesmr.results.hurdle import PART_TITLES
from bayesmr.results.one_of_several import ResponseFit
from bayesmr.results.result import Fit

Answer = tuple[bool | None, str]

_SAMPLERS = {"independence": "independence Metropolis", "nuts": "NUTS", "compound": "PyMC's steps"}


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
    def of_each_response(judge: Callable[[Fit], Answer]) -> Answer:
        return _together({name: judge(own) for name, own in fit.responses.items()})

    resolved = partial(_of_each_part, judge=_resolution)
    return [
        Verdict("converged", "Did it converge?", *_of_each_part(fit, _convergence)),
        Verdict("calibrated", "Are the intervals calibrated?", *of_each_response(calibration)),
        Verdict("resolved", "Is the resolution enough?", *of_each_response(resolved)),
        Verdict("adds_up", "Do the predictions add up?", *of_each_response(adding_up)),
    ]


def _of_each_part(fit: Fit, judge: Callable[[Fit], Answer]) -> Answer:
    return _together({PART_TITLES[k].capitalize(): judge(part) for k, part in fit.parts.items()})


def _together(answers: dict[str, Answer]) -> Answer:
    if len(set(answers.values())) == 1:
        return next(iter(answers.values()))
    judged = [good for good, _ in answers.values() if good is not None]
    text = " ".join(f"{title}: {detail}" for title, (_, detail) in answers.items())
    return all(judged) if judged else None, text


def _convergence(fit: Fit) -> Answer:
    problems = " ".join(map(sentence, fit.estimate.problems))
    if fit.method == "laplace" and fit.groups:
        attrs = fit.groups["posterior"].attrs
        how = f"The posterior is approximated from its mode and {attrs['evaluations']} evaluations"
        return (
            not problems,
            f"{how}. {problems}" if problems else f"{how}, which show it to be near normal.",
        )
    if fit.groups:
        posterior, table = fit.groups["posterior"], fit.summary()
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


def _resolution(fit: Fit) -> Answer:
    if (structure := fit.additive.field) is None:
        return None, "The model has no field."
    found = fit.estimate.resolution
    if found is not None and found.too_coarse:
        return False, f"It is too coarse. {advice(fit.additive, structure, found)}"
    if remarks := structure.remarks(fit.estimated):
        return False, " ".join(remarks)
    if found is None:
        if isinstance(fit, ResponseFit):
            return None, "There is no such test for several responses."
        if fit.additive.family is not None or fit.data.times is not None:
            return None, "There is no such test for " + (
                "this family." if fit.additive.family else "a field in time."
            )
        return None, "The test needs estimated parameters, and at least 20 observations at points."
    if np.isnan(found.observed):
        return True, "No two locations are closer than the model can tell apart."
    return True, (
        f"Neighbours' errors have the correlation {found.observed:.2f}, where the model expects "
        f"{found.expected:.2f}. A clear excess of 0.25 would call for a finer model."
    )
