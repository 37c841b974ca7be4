"""From a user's text to an expression, and to a function of points.

f = compile_formula("x^2 + sin(pi*y)", ["x", "y"])
f(points), f.gradient(points), f.hessian(points)
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction

import numpy as np

from fwcli.core.arrays import Array, Points, Values
from fwcli.formulas.language.expression import (
    HALF,
    Expression,
    add,
    base_of,
    call,
    derivatives,
    multiply,
    number,
    ordered,
    power,
    rounded,
    symbol,
)
from fwcli.formulas.language.parser import MAX_POWER, Tree, refusal, syntax_tree
from fwcli.formulas.language.program import Program
from fwcli.formulas.language.rewriting import log_of

_UNDEFINED = "has a part that is not a finite real number. Check its constants."


def parse(text: str, names: Sequence[str], label: str = "The formula") -> Expression:
    """The formula in the given names. `label` says in a refusal where it came from."""
    return expression_of(syntax_tree(text, names, label), text, label)


def expression_of(
    tree: Tree, text: str, label: str, defined: Mapping[str, Expression] | None = None
) -> Expression:
    """A checked tree as an expression. The text and the label are for a refusal."""
    constants: list[Expression] = []
    try:
        built = _built(tree, constants, defined or {})
    except ZeroDivisionError:
        raise refusal(label, text, _UNDEFINED) from None
    except OverflowError:
        raise refusal(label, text, f"has a power above {MAX_POWER}. Use a smaller one.") from None
    constants += [part for part in ordered([built]) if not part.names]
    if not np.isfinite(Program(constants, [])([])).all():
        raise refusal(label, text, _UNDEFINED)
    return built


def _built(
    tree: Tree, constants: list[Expression], defined: Mapping[str, Expression]
) -> Expression:
    """Also lists the constant parts, of which some may cancel from the result."""
    if isinstance(tree, str):
        return defined.get(tree) or symbol(tree)
    if isinstance(tree, Fraction):
        return number(tree)
    build = _OPERATIONS.get(tree.operation) or functools.partial(call, tree.operation)
    built = build(*(_built(argument, constants, defined) for argument in tree.arguments))
    if any(abs(base_of(factor)[1]) > MAX_POWER for factor in built.parts("product")):
        raise OverflowError
    if not built.names:
        constants.append(built)
    return built


def _power(base: Expression, exponent: Expression) -> Expression:
    if exponent.operation == "number" and abs(exponent.detail) > MAX_POWER:
        raise OverflowError
    return power(base, exponent)


def _product(*factors: Expression) -> Expression:
    """With u^a·log(u)^k as one function, which has its limit at u = 0."""
    parts = list(multiply(*factors).parts("product"))
    for at, (log, order) in enumerate(map(base_of, parts.copy())):
        if log.operation == "log" and order > 0:
            for other, factor in enumerate(parts):
                base, times = base_of(factor)
                real = factor.operation == "power" and not factor.detail
                base, exponent = factor.arguments if real else (base, number(times))
                if base is log.arguments[0] and times > 0:
                    parts[other], parts[at] = call("power", base, exponent, detail=order), number(1)
                    break
    return multiply(*parts)


def _compare(sign: str, *sides: Expression) -> Expression:
    """A number is taken as the nearest double, so that x = 0.1 meets (x >= 0.1)."""
    near = [rounded(side.detail) if side.operation == "number" else math.inf for side in sides]
    return call(sign, *(v if math.isfinite(v) else s for v, s in zip(near, sides, strict=True)))


_OPERATIONS: dict[str, Callable[..., Expression]] = {
    "sum": add,
    "product": _product,
    "negative": lambda u: -u,
    "reciprocal": lambda u: 1 / u,
    "power": _power,
    "sqrt": lambda u: u**HALF,
    "log": log_of,
    "ln": log_of,
    "log1p": lambda u: log_of(1 + u) if u.operation == "exp" else call("log1p", u),
    "log2": lambda u: call("log", u) / call("log", 2),
    "log10": lambda u: call("log", u) / call("log", 10),
    "<": functools.partial(_compare, "<"),
    "<=": functools.partial(_compare, "<="),
    "==": functools.partial(_compare, "=="),
    ">": lambda left, right: _compare("<", right, left),
    ">=": lambda left, right: _compare("<=", right, left),
    "!=": lambda left, right: _compare("==", _compare("==", left, right), number(0)),
}


def jet(expressions: Sequence[Expression], names: Sequence[str]) -> list[Expression]:
    """The expressions, then their slopes name by name, then their curvatures pair by pair."""
    slopes = [derivatives(expressions, name) for name in names]
    count, bends = len(expressions), {}
    for j, name in enumerate(names):
        found = derivatives((slope for row in slopes[: j + 1] for slope in row), name)
        for i in range(j + 1):
            bends[i, j] = bends[j, i] = found[i * count : (i + 1) * count]
    return [
        e for row in [expressions, *slopes, *map(bends.__getitem__, sorted(bends))] for e in row
    ]


class Formula:
    """A function of a batch of points. It is NaN or infinite where the formula is undefined."""

    def __init__(self, expression: Expression, names: Sequence[str]) -> None:
        self.expression, self.names = expression, names
        self._value = Program([expression], names)

    @functools.cached_property
    def _first(self) -> Program:
        return Program([self.expression, *map(self.expression.diff, self.names)], self.names)

    @functools.cached_property
    def _second(self) -> Program:
        return Program(jet([self.expression], self.names), self.names)

    def __call__(self, points: Points) -> Values:
        return self._value(points.T)[:, 0]

    def gradient(self, points: Points) -> tuple[Values, Points]:
        """The values, shape (m,), and their gradients, shape (m, dim)."""
        both = self._first(points.T)
        return both[:, 0], both[:, 1:]

    def hessian(self, points: Points) -> tuple[Values, Points, Array]:
        """As `gradient`, and the second derivatives, shape (m, dim, dim)."""
        table, dim = self._second(points.T), len(self.names)
        return table[:, 0], table[:, 1 : dim + 1], table[:, dim + 1 :].reshape(-1, dim, dim)


def compile_formula(text: str, names: Sequence[str], label: str = "The formula") -> Formula:
    """A formula as a function of points whose coordinates are `names`."""
    return Formula(parse(text, names, label), names)
