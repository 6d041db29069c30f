"""Making a formula's text, as R would read it, fit for a parser of Python's expressions."""

import re
from collections.abc import Callable
from keyword import iskeyword

_WORD = re.compile(
    r"""`(?P<quoted>(?:[^`]|``)+)`
    | '[^']*' | "[^"]*"
    | (?<![=<>!])=\s*(?P<truth>True|False|TRUE|FALSE)\b
    | (?<![\w.])(?P<name>\.?[^\W\d][\w.]*)""",
    re.VERBOSE,
)
_MOST_PRODUCTS = 200_000  # that the parser writes out before it drops the repeats


def is_plain(name: str) -> bool:
    return name.isascii() and name.isidentifier() and not iskeyword(name) and name[0] != "_"


def with_plain_names(text: str, placeholder: Callable[[str], str]) -> str:
    """Names such as ``yield`` and ``PM2.5``, and any in backticks, give way to placeholders."""

    def replaced(found: re.Match[str]) -> str:
        if found["quoted"]:
            return placeholder(found["quoted"].replace("``", "`"))
        if found["truth"]:
            return "=" + found["truth"].capitalize()
        return found[0] if not found["name"] or is_plain(found[0]) else placeholder(found[0])

    return _WORD.sub(replaced, text)


def with_low_powers(text: str) -> str:
    """A sum of k terms to a power above k is the same model, and would take for ever to expand."""
    opened: list[tuple[int, bool]] = []  # each bracket's place, and whether it is inside a call
    changes = []
    for found in re.finditer(r"(\w\s*)?\(|\)(\s*\*\*\s*(\d+))?", text):
        if found[0].endswith("("):
            opened.append((found.end(), bool(found[1]) or any(call for _, call in opened)))
            continue
        start, in_call = opened.pop() if opened else (0, True)
        if found[3] and not in_call:
            inside = text[start : found.start()]
            count = len(re.findall(r"[+*/]", inside.replace("**", ""))) + 1
            power = min(int(found[3]), count)
            if count**power > _MOST_PRODUCTS:
                raise SyntaxError(f"a sum of {count} terms to the power {power} is too large")
            changes.append((found.span(3), power))
    for (start, end), power in changes[::-1]:
        text = f"{text[:start]}{power}{text[end:]}"
    return text
