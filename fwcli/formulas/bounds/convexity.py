"""Whether a formula is convex, by the rules for sums and compositions. No means not shown."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from fwcli.core.rounding import EPSILON
from fwcli.formulas.bounds.discs import discs
from fwcli.formulas.bounds.enclosure import flat
from fwcli.formulas.language.expression import (
    Expression,
    base_of,
    call,
    multiply,
    power,
    symbol,
)
from fwcli.formulas.language.formula import jet
from fwcli.formulas.language.program import Program

Ranges = Mapping[str, tuple[float, float]]

_ARGUMENT = symbol("u")


def range_of(expression: Expression, ranges: Ranges) -> tuple[float, float]:
    """An interval that holds every value, where each name keeps to its own."""
    program = Program([expression], list(ranges))
    with np.errstate(all="ignore"):
        inputs = [flat((np.float64(low), np.float64(high))) for low, high in ranges.values()]
        low, high = program.run(inputs, program.hoist([], discs), discs)[0].interval
    return float(np.fmax(low, -math.inf)), float(np.fmin(high, math.inf))


def is_convex(expression: Expression, ranges: Ranges) -> bool:
    """For a formula with no kink or jump, on the part of the ranges where it is defined."""
    return 1 in _Shapes(ranges).of(expression)


class _Shapes:
    """A shape is a set that holds 1 for convex and −1 for concave."""

    def __init__(self, ranges: Ranges) -> None:
        self.ranges = ranges

    def of(self, node: Expression) -> set[int]:
        varying = [inner for inner in node.arguments if inner.names]
        if not varying:
            return {1, -1}
        if node.operation == "sum":
            return set.intersection(*map(self.of, varying)) or self._quadratic(node)
        if node.operation == "product":
            constant = multiply(*(inner for inner in node.arguments if not inner.names))
            shape = self.of(varying[0]) if len(varying) == 1 else self._ratio(varying)
            return {a * b for a in shape for b in self._signs(constant, {})}
        return self._composed(node, varying[0]) if len(varying) == 1 else set()

    def _signs(self, expression: Expression, ranges: Ranges) -> set[int]:
        low, high = range_of(expression, ranges)
        return {sign for sign, holds in ((1, low >= 0), (-1, high <= 0)) if holds}

    def _quadratic(self, node: Expression) -> set[int]:
        count = len(node.names)
        bends = jet([node], sorted(node.names))[1 + count :]
        if any(bend.names for bend in bends):
            return set()
        hessian = Program(bends, [])([]).reshape(count, count)
        # In each name's own unit, so that a small bend is not taken for a large one's rounding.
        units = np.sqrt(np.abs(hessian.diagonal()))
        if not np.isfinite(hessian).all() or hessian[units == 0].any():
            return set()
        units[units == 0] = 1
        spectrum = np.linalg.eigvalsh(hessian / units / units[:, None])
        doubt = 4 * count * EPSILON * np.abs(spectrum).max()
        return {sign for sign in (1, -1) if (sign * spectrum >= -doubt).all()}

    def _ratio(self, factors: list[Expression]) -> set[int]:
        """u²/v is convex for an affine u and a positive, concave v."""
        bases = {times: base for base, times in map(base_of, factors)}
        if len(factors) != 2 or bases.keys() != {2, -1}:
            return set()
        positive = 1 in self._signs(bases[-1], self.ranges)
        return (
            {1} if positive and self.of(bases[2]) == {1, -1} and -1 in self.of(bases[-1]) else set()
        )

    def _composed(self, node: Expression, inner: Expression) -> set[int]:
        low, high = range_of(inner, self.ranges)
        if node.operation == "raise":
            if node.detail < 0 and low < 0 < high:  # it has a pole there
                return set()
            outer = power(_ARGUMENT, node.detail)
        else:
            arguments = (_ARGUMENT if a is inner else a for a in node.arguments)
            outer = call(node.operation, *arguments, detail=node.detail)
        root = node.operation == "power" and node.arguments[1].operation == "number"
        if root or node.operation == "log":  # neither is defined below zero
            low = max(low, 0.0)
        slope, within = outer.diff("u"), {"u": (low, high)}
        shape, trends = self.of(inner), self._signs(slope, within)
        bends = self._signs(slope.diff("u"), within)
        return {b for b in bends if shape == {1, -1} or any(b * t in shape for t in trends)}
