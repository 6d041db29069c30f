"""How several responses go together."""

from itertools import combinations

import pandas as pd

from bayesmr.results.result import Fit
from bayesmr.results.several import JointFit

_KINDS = {"field": "of their fields", "error": "of their errors in one row"}


def correlations(fit: Fit) -> pd.DataFrame | None:
    if not isinstance(fit, JointFit):
        return None
    summary, names, rows = fit.summary(), fit.data.names, {}
    for a, b in combinations(range(len(names)), 2):
        each = {title: fit.additive.correlation_name(kind, a, b) for kind, title in _KINDS.items()}
        rows[f"{names[a]} and {names[b]}"] = {
            title: _shown(summary.loc[name]) if name in summary.index else "none is fitted"
            for title, name in each.items()
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def _shown(row: pd.Series) -> str:
    interval = f" ({row['lower']:.2f} to {row['upper']:.2f})" * int(pd.notna(row["lower"]))
    return f"{row['estimate']:.2f}{interval}".replace("-", "−")
