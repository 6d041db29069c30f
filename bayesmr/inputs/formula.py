"""From a formula's text to its parts. Formulaic parses it, and nothing is evaluated."""

import ast
import re
from copy import copy
from dataclasses import dataclass
from typing import Any

from bayesmr.common.checks import one_of
from bayesmr.inputs.columns import Roles
from bayesmr.inputs.expressions import Expression, called, parse
from bayesmr.inputs.formula_text import is_plain, with_low_powers, with_plain_names
from bayesmr.terms.multiscale.dynamics import KINDS
from bayesmr.terms.smooth import KNOTS

_OPTIONS: dict[str, dict[str, Any]] = {
    "field": {"stationary": False, "trend": True, "dynamics": "ar1"},
    "s": {"k": KNOTS},
    "bym2": {},
    "offset": {},
}
_MOST_KNOTS = 200
_TILDE = r"~(?=[^`]*(?:`[^`]*`[^`]*)*$)"  # outside any backticks


@dataclass(frozen=True)
class Effect:
    """A ``field``, an ``s``, a ``bym2`` or a ``group``, as it was written."""

    kind: str
    label: str
    arguments: list[Expression]
    by: Expression | None
    options: dict[str, Any]
    time: Expression | None = None


def quoted(column: str) -> str:
    """A column's name as it must be written in a formula."""
    return column if is_plain(column) else "`" + column.replace("`", "``") + "`"


class Formula:
    """Each of ``fixed`` is a product of factors."""

    def __init__(self, text: str) -> None:
        if not isinstance(text, str):
            raise TypeError(
                f"formula must be text, such as 'z ~ field(x, y)', got {type(text).__name__}."
            )
        self.text, self.intercept = text, False
        self.fixed: list[list[Expression]] = []
        self.offsets: list[Expression] = []
        self.effects: list[Effect] = []
        self._quoted: dict[str, str] = {}
        self._groups: dict[str, tuple[str, str]] = {}
        try:
            self._read(text)
        except (SyntaxError, RecursionError, MemoryError) as error:
            cause = getattr(error, "msg", "it is nested too deeply")
            raise ValueError(f"The formula {text[:200]!r} does not parse: {cause}.") from None

    def _read(self, text: str) -> None:
        text = with_plain_names(text, lambda name: self._placeholder(self._quoted, name))
        text = re.sub(
            r"\(((?:[^()|]|\([^()|]*\))+)\|((?:[^()|]|\([^()|]*\))+)\)",
            lambda found: self._placeholder(self._groups, found.groups()),
            text.replace("^", "**"),
        )
        left, tilde, right = text.partition("~")
        if not tilde or not left.strip() or not right.strip() or "~" in right or "|" in text:
            raise SyntaxError("write it like 'value ~ covariate + field(x, y) + (1 | group)'")
        if any(name in left for name in self._groups):
            raise SyntaxError("a group belongs on the right of ~")
        self.response = Expression(parse(left, self._quoted))
        if self.response.declared or self.response.degree:
            raise ValueError(f"The response must be one number, got {self.response.text}.")
        for factors in self._terms(right):
            self._add(factors)
        self.loses_an_offset = "-" in right and len(re.findall(r"\boffset\s*\(", right)) > len(
            self.offsets
        )
        if used := set(self.response.columns) & set(self.predictors):
            raise ValueError(f"{used.pop()!r} is on both sides of the formula.")

    @staticmethod
    def _placeholder(known: dict[str, Any], value: Any) -> str:
        name = next(
            (n for n, v in known.items() if v == value), f"_{type(value).__name__}_{len(known)}_"
        )
        known[name] = value
        return name

    def _terms(self, text: str) -> list[list[ast.expr]]:
        """The intercept has no factors."""
        import formulaic

        try:
            terms = list(formulaic.Formula(with_low_powers(text.strip())))
        except formulaic.errors.FormulaicError as error:
            cause = str(error).splitlines()[0].rstrip(". ")
            raise SyntaxError(
                "name the columns, in place of '.'" if "`.`" in cause else cause
            ) from None
        return [[parse(f.expr, self._quoted) for f in t.factors if f.expr != "1"] for t in terms]

    def _add(self, factors: list[Any]) -> None:
        special = [
            f for f in factors if called(f) in _OPTIONS or getattr(f, "id", "") in self._groups
        ]
        if any(
            getattr(n, "id", "") in self._groups for f in factors for n in list(ast.walk(f))[1:]
        ):
            raise SyntaxError("a group must be a term of its own")
        if not factors:
            self.intercept = True
        elif not special:
            self.fixed.append([Expression(factor) for factor in factors])
        elif len(factors) > 1:
            raise ValueError(
                "A field, a smooth, a group or an offset cannot be part of an interaction. For an "
                "effect that varies, write field(x, y, by=a), s(x, by=a) or (0 + a | group)."
            )
        elif isinstance(factors[0], ast.Name):
            self._add_groups(*self._groups[factors[0].id])
        else:
            self._add_call(factors[0])

    def _add_groups(self, left: str, right: str) -> None:
        slopes = self._terms(left)
        if len(slopes) != 1 or len(slopes[0]) > 1:
            raise ValueError(
                "A group has one effect in each term, and the terms are independent. For an "
                "intercept and a slope, write (1 | group) + (0 + x | group)."
            )
        by = Expression(slopes[0][0]) if slopes[0] else None
        for factors in filter(None, self._terms(right)):
            arguments = [Expression(factor) for factor in factors]
            label = f"({f'0 + {by.text}' if by else 1} | {':'.join(a.text for a in arguments)})"
            self.effects.append(Effect("group", label, arguments, by, {}))

    def _add_call(self, node: ast.Call) -> None:
        kind, label = str(called(node)), ast.unparse(node)
        arguments, options, by = [Expression(a) for a in node.args], dict(_OPTIONS[kind]), None
        time = None
        for keyword in node.keywords:
            value = getattr(keyword.value, "value", None)
            if keyword.arg == "by" and kind != "offset":
                by = Expression(keyword.value)
            elif keyword.arg == "time" and kind == "field" and isinstance(keyword.value, ast.Name):
                time = Expression(keyword.value)
            elif keyword.arg in options and type(value) is type(options[keyword.arg]):
                options[keyword.arg] = value
            else:
                usual = (
                    ["by=column"] * (kind != "offset")
                    + ["time=column"] * (kind == "field")
                    + [f"{n}={v!r}" for n, v in _OPTIONS[kind].items()]
                )
                raise ValueError(
                    f"{label} cannot take {ast.unparse(keyword)}. Its options are like: "
                    f"{', '.join(usual) or 'none'}."
                )
        if kind == "bym2" and not (len(arguments) == 1 and isinstance(node.args[0], ast.Name)):
            raise ValueError(f"{label} must name one column, which holds the districts' ids.")
        if any(e.degree for e in [*arguments, by] if e) or any(a.declared for a in arguments):
            raise ValueError(f"{label} needs one number at each row, not classes or polynomials.")
        if kind == "field" and not (1 <= len(arguments) <= 3 and all(a.plain for a in arguments)):
            raise ValueError(f"{label} must name one to three columns of coordinates.")
        if kind != "field" and len(arguments) != 1:
            raise ValueError(f"{label} takes one column. For a surface, use field(x, y).")
        if not 4 <= options.get("k", KNOTS) <= _MOST_KNOTS:
            raise ValueError(f"In {label}, k must be from 4 to {_MOST_KNOTS}.")
        one_of(f"In {label}, dynamics", options.get("dynamics", "ar1"), KINDS)
        if time is None and any(keyword.arg == "dynamics" for keyword in node.keywords):
            raise ValueError(f"{label} has dynamics, so it needs time=column.")
        if kind == "offset":
            self.offsets += arguments
        else:
            self.effects.append(Effect(kind, label, arguments, by, options, time))

    def for_presence(self, text: str | None) -> "Formula":
        """That of a hurdle's first part. Without a ``text`` it is this one, less the offsets."""
        if text is None:
            same = copy(self)
            same.offsets = []
            return same
        if not (isinstance(text, str) and text.lstrip().startswith("~")):
            raise ValueError(f"presence must be like '~ depth + field(x, y)', got {text!r}.")
        return Formula(f"{re.split(_TILDE, self.text)[0]}{text.lstrip()}")

    @property
    def right(self) -> str:
        """The text after the ~."""
        return re.split(_TILDE, self.text)[1]

    @property
    def prefix(self) -> str:
        """Among several responses, what begins the names of this one's parameters and files."""
        return "_".join(re.findall(r"[^\W_]+", self.response.text)) + "_"

    @property
    def expressions(self) -> list[Expression]:
        """All those on the right."""
        found = [factor for product in self.fixed for factor in product] + self.offsets
        return found + [e for f in self.effects for e in (*f.arguments, f.by, f.time) if e]

    @property
    def predictors(self) -> list[str]:
        """The columns that a new row needs."""
        return list(dict.fromkeys(name for e in self.expressions for name in e.columns))

    @property
    def main_field(self) -> Effect | None:
        """The one that the maps are of."""
        fields = [effect for effect in self.effects if effect.kind == "field"]
        return min(fields, key=lambda f: (f.by is not None, f.time is not None), default=None)

    @property
    def time_columns(self) -> list[str]:
        return list(dict.fromkeys(effect.time.text for effect in self.effects if effect.time))

    @property
    def roles(self) -> Roles:
        fields = [effect for effect in self.effects if effect.time]
        ordered = {f.time.text for f in fields if f.time and f.options["dynamics"] != "iid"}
        grouping = self._labelling
        others = [e for e in self.expressions if not (e.plain and (e.declared or e in grouping))]
        amounts = [e for e in self.expressions if e.plain is None or e.degree]
        amounts += [effect.arguments[0] for effect in self.effects if effect.kind == "s"]
        return Roles(
            self.time_columns,
            {column for e in amounts for column in e.columns},
            set(self.time_columns) - ordered,
            set(self.class_columns) - {column for e in others for column in e.columns},
        )

    @property
    def exposures(self) -> list[str]:
        """The columns whose logarithm is an offset."""
        return [e.columns[0] for e in self.offsets if e.text == f"log({e.columns[0]})"]

    @property
    def class_columns(self) -> list[str]:
        """The columns that are classes or groups, whatever they hold."""
        found = self._labelling + [e for e in self.expressions if e.declared]
        return [e.plain for e in found if e.plain]

    @property
    def _labelling(self) -> list[Expression]:
        """The groups and the districts."""
        return [a for e in self.effects if e.kind in ("group", "bym2") for a in e.arguments]

    @property
    def has_districts(self) -> bool:
        return any(effect.kind == "bym2" for effect in self.effects)
