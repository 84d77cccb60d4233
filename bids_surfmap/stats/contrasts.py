"""Read a contrast such as `(a + b) / 2 - c` into weights. The text is parsed, never run."""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass

from bids_surfmap.errors import UsageError

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?(?![\w.])")
_QUOTED = re.compile(r"""(["'`])(.+?)\1""")
_WORD = re.compile(r"[^\s()*/+-]+")
_OPERATORS = "()*/+-"
_MAX_TOKENS = 2000
_MAX_NESTING = 50


class UnknownNameError(UsageError):
    """The expression names something that the design does not have."""


@dataclass(frozen=True)
class _Value:
    """A number, a weighted sum of names, or text such as `1` that could be either."""

    number: float | None = None
    weights: dict[str, float] | None = None


def parse_contrast(expression: str, names: Collection[str]) -> dict[str, float]:
    """The non-zero weight of each of the `names` that the expression uses.

    Names are matched as they are written, spaces and signs included; quotes remove any doubt.
    """
    tokens = _tokenize(expression, names)
    if len(tokens) > _MAX_TOKENS or expression.count("(") > _MAX_NESTING:
        raise UsageError("the expression is too long")
    tokens.reverse()
    value = _sum(tokens)
    if tokens:
        raise UsageError("an operator is missing, or a bracket is unmatched")
    weights = {name: w for name, w in (value.weights or {}).items() if abs(w) > 1e-12}
    if not weights or not all(map(math.isfinite, (value.weights or {}).values())):
        raise UsageError("it gives no condition a finite weight other than zero")
    return weights


def _tokenize(text: str, names: Collection[str]) -> list[str | _Value]:
    tokens: list[str | _Value] = []
    longest_first = sorted(filter(None, names), key=len, reverse=True)
    while text := text.lstrip():
        name = next((name for name in longest_first if _starts_with_name(text, name)), None)
        number, quoted = _NUMBER.match(text), _QUOTED.match(text)
        if name is not None:
            _refuse_ambiguous(name, names)
            is_number = number is not None and number[0] == name
            tokens.append(_Value(float(name) if is_number else None, {name: 1.0}))
            text = text[len(name) :]
        elif text[0] in _OPERATORS:
            tokens.append(text[0])
            text = text[1:]
        elif number:
            tokens.append(_Value(number=float(number[0])))
            text = text[number.end() :]
        elif quoted and quoted[2] in names:
            tokens.append(_Value(weights={quoted[2]: 1.0}))
            text = text[quoted.end() :]
        else:
            unknown = quoted[2] if quoted else _WORD.findall(text)[0]
            raise UnknownNameError(f"there is no condition named '{unknown}'")
    return tokens


def _starts_with_name(text: str, name: str) -> bool:
    following = text[len(name) : len(name) + 1]
    return text.startswith(name) and (not following.strip() or following in _OPERATORS)


def _refuse_ambiguous(name: str, names: Collection[str]) -> None:
    parts = [part.strip() for part in re.split(r"[+-]", name)]
    if len(parts) > 1 and all(part in names for part in parts if part):
        raise UsageError(
            f"'{name}' could be one condition or arithmetic on others; put quotes around each name"
        )


def _sum(tokens: list[str | _Value]) -> _Value:
    value = _product(tokens)
    while tokens and tokens[-1] in ("+", "-"):
        sign = 1.0 if tokens.pop() == "+" else -1.0
        other = _scaled(_product(tokens), sign)
        if value.weights is not None and other.weights is not None:
            left, right = value.weights, other.weights
            value = _Value(weights={n: left.get(n, 0) + right.get(n, 0) for n in left | right})
        elif (
            value.number is not None
            and other.number is not None
            and not (value.weights or other.weights)
        ):
            value = _Value(number=value.number + other.number)
        else:
            number = value.number if value.weights is None else other.number
            raise UnknownNameError(f"there is no condition named '{abs(number or 0):g}'")
    return value


def _product(tokens: list[str | _Value]) -> _Value:
    value = _factor(tokens)
    while tokens and tokens[-1] in ("*", "/"):
        operator, other = tokens.pop(), _factor(tokens)
        if operator == "/":
            if not other.number:
                raise UsageError("only a number other than zero can follow '/'")
            value = _scaled(value, 1 / other.number)
        elif value.weights and other.weights and None not in (value.number, other.number):
            raise UsageError(
                "either factor could be the condition; put quotes around the one that is"
            )
        elif value.number is not None and (other.weights is not None or value.weights is None):
            value = _scaled(other, value.number)
        elif other.number is not None:
            value = _scaled(value, other.number)
        else:
            raise UsageError("two conditions cannot be multiplied")
    return value


def _factor(tokens: list[str | _Value]) -> _Value:
    sign = 1.0
    while tokens and tokens[-1] in ("+", "-"):
        sign *= 1 if tokens.pop() == "+" else -1
    token = tokens.pop() if tokens else None
    if isinstance(token, _Value):
        return _scaled(token, sign)
    if token != "(":
        raise UsageError("a condition or a number is missing")
    value = _sum(tokens)
    if not tokens or tokens.pop() != ")":
        raise UsageError("a bracket is not closed")
    return _scaled(value, sign)


def _scaled(value: _Value, factor: float) -> _Value:
    return _Value(
        None if value.number is None else value.number * factor,
        None if value.weights is None else {n: w * factor for n, w in value.weights.items()},
    )
