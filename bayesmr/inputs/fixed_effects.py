"""A formula's fixed effects as columns. Formulaic codes them, from values under our own names."""

import re
from typing import Any

import numpy as np
import pandas as pd

from bayesmr.common.memory import require_memory
from bayesmr.common.types import Array
from bayesmr.inputs.columns import Classes, require_one_kind
from bayesmr.inputs.expressions import Expression

_COLUMN = re.compile(r"f(\d+)_(\d+)(?:\[(?:T\.)?(\d+)\])?")


class FixedEffects:
    """Each class is compared with its first level. ``owners`` has each column's term."""

    def __init__(
        self, products: list[list[Expression]], intercept: bool, data: pd.DataFrame, present: Array
    ) -> None:
        import formulaic

        self._data = data
        self._factors = list({f.text: f for product in products for f in product}.values())
        self._classes = {
            f.text: _classes(f, data, present) for f in self._factors if f.is_class(data)
        }
        sums = {
            f.text: "(" + "+".join(f"f{i}_{j}" for j in range(f.degree or 1)) + ")"
            for i, f in enumerate(self._factors)
        }
        widths = [
            np.prod(
                [
                    len(self._classes[f.text].levels) if f.text in self._classes else f.degree or 1
                    for f in product
                ],
                dtype=float,
            )
            for product in products
        ]
        require_memory(
            32 * len(data) * sum(widths),
            f"A design of {sum(widths):,.0f} columns",
            "Use (1 | group).",
        )
        parts = [
            str(int(intercept)),
            *(":".join(sums[f.text] for f in product) for product in products),
        ]
        first = self._frame(data[present][:1])
        self._spec = formulaic.model_matrix(
            " + ".join(parts), first, context={}, output="numpy"
        ).model_spec
        described = [self._describe(name) for name in self._spec.column_names]
        self.names = [name for name, _ in described]
        self.owners = [_owner(factors) for _, factors in described]
        self.columns_of_terms = {
            _owner(factors): [column for factor in factors for column in factor.columns]
            for _, factors in described
        }

    def _describe(self, column: str) -> tuple[str, list[Expression]]:
        """Its name, and its factors."""
        names, factors = [], []
        for index, part, level in _COLUMN.findall(column):
            factor = self._factors[int(index)]
            which = self._classes[factor.text].levels[int(level)] if level else int(part) + 1
            names.append(factor.text + f"[{which}]" * bool(level or factor.degree))
            factors.append(factor)
        return ":".join(names) or "intercept", factors

    def _frame(self, table: pd.DataFrame) -> pd.DataFrame:
        columns: dict[str, Any] = {}
        for i, factor in enumerate(self._factors):
            if (classes := self._classes.get(factor.text)) is None:
                columns |= {
                    f"f{i}_{j}": c for j, c in enumerate(factor.matrix(table, self._data).T)
                }
            else:
                codes = classes.codes(factor.classes(table, self._data))
                columns[f"f{i}_0"] = pd.Categorical(codes, range(len(classes.levels)))
        return pd.DataFrame(columns, range(len(table)))

    def matrix(self, table: pd.DataFrame) -> Array:
        if not self._factors:
            return np.ones((len(table), len(self.names)))
        return np.array(self._spec.get_model_matrix(self._frame(table)), float)


def _owner(factors: list[Expression]) -> str:
    return ":".join(factor.text for factor in factors) or "intercept"


def _classes(factor: Expression, data: pd.DataFrame, present: Array) -> Classes:
    column = factor.classes(data, data)
    if not factor.declared:
        require_one_kind(column)
    if len((classes := Classes.of(column[present])).levels) < 2:
        raise ValueError(
            f"{factor.text} has only the class {classes.levels[0]!r}, so it has no effect."
        )
    return classes
