"""A formula's fixed effects as columns. Formulaic decides which contrasts each term has."""

import re
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmr.common.memory import require_memory
from bayesmr.common.types import Array
from bayesmr.inputs.classes import Classes
from bayesmr.inputs.columns import known_codes, require_one_kind
from bayesmr.inputs.expressions import Expression
from bayesmr.inputs.overlap import Column

_PIECE = re.compile(r"f(\d+)_(\d+)(?:\[(T\.)?(\d+)\])?")


class _Piece(NamedTuple):
    """One of a factor's own columns: a level, or a degree of a polynomial."""

    factor: Expression
    number: int
    contrast: bool


class FixedEffects:
    """Each class is compared with its first level.

    The ``logical`` factors are classes of two levels, as in R. Their contrast has the plain name.
    """

    def __init__(
        self,
        products: list[list[Expression]],
        intercept: bool,
        data: pd.DataFrame,
        present: Array,
        logical: Collection[str],
    ) -> None:
        self._data, self._logical = data, logical
        self._factors = list({f.text: f for product in products for f in product}.values())
        self.classes = {f: _classes(f, data, present) for f in self._factors if f.is_class(data)}
        self._levels = {factor.text: each.levels for factor, each in self.classes.items()}
        self._levels |= {f.text: ["False", "True"] for f in self._factors if f.text in logical}
        width = sum(np.prod([self._width(f) for f in product], dtype=float) for product in products)
        require_memory(
            32 * len(data) * width, f"A design of {width:,.0f} columns", "Use (1 | group)."
        )
        self._products = self._coded(products, intercept)
        self.columns = [self._described(pieces) for pieces in self._products]
        self.columns_of_terms = {
            column.owner: [name for piece in pieces for name in piece.factor.columns]
            for column, pieces in zip(self.columns, self._products, strict=True)
        }

    def _width(self, factor: Expression) -> int:
        return len(self._levels.get(factor.text, ())) or factor.degree or 1

    def _coded(self, products: list[list[Expression]], intercept: bool) -> list[list[_Piece]]:
        """Formulaic sees only names of our own, and one row of stand-ins."""
        import formulaic

        sums, row = {}, dict[str, Any]()
        for i, factor in enumerate(self._factors):
            names = [f"f{i}_{j}" for j in range(factor.degree or 1)]
            classes = pd.Categorical([0], range(self._width(factor)))
            row |= dict.fromkeys(names, classes if factor.text in self._levels else [1.0])
            sums[factor.text] = f"({'+'.join(names)})"
        terms = [str(int(intercept)), *(":".join(sums[f.text] for f in each) for each in products)]
        matrix = formulaic.model_matrix(
            " + ".join(terms), pd.DataFrame(row, [0]), context={}, output="numpy"
        )
        return [
            [
                _Piece(self._factors[int(i)], int(level or part), bool(contrast))
                for i, part, contrast, level in _PIECE.findall(name)
            ]
            for name in matrix.model_spec.column_names
        ]

    def _described(self, pieces: list[_Piece]) -> Column:
        def name(piece: _Piece) -> str:
            text = piece.factor.text
            if text in self._levels and not (text in self._logical and piece.contrast):
                return f"{text}[{self._levels[text][piece.number]}]"
            return text + f"[{piece.number + 1}]" * bool(piece.factor.degree)

        texts = [piece.factor.text for piece in pieces]
        kind = "class" if any(text in self._levels for text in texts) else "number"
        return Column(
            ":".join(map(name, pieces)) or "intercept", ":".join(texts) or "intercept", kind
        )

    def _own_columns(self, factor: Expression, table: pd.DataFrame) -> Array:
        if factor in self.classes:
            codes = known_codes(self.classes[factor], factor.classes(table, self._data))
            return codes[:, None] == np.arange(self._width(factor))
        values = factor.matrix(table, self._data)
        return np.hstack([1 - values, values]) if factor.text in self._logical else values

    def matrix(self, table: pd.DataFrame) -> Array:
        own = {factor: self._own_columns(factor, table) for factor in self._factors}
        found = np.ones((len(table), len(self._products)))
        for column, pieces in zip(found.T, self._products, strict=True):
            for piece in pieces:
                column *= own[piece.factor][:, piece.number]
        return found


def _classes(factor: Expression, data: pd.DataFrame, present: Array) -> Classes:
    column = factor.classes(data, data)
    if not factor.declared:
        require_one_kind(column)
    if len((classes := Classes.of(column[present])).levels) < 2:
        raise ValueError(
            f"{factor.text} has only the class {classes.levels[0]!r}, so it has no effect."
        )
    return classes
