"""The fixed effects in words, and a picture of each smooth."""

from functools import partial

import numpy as np
import pandas as pd

from bayesmr import plots
from bayesmr.inputs.table import Tabular
from bayesmr.report.figures import Image, render
from bayesmr.report.geostatistics import with_intervals
from bayesmr.results.result import Fit
from bayesmr.results.units import logged

_CLASS = "or a class in place of the first"


def smooths(fit: Fit) -> list[Image]:
    bound = fit.data.bound.values() if isinstance(fit.data, Tabular) else ()
    labels = [each.label for each in bound if each.effect.kind == "s"]
    caption = "The term's effect on the model's own scale, with a pointwise 95% band."
    return [render(partial(plots.effect, fit, label), caption) for label in labels]


def effects(fit: Fit, in_hurdle: bool = False) -> tuple[pd.DataFrame, str] | None:
    """Those of the user's own columns, and how to read them."""
    data, (owners, labels) = fit.data, fit.data.labels
    own = {*labels.values(), "intercept", "location"}
    names = [
        name for name, owner in zip(data.design.names, owners, strict=True) if owner not in own
    ]
    if not names:
        return None
    table = (
        fit.summary()
        .loc[[f"beta[{name}]" for name in names], ["estimate", "lower", "upper"]]
        .set_axis(names)
    )
    if logged(fit) or not data.kind.additive:
        subject = logged(fit) or data.name
        if data.kind.odds:
            subject = (
                data.kind.odds.format(data.name) + f" that {data.name} is above zero" * in_hurdle
            )
        elif data.family.startswith("truncated"):
            subject = f"the mean that {data.name} would have with its count law’s own zeros"
        elif in_hurdle:
            subject += " where it is above zero"
        steps = _steps(fit, names)
        with np.errstate(over="ignore"):
            table = np.exp(table.mul(steps, axis=0))
        table.index = [n if step == 1 else f"{n}, per {step:g}" for n, step in steps.items()]
        rise = "one more unit of a number" + " (or the step that is named)" * any(steps != 1)
        text = f"The factor by which {rise}, {_CLASS}, multiplies {subject}, with all else held."
    else:
        text = (
            f"The change in {data.name} for one more unit of a number, {_CLASS}, "
            "with all else held."
        )
        text += (
            " The model learned a transform, so this is the change near a typical value."
            * bool(data.power)
        )
    return with_intervals(table), text


def _steps(fit: Fit, names: list[str]) -> pd.Series:
    """The largest power of ten within each column's range. For a unit that is far larger or smaller
    than the range, a factor would be astronomical, or could not be told from 1."""
    design = fit.data.design
    ranges = pd.Series(np.ptp(design.matrix.reshape(-1, design.width), axis=0), design.names)[names]
    return 10.0 ** np.floor(np.log10(ranges.where(ranges > 0, 1.0)) + 1e-9)
