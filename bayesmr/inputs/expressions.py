"""The arithmetic inside a formula. It is interpreted here, and never run as Python."""

import ast
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesmr.common.types import Array
from bayesmr.inputs.classes import holds_classes
from bayesmr.inputs.columns import numbers, require_rows

_ELEMENTWISE: dict[str, Callable[[Array], Array]] = {
    name: getattr(np, name)
    for name in ("abs", "cos", "exp", "log", "log10", "log1p", "log2", "sin", "sqrt")
} | {"I": np.positive}
_DECLARING = ("C", "factor", "as.factor")
_LEARNED = ("center", "poly", "scale")  # from the data, and then applied to new rows
_OPERATORS: dict[type, Any] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide,
    ast.Pow: np.power, ast.USub: np.negative, ast.UAdd: np.positive, ast.Lt: np.less,
    ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal, ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}  # fmt: skip
_MOST_DEGREE = 12


def parse(text: str, quoted: Mapping[str, str]) -> ast.expr:
    """``quoted`` gives the columns that some placeholders stand for. A name may hold dots."""

    class Names(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.AST:
            return ast.Name(quoted.get(node.id, node.id))

        def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
            left = self.visit(node.value)
            return ast.Name(f"{left.id}.{node.attr}") if isinstance(left, ast.Name) else node

    return Names().visit(ast.parse(text.strip(), mode="eval").body)


def called(node: ast.expr) -> str | None:
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


class Expression:
    """Something with a value at each row. ``C(...)`` and ``poly(...)`` can only be outermost."""

    def __init__(self, node: ast.expr) -> None:
        self.text, self.declared = ast.unparse(node), called(node) in _DECLARING
        self.degree = None
        if called(node) == "poly":
            node, given = _arguments(node, 2)
            self.degree = getattr(given, "value", None)
            if type(self.degree) is not int or not 1 <= self.degree <= _MOST_DEGREE:
                raise ValueError(f"In {self.text}, the degree must be from 1 to {_MOST_DEGREE}.")
        self._node = _arguments(node, 1)[0] if self.declared else node
        self.columns = list(dict.fromkeys(_columns(self._node)))
        if not self.columns:
            raise ValueError(f"{self.text} in the formula uses no column.")
        self.plain = self.columns[0] if isinstance(self._node, ast.Name) else None
        inner = getattr(self._node, "args", [None])[0]
        self.logged = called(self._node) == "log" and isinstance(inner, ast.Name)

    def is_class(self, data: pd.DataFrame) -> bool:
        plain = self.plain is not None and self.degree is None
        return self.declared or (plain and holds_classes(data[self.plain]))

    def is_logical(self, data: pd.DataFrame) -> bool:
        node = (
            self._node.args[0]
            if isinstance(self._node, ast.Call) and called(self._node) == "I"
            else self._node
        )
        truths = isinstance(node, ast.Compare) or self.plain in data.attrs.get("logical", ())
        return truths and not (self.declared or self.degree)

    def undefined(self, table: pd.DataFrame, data: pd.DataFrame) -> Array:
        """The rows at which its columns have values, and it has none."""
        with np.errstate(all="ignore"):
            return ~np.isfinite(_evaluate(self._node, table, data)) & ~self._missing(table)

    def _missing(self, table: pd.DataFrame) -> Array:
        return table[self.columns].isna().any(axis=1).to_numpy()

    def classes(self, table: pd.DataFrame, data: pd.DataFrame) -> pd.Series:
        if self.plain is not None:
            return table[self.plain]
        return pd.Series(self.values(table, data), table.index, name=self.text)

    def values(self, table: pd.DataFrame, data: pd.DataFrame) -> Array:
        """At the rows of ``table``, for a fit to ``data``. It is NaN only where a column is."""
        with np.errstate(all="ignore"):
            values = _evaluate(self._node, table, data)
        missing = self._missing(table)
        why = "is not finite" if self.plain else f"makes {self.text} infinite or undefined"
        require_rows(table[self.columns[0]], np.isfinite(values) | missing, why)
        return np.where(missing, np.nan, values)

    def matrix(self, table: pd.DataFrame, data: pd.DataFrame) -> Array:
        """One column, or polynomials that are orthogonal over the data, with the variance 1."""
        values = self.values(table, data)
        if self.degree is None:
            return values[:, None]
        old = self.values(data, data)
        if np.unique(old).size <= self.degree:
            raise ValueError(f"{self.text} needs more than {self.degree} distinct values.")
        new, old = (
            np.vander((v - old.mean()) / old.std(), self.degree + 1, True) for v in (values, old)
        )
        triangle = np.linalg.qr(old / np.sqrt(len(old)), mode="r")
        return (new @ np.linalg.inv(triangle) * np.sign(np.diag(triangle)))[:, 1:]


def _arguments(node: Any, count: int) -> list[ast.expr]:
    if len(node.args) != count or node.keywords:
        raise ValueError(
            f"{ast.unparse(node)} must have {count} argument{'s' * (count > 1)}, without names."
        )
    return node.args


def _operation(node: ast.expr) -> tuple[Any, list[ast.expr]]:
    """What a node does, and to what. Anything that is not listed is refused."""
    if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
        return _OPERATORS[type(node.op)], [node.left, node.right]
    if isinstance(node, ast.UnaryOp) and type(node.op) in _OPERATORS:
        return _OPERATORS[type(node.op)], [node.operand]
    if isinstance(node, ast.Compare) and len(node.ops) == 1 and type(node.ops[0]) in _OPERATORS:
        return _OPERATORS[type(node.ops[0])], [node.left, *node.comparators]
    if (name := called(node)) in (*_ELEMENTWISE, "center", "scale"):
        return _ELEMENTWISE.get(name), _arguments(node, 1)
    raise ValueError(
        f"A formula cannot use {ast.unparse(node)[:80]} here. It may use numbers, columns, "
        f"arithmetic, comparisons and {', '.join(sorted([*_ELEMENTWISE, *_LEARNED, 'C']))}; and as "
        "terms of their own field(...), s(...), offset(...) and (1 | group)."
    )


def _is_number(node: Any) -> bool:
    value: Any = node.value if isinstance(node, ast.Constant) else None
    return type(value) in (int, float) and abs(value) < 1e300


def _columns(node: ast.expr) -> list[str]:
    if isinstance(node, ast.Name):
        return [node.id]
    return [] if _is_number(node) else [c for part in _operation(node)[1] for c in _columns(part)]


def _evaluate(node: Any, table: pd.DataFrame, data: pd.DataFrame) -> Array:
    if isinstance(node, ast.Name):
        return numbers(table[node.id])
    if _is_number(node):
        return np.array(float(node.value))
    function, parts = _operation(node)
    values = [_evaluate(part, table, data) for part in parts]
    if function is not None:
        return np.asarray(function(*values), float)
    old = values[0] if table is data else _evaluate(parts[0], data, data)
    return (values[0] - np.nanmean(old)) / (
        np.nanstd(old, ddof=1) if called(node) == "scale" else 1
    )
