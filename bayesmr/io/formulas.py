"""A formula's table and terms as plain values, and back."""

from typing import Any

import pandas as pd

from bayesmr.common.transforms import Power
from bayesmr.geometry.waves import Waves
from bayesmr.inputs.formula import Formula
from bayesmr.inputs.geography import Geography
from bayesmr.inputs.hurdle import Hurdle
from bayesmr.inputs.points import PointPattern
from bayesmr.inputs.table import Choices, Tabular
from bayesmr.io import structures
from bayesmr.terms.districts import Districts
from bayesmr.terms.group import Group
from bayesmr.terms.multiscale.covariance import MultiscaleField
from bayesmr.terms.multiscale.dynamics import Dynamics
from bayesmr.terms.multiscale.in_time import FieldInTime
from bayesmr.terms.multiscale.levels import Multiscale
from bayesmr.terms.smooth import Smooth

_SMALL: dict[str, Any] = {"Districts": Districts, "Group": Group, "Smooth": Smooth}


def describe(data: Tabular) -> dict[str, Any]:
    power, choices, labels = data.power, data.choices, data.given.index
    return {
        "formula": data.formula.text,
        "table": {name: _column(column) for name, column in data.given.items()},
        "row_labels": labels.to_numpy() if labels.dtype.kind in "iu" else list(map(str, labels)),
        "weights": data.sizes,
        "terms": {key: _describe_term(term) for key, term in choices.terms.items()},
        "transform": power
        and [power.centre, power.scale, power.low, power.high, power.ties, power.floor],
        "trend": choices.trend,
        "dated": dict(choices.dated),
        "origins": dict(choices.origins),
        "logical": list(choices.logical),
        "early": choices.early,
        "family": [data.family, data.trials],
        "points": isinstance(data, PointPattern),
    }


def _column(column: pd.Series) -> Any:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return {"codes": column.cat.codes.to_numpy(), "categories": list(column.cat.categories)}
    return column.to_numpy()


def _describe_term(term: Any) -> dict[str, Any]:
    if isinstance(term, Multiscale):
        settings = term.record() | {"waves": term.waves and term.waves.record()}
        return {
            "kind": "Multiscale",
            "frame": structures.describe_frame(term.frame),
            "settings": settings,
        }
    if type(term) in _SMALL.values():
        return {"kind": type(term).__name__, "settings": term.record()}
    return structures.describe(term)


def _rebuild_term(saved: dict[str, Any]) -> Any:
    settings = saved["settings"]
    if saved["kind"] == "Multiscale":
        waves = settings["waves"] and Waves(**settings["waves"])
        dynamics, frame = settings.pop("dynamics", None), structures.rebuild_frame(saved["frame"])
        field = MultiscaleField(frame, **settings | {"waves": waves})
        return field if dynamics is None else FieldInTime.of(field, Dynamics(*dynamics))
    return (
        _SMALL[saved["kind"]](**settings) if saved["kind"] in _SMALL else structures.rebuild(saved)
    )


def _table(saved: dict[str, Any]) -> pd.DataFrame:
    columns = {
        name: pd.Categorical.from_codes(**column) if isinstance(column, dict) else column
        for name, column in saved["table"].items()
    }
    return pd.DataFrame(columns, saved["row_labels"])


def _choices(saved: dict[str, Any]) -> Choices:
    terms = {key: _rebuild_term(term) for key, term in saved["terms"].items()}
    power = saved["transform"] and Power(*saved["transform"])
    return Choices(
        terms,
        power,
        saved["trend"],
        saved["dated"],
        saved["origins"],
        saved["logical"],
        saved["early"],
    )


def rebuild(saved: dict[str, Any]) -> Tabular:
    given = Formula(saved["formula"]), _table(saved), saved["weights"], Geography(), None, True
    kind = PointPattern if saved["points"] else Tabular
    return kind(*given, _choices(saved), *saved["family"])


def rebuild_hurdle(saved: dict[str, Any]) -> Hurdle:
    """The parts' tables both hold the values as they were given."""
    first, second = saved["parts"]
    table = _table(second).assign(**{name: c.array for name, c in _table(first).items()})
    given = Formula(second["formula"]), saved["presence"], table, Geography(), None
    return Hurdle(*given, saved["hurdle"], (_choices(first), _choices(second)))
