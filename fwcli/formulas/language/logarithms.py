"""Logarithms that neither overflow nor underflow, however they were typed.

The argument of each is split into c·e^L, with all that may be huge or tiny in L: exponentials,
logistic and normal tails, and sums of these. Its logarithm is then L + log c.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

from fwcli.formulas.language.expression import (
    HALF,
    ONE,
    ZERO,
    Expression,
    add,
    base_of,
    call,
    coefficient,
    multiply,
    number,
    rebuilt,
)


class Split(NamedTuple):
    factor: Expression
    exponent: Expression


def stable(expression: Expression, *, analytic: bool = False) -> Expression:
    """An equal expression whose logarithms keep their digits.

    Values and derivatives are best in the usual form, which branches on the largest term of a
    sum. Bounds need the `analytic` one, which does not branch and so rewrites fewer sums.
    """
    splitter = _Splitter(analytic)

    def changed(node: Expression) -> Expression:
        if node.operation not in ("log", "log1p"):
            return node
        argument = node.arguments[0] + (node.operation == "log1p") * 1
        if node.operation == "log1p" and argument.operation == "sum":
            # log1p keeps the digits of a small term, so only a sum that is one tail is rewritten.
            found = splitter.tail(argument)
            return node if found is None else _log(found)
        found = splitter.positive(argument)
        return node if found == (argument, ZERO) else _log(found)

    return rebuilt(expression, changed)


def _log(split: Split) -> Expression:
    return split.exponent if split.factor is ONE else split.exponent + call("log", split.factor)


def _is_positive(factor: Expression) -> bool:
    return factor.operation == "number" and factor.detail > 0


class _Splitter:
    def __init__(self, analytic: bool) -> None:
        self.analytic = analytic
        self.split = functools.cache(self._split)

    def positive(self, node: Expression) -> Split:
        """For what must be positive, so that in a difference the greater term is known."""
        pair = _difference(node)
        if pair is not None and not self.analytic and self.tail(node) is None:
            greater, less = self.split(pair[1]), self.split(pair[2])
            if greater.factor is less.factor is ONE:
                return _less(pair[0], greater.exponent, less.exponent)
        return self.split(node)

    def _split(self, node: Expression) -> Split:
        inner = node.arguments[0] if node.arguments else ZERO
        match node.operation:
            case "exp":
                return Split(ONE, inner)
            case "logistic":
                return Split(ONE, -call("softplus", -inner))
            case "normal_cdf":
                return Split(ONE, call("log_normal_cdf", inner))
            case "cosh":
                return Split(HALF, inner + call("softplus", -2 * inner))
            case "product":
                factors, exponents = zip(*map(self.split, node.arguments), strict=True)
                if any(exponent is not ZERO for exponent in exponents):
                    return Split(multiply(*factors), add(*exponents))
            case "raise":
                base = self.split(inner)
                return Split(base.factor**node.detail, node.detail * base.exponent)
            case "power" if not node.detail and node.names:
                if _is_positive((base := self.split(inner)).factor):
                    return Split(ONE, node.arguments[1] * _log(base))
            case "sum":
                return self.tail(node) or self._sum(node)
        return Split(node, ZERO)

    def tail(self, total: Expression) -> Split | None:
        """A sum that is a single tail, or the chance between two, in disguise."""
        terms = {part: times for times, part in map(coefficient, total.arguments)}
        if len(terms) != 2:
            return None
        if ONE in terms:
            scale = terms.pop(ONE)
            ((part, times),) = terms.items()
            if part.operation in ("erf", "tanh") and abs(times) == abs(scale):
                side = part.arguments[0] * (times / scale)
                chance = (
                    call("normal_cdf", side * number(2) ** HALF)
                    if part.operation == "erf"
                    else call("logistic", 2 * side)
                )
                return self.split(2 * scale * chance)
            if part.operation in ("normal_cdf", "logistic") and times == -scale:
                return self.split(scale * call(part.operation, -part.arguments[0]))
            for below, power in map(base_of, part.parts("product")):
                if power == -1 and below.operation == "sum" and times == -scale:
                    # 1 − u/(u + v) is v/(u + v).
                    rest = below - part * below
                    if len(rest.parts("sum")) < len(below.arguments):
                        return self.split(scale * rest / below)
            return None
        if (pair := _difference(total)) is None or self.analytic:
            return None
        scale, first, second = pair
        if first.operation != second.operation or first.operation not in ("normal_cdf", "logistic"):
            return None
        high, low = first.arguments[0], second.arguments[0]
        # The distribution is symmetric, so the interval is mirrored into the lower tail.
        mirrored, kept = call("<", -low, high), call("<=", high, -low)
        ends = (kept * high - mirrored * low, kept * low - mirrored * high)
        return _less(scale, *(self.split(call(first.operation, end)).exponent for end in ends))

    def _sum(self, total: Expression) -> Split:
        parts = [self.split(term) for term in total.arguments]
        exponents = list(dict.fromkeys(part.exponent for part in parts))
        if len(exponents) == 1:
            same = exponents[0] is ZERO
            return Split(total if same else add(*(part.factor for part in parts)), exponents[0])
        if not self.analytic:
            # The sum is the same whatever is taken out, so its slopes treat that as a constant.
            top = call("held", functools.reduce(functools.partial(call, "max"), exponents))
            return Split(add(*(c * call("exp", exponent - top) for c, exponent in parts)), top)
        if all(_is_positive(part.factor) for part in parts):
            logs = map(_log, parts)
            return Split(ONE, functools.reduce(lambda u, v: u + call("softplus", v - u), logs))
        return Split(total, ZERO)


def _difference(total: Expression) -> tuple[Expression, Expression, Expression] | None:
    """c, u and v, if this is c·(u − v) for a positive number c."""
    if len(total.parts("sum")) != 2:
        return None
    (less, v), (more, u) = sorted(map(coefficient, total.arguments), key=lambda term: term[0])
    return (number(more), u, v) if more == -less else None


def _less(scale: Expression, greater: Expression, less: Expression) -> Split:
    """scale·(e^greater − e^less)."""
    return Split(-scale * call("expm1", less - greater), greater)
