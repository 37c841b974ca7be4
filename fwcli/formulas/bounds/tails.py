"""A bound on a formula in one name, from some point on to infinity.

There, each part is a sum of powers of x whose coefficients lie in intervals. Coefficients are exact
fractions, so that x − max(x − 120, 0) comes out as 120 however large x is.
"""

from __future__ import annotations

import functools
import math
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np

from fwcli.formulas.bounds import intervals
from fwcli.formulas.language.expression import Expression, ordered, rounded

Range: TypeAlias = tuple[Any, Any]  # each end a Fraction, or infinite
Series: TypeAlias = dict[Fraction, Range]  # by the power of x

# An exponential is known to outgrow this power, and a logarithm to fall behind the other.
STEEP, SHALLOW = 24, Fraction(1, 16)
# A product with more terms is folded into its leading one, which keeps the work small.
MOST_TERMS = 64

_FLAT = Fraction(0)
_ANY: Range = (-math.inf, math.inf)
_NOUGHT, _ONE = (Fraction(0), Fraction(0)), (Fraction(1), Fraction(1))


def ceiling_beyond(expression: Expression, start: float, side: int) -> float:
    """A bound on the formula wherever side·x ≥ start, for a start of at least 1."""
    tail, known = _Tail(start), dict[Expression, Series]()
    with np.errstate(all="ignore"):
        for node in ordered([expression]):
            if node.operation == "symbol":
                known[node] = {Fraction(1): (Fraction(side), Fraction(side))}
            else:
                known[node] = tail.step(node, [known[inner] for inner in node.arguments])
        return float(_doubles(tail.range(known[expression]))[1])


def _endless(end: Any) -> bool:
    return isinstance(end, float)


def _plus(a: Range, b: Range) -> Range:
    low, high = (
        x if _endless(x) else y if _endless(y) else x + y for x, y in zip(a, b, strict=True)
    )
    return low, high


def _times(a: Range, b: Range) -> Range:
    def product(x: Any, y: Any) -> Any:
        if not (x and y):
            return Fraction(0)
        if _endless(x) or _endless(y):
            return math.inf if (x > 0) == (y > 0) else -math.inf
        return x * y

    ends = [product(x, y) for x in a for y in b]
    return min(ends), max(ends)


def _doubles(a: Range) -> intervals.Interval:
    low, high = (end if _endless(end) else rounded(end) for end in a)
    return (
        np.float64(low if low <= a[0] else math.nextafter(low, -math.inf)),
        np.float64(high if high >= a[1] else math.nextafter(high, math.inf)),
    )


def _exact(a: intervals.Interval) -> Range:
    low, high = map(float, a)
    return (
        Fraction(low) if math.isfinite(low) else -math.inf,
        Fraction(high) if math.isfinite(high) else math.inf,
    )


def _function(name: str, a: Range, order: int = 0) -> Range:
    return _exact(intervals.function(name, order, _doubles(a)))


def _power(a: Range, exponent: Fraction) -> Range:
    return _exact(intervals.power(_doubles(a), _doubles((exponent, exponent)), 0))


def _sum(*terms: Series) -> Series:
    total: Series = {}
    for term in terms:
        for power, size in term.items():
            total[power] = _plus(total.get(power, _NOUGHT), size)
    return {power: size for power, size in total.items() if size != _NOUGHT}


def _negative(a: Series) -> Series:
    return {power: (-high, -low) for power, (low, high) in a.items()}


class _Tail:
    def __init__(self, start: float) -> None:
        self.start = (Fraction(start), Fraction(start))

    def values_of(self, power: Fraction) -> Range:
        """Those of x^power."""
        if not power:
            return _ONE
        low, high = _power(self.start, power)
        return (low, math.inf) if power > 0 else (Fraction(0), high)

    def range(self, a: Series) -> Range:
        """By Horner's rule, in which a leading term can outweigh the others."""
        total, above = _NOUGHT, max(a, default=_FLAT)
        for power in sorted(a, reverse=True):
            total, above = _plus(_times(total, self.values_of(above - power)), a[power]), power
        by_terms = [_times(size, self.values_of(power)) for power, size in a.items() if power < 0]
        if by_terms:
            rest = self.range({power: size for power, size in a.items() if power >= 0})
            return functools.reduce(_plus, by_terms, rest)
        return _times(total, self.values_of(above))

    def leading(self, a: Series) -> tuple[Fraction, Range]:
        """As one term."""
        top = max(a, default=_FLAT)
        return top, self.range({power - top: size for power, size in a.items()})

    def product(self, a: Series, b: Series) -> Series:
        total = _sum(*({p + q: _times(a[p], b[q])} for p in a for q in b))
        return total if len(total) <= MOST_TERMS else dict([self.leading(total)])

    def step(self, node: Expression, inner: list[Series]) -> Series:
        match node.operation:
            case "number":
                return _sum({_FLAT: (Fraction(node.detail), Fraction(node.detail))})
            case "sum":
                return _sum(*inner)
            case "product":
                return functools.reduce(self.product, inner)
            case "raise":
                base = inner[0] if node.detail > 0 else self.reciprocal(inner[0])
                if len(base) == 1 and node.detail % 2 == 0:  # its sign is lost
                    base = {p: (max(a, -b, _FLAT), max(-a, b)) for p, (a, b) in base.items()}
                return functools.reduce(self.product, [base] * abs(node.detail))
            case "power":
                return self.power(inner[0], inner[1], node.detail)
            case "exp":
                return self.exp(inner[0])
            case "expm1":
                return _sum(self.exp(inner[0]), _negative({_FLAT: _ONE}))
            case "log" | "log1p":
                return self.log(_sum(inner[0], {_FLAT: _ONE} if node.operation != "log" else {}))
            case "max":
                return self.greater(*inner)
            case "min":
                return _negative(self.greater(*map(_negative, inner)))
            case "abs":
                return self.greater(inner[0], _negative(inner[0]))
            case "<" | "<=" | "==":
                low, high = self.range(_sum(inner[1], _negative(inner[0])))
                if low > 0 or high < 0:
                    return {_FLAT: _ONE} if low > 0 and node.operation != "==" else {}
                return {_FLAT: (Fraction(0), Fraction(1))}
            case "sign":
                return {_FLAT: (Fraction(-1), Fraction(1))}
        return {_FLAT: _function(node.operation, self.range(inner[0]), node.detail)}

    def greater(self, a: Series, b: Series) -> Series:
        low, high = self.range(_sum(a, _negative(b)))
        if low >= 0 or high <= 0:
            return a if low >= 0 else b
        (low, high), other = self.range(a), self.range(b)
        return {_FLAT: (max(low, other[0]), max(high, other[1]))}

    def reciprocal(self, a: Series) -> Series:
        power, size = self.leading(a)
        if size[0] <= 0 <= size[1]:
            return {_FLAT: _exact(intervals.reciprocal(_doubles(self.range(a))))}
        high, low = (Fraction(0) if _endless(end) else 1 / end for end in size)
        return {-power: (low, high)}

    def power(self, base: Series, exponent: Series, order: int) -> Series:
        (power, size), (low, high) = self.leading(base), self.range(exponent)
        if size[0] < 0:
            return {_FLAT: _ANY}
        log = self.log(base)
        plain = {power * low: _power(size, low)} if low == high else None
        plain = plain or self.exp(self.product(exponent, log))
        return functools.reduce(self.product, [log] * order, plain)

    def exp(self, a: Series) -> Series:
        """For u > 0, eᵘ ≥ uⁿ/n!."""
        power, (low, high) = self.leading(a)
        if power < SHALLOW or low <= 0 <= high:
            return {_FLAT: _function("exp", self.range(a))}
        times = math.ceil(STEEP / power)
        least = min(abs(low), abs(high)) ** times / math.factorial(times)
        if low > 0:
            return {power * times: (least, math.inf)}
        return {-power * times: (Fraction(0), 1 / least)}

    def log(self, a: Series) -> Series:
        """With s the start, 0 ≤ log(x/s) ≤ (x/s)ᵖ/p."""
        power, size = self.leading(a)
        if size[0] <= 0:
            return {_FLAT: _function("log", self.range(a))}
        growth = Fraction(0), _power(self.start, -SHALLOW)[1] / SHALLOW
        log_x = {_FLAT: _function("log", self.start), SHALLOW: growth}
        return _sum({_FLAT: _function("log", size)}, self.product({_FLAT: (power, power)}, log_x))
