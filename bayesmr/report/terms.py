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
    what = "one more unit of a number, or a class in place of the first"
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
        with np.errstate(over="ignore"):
            table, text = (
                np.exp(table),
                f"The factor by which {what} multiplies {subject}, with all else held.",
            )
    else:
        text = f"The change in {data.name} for {what}, with all else held."
        text += (
            " The model learned a transform, so this is the change near a typical value."
            * bool(data.power)
        )
    return with_intervals(table), text
