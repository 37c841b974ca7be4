"""Formulas multiplied out exactly, where they are polynomials."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import TypeAlias

from fwcli.formulas.language.parser import MAX_POWER, Tree

Powers: TypeAlias = tuple[int, ...]
Polynomial: TypeAlias = dict[Powers, Fraction]

# Larger polynomials, or longer coefficients, are cheaper to treat as general formulas.
MOST_TERMS = 1024
MOST_BITS = 1000


class _Unsuitable(Exception):
    pass


def polynomial(tree: Tree, names: Sequence[str]) -> Polynomial | None:
    """The formula multiplied out; None unless it is a polynomial of moderate size."""
    try:
        return _expand(tree, names)
    except _Unsuitable:
        return None


def slopes_of(mean: Polynomial, values: Sequence[float]) -> list[Polynomial] | None:
    """The derivatives in its last variables, at these values; None if they are too large."""
    count, at = len(values), list(map(Fraction, values))

    def term(powers: Powers, value: Fraction, index: int) -> tuple[Powers, Fraction]:
        own = powers[-count:]
        rest = (x ** (n - (k == index)) for k, (x, n) in enumerate(zip(at, own, strict=True)))
        return powers[:-count], math.prod(rest, start=value * own[index])

    try:
        return [
            _collect(term(*pair, index) for pair in mean.items() if pair[0][index - count])
            for index in range(count)
        ]
    except _Unsuitable:
        return None


def _expand(tree: Tree, names: Sequence[str]) -> Polynomial:
    constant = (0,) * len(names)
    if isinstance(tree, Fraction):
        return _collect([(constant, tree)])
    if isinstance(tree, str):
        return {tuple(int(name == tree) for name in names): Fraction(1)}
    parts = [_expand(argument, names) for argument in tree.arguments]
    number = parts[-1].get(constant, Fraction(0)) if parts[-1].keys() <= {constant} else None
    match tree.operation:
        case "sum":
            return _collect(term for part in parts for term in part.items())
        case "product":
            return functools.reduce(_times, parts)
        case "negative":
            return {powers: -value for powers, value in parts[0].items()}
        case "reciprocal" if number:
            return {constant: 1 / number}
        case "power" if number is not None and number.denominator == 1 and abs(number) <= MAX_POWER:
            if number < 0:
                if parts[0].keys() != {constant}:
                    raise _Unsuitable
                parts[0] = {constant: 1 / parts[0][constant]}
            return functools.reduce(_times, parts[:1] * abs(int(number)), {constant: Fraction(1)})
    raise _Unsuitable


def _times(left: Polynomial, right: Polynomial) -> Polynomial:
    return _collect(
        (tuple(map(sum, zip(a, b, strict=True))), product_of((u, v)))
        for (a, u), (b, v) in itertools.product(left.items(), right.items())
    )


def _collect(terms: Iterable[tuple[Powers, Fraction]]) -> Polynomial:
    total: Polynomial = {}
    for powers, value in terms:
        total[powers] = value = total[powers] + value if powers in total else value
        large = len(total) > MOST_TERMS or math.prod(n + 1 for n in powers) > MOST_TERMS
        bits = max(value.numerator.bit_length(), value.denominator.bit_length())
        if large or max(powers, default=0) > MAX_POWER or bits > MOST_BITS:
            raise _Unsuitable
    return {powers: value for powers, value in total.items() if value}


def product_of(factors: Sequence[Fraction]) -> Fraction:
    """Fractions are slow, and most factors here are 1."""
    others = [factor for factor in factors if factor != 1]
    return functools.reduce(operator.mul, others) if others else factors[0]
