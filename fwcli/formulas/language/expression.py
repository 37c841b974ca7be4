"""Formulas as graphs in which equal parts are one object, and their derivatives.

Like terms and like factors are collected in exact fractions, and nothing is ever multiplied out,
so a derivative is only a few times the size of its formula.
"""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable, Iterable, Mapping
from fractions import Fraction
from typing import Any, TypeAlias

from fwcli.core import clock

# Longer exact numbers are rounded to doubles, so that nested powers cannot grow without bound.
EXACT_BITS = 1200
# A longer product is nested in halves, which its derivatives then share.
MOST_FACTORS = 8
COMPARISONS = ("<", "<=", "==")

Operand: TypeAlias = "Expression | Fraction | float"


class Expression:
    """An operation on arguments. Make them with the functions below, or with + − * / **.

    `detail` is a number's value, a symbol's name, the exponent of `raise`, the order of
    `polygamma`, the k in `power`, which is base^exponent · log(base)^k, or for `incomplete` the
    function's name and the arguments in which it is differentiated.
    """

    __slots__ = ("__weakref__", "arguments", "detail", "names", "operation")
    operation: str
    arguments: tuple[Expression, ...]
    detail: Any
    names: frozenset[str]

    def __reduce__(self) -> tuple[Any, ...]:
        return _node, (self.operation, self.arguments, self.detail)

    def __add__(self, other: Operand) -> Expression:
        return add(self, other)

    def __sub__(self, other: Operand) -> Expression:
        return add(self, multiply(-1, other))

    def __rsub__(self, other: Operand) -> Expression:
        return add(other, -self)

    def __neg__(self) -> Expression:
        return multiply(-1, self)

    def __mul__(self, other: Operand) -> Expression:
        return multiply(self, other)

    def __truediv__(self, other: Operand) -> Expression:
        return multiply(self, power(other, -1))

    def __rtruediv__(self, other: Operand) -> Expression:
        return multiply(other, power(self, -1))

    def __pow__(self, other: Operand) -> Expression:
        return power(self, other)

    __radd__, __rmul__ = __add__, __mul__

    def diff(self, name: str) -> Expression:
        return derivatives([self], name)[0]

    def parts(self, operation: str) -> tuple[Expression, ...]:
        """The terms of a "sum" or the factors of a "product"; anything else is its only one."""
        return self.arguments if self.operation == operation else (self,)


_MADE: weakref.WeakValueDictionary[Any, Expression] = weakref.WeakValueDictionary()


def _node(operation: str, arguments: tuple[Expression, ...], detail: Any = 0) -> Expression:
    if (node := _MADE.get(key := (operation, arguments, detail))) is None:
        node = Expression()
        node.operation, node.arguments, node.detail = key
        own = [detail] if operation == "symbol" else []
        node.names = frozenset(own).union(*(argument.names for argument in arguments))
        _MADE[key] = node
    return node


def rounded(value: Fraction) -> float:
    try:
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf


def _short(value: Any) -> Any:
    if value.numerator.bit_length() + value.denominator.bit_length() > EXACT_BITS:
        near = rounded(value)
        return Fraction(near) if math.isfinite(near) else (1 if near > 0 else -1) << 1100
    return value.numerator if value.denominator == 1 else value  # integers are far quicker


def number(value: Operand) -> Expression:
    if isinstance(value, Expression):
        return value
    return _node("number", (), _short(value if isinstance(value, int) else Fraction(value)))


def symbol(name: str) -> Expression:
    return _node("symbol", (), name)


ZERO, ONE, HALF = number(0), number(1), number(0.5)


def call(function: str, *arguments: Operand, detail: Any = 0) -> Expression:
    return _node(function, tuple(map(number, arguments)), detail)


def coefficient(term: Expression) -> tuple[Any, Expression]:
    """A term as a number times the rest."""
    first, *others = term.parts("product")
    if first.operation != "number":
        return 1, term
    return first.detail, _joined("product", others, ONE)


def _joined(operation: str, parts: list[Expression], empty: Expression) -> Expression:
    return _node(operation, tuple(parts)) if len(parts) > 1 else parts[0] if parts else empty


def add(*terms: Operand) -> Expression:
    counts: dict[Expression, Any] = {}
    for term in terms:
        for times, rest in map(coefficient, number(term).parts("sum")):
            opened = rest.operation == "sum" and abs(times) == 1
            for inner, part in map(coefficient, rest.arguments) if opened else [(1, rest)]:
                counts[part] = counts.get(part, 0) + times * inner
    kept = [part if n == 1 else multiply(n, part) for part, n in counts.items() if n]
    return _joined("sum", kept, ZERO)


def multiply(*factors: Operand) -> Expression:
    scale: Any = 1
    powers: dict[Expression, int] = {}
    for index, factor in enumerate(map(number, factors)):
        parts = factor.parts("product")
        crowded = len(powers) + len(parts) + len(factors) - index - 1 > MOST_FACTORS
        for part in (factor,) if crowded else parts:
            if part.operation == "number":
                scale = _short(scale * part.detail)
            else:
                base, times = base_of(part)
                powers[base] = powers.get(base, 0) + times
    if not scale:
        return ZERO
    kept = [
        base if times == 1 else _node("raise", (base,), times)
        for base, times in powers.items()
        if times
    ]
    return _joined("product", [number(scale)] * (scale != 1) + _halved(kept), ONE)


def base_of(factor: Expression) -> tuple[Expression, int]:
    """A factor as a base and a whole exponent."""
    return (factor.arguments[0], factor.detail) if factor.operation == "raise" else (factor, 1)


def _halved(factors: list[Expression]) -> list[Expression]:
    if len(factors) <= MOST_FACTORS:
        return factors
    middle = len(factors) // 2
    return [_node("product", tuple(_halved(half))) for half in (factors[:middle], factors[middle:])]


def power(base: Operand, exponent: Operand) -> Expression:
    """Raises ZeroDivisionError for a negative whole power of the number 0."""
    base, exponent = number(base), number(exponent)
    if exponent.operation != "number" or exponent.detail.denominator != 1:
        return call("power", base, exponent)
    times = exponent.detail
    if base.operation == "number":
        return number(Fraction(base.detail) ** times)
    if base.operation == "product":
        return multiply(*(power(factor, times) for factor in base.arguments))
    base, inner = base_of(base)
    return multiply(_node("raise", (base,), inner * times))


def ordered(
    expressions: Iterable[Expression], wanted: Callable[[Expression], bool] = lambda _: True
) -> list[Expression]:
    """The distinct parts, each after its arguments, without looking inside unwanted ones."""
    done: dict[Expression, None] = {}
    stack = [(expression, False) for expression in expressions][::-1]
    while stack:
        node, opened = stack.pop()
        if opened:
            done[node] = None
        elif node not in done and wanted(node):
            stack += [(node, True), *((inner, False) for inner in reversed(node.arguments))]
    return list(done)


def rebuilt(expression: Expression, change: Callable[[Expression], Expression]) -> Expression:
    """The expression with each part changed, innermost first."""
    new: dict[Expression, Expression] = {}
    for node in ordered([expression]):
        inner = tuple(new[argument] for argument in node.arguments)
        if inner == node.arguments:
            made = node
        elif node.operation in ("sum", "product"):
            made = add(*inner) if node.operation == "sum" else multiply(*inner)
        elif node.operation == "raise" and inner[0].names:
            made = power(inner[0], node.detail)
        else:
            made = _node(node.operation, inner, node.detail)
        new[node] = change(made)
    return new[expression]


def substituted(expression: Expression, values: Mapping[str, Expression]) -> Expression:
    """The expression with others in place of some of its names."""
    places = {symbol(name): value for name, value in values.items()}
    return rebuilt(expression, lambda node: places.get(node, node))


def derivatives(expressions: Iterable[Expression], name: str) -> list[Expression]:
    """Each expression's derivative in one name. A jump counts as flat."""
    expressions, slopes = list(expressions), dict[Expression, Expression]()
    for node in ordered(expressions, lambda node: name in node.names):
        clock.check()
        inner = [(at, slopes[a]) for at, a in enumerate(node.arguments) if a in slopes]
        if node.operation == "symbol":
            slopes[node] = ONE
        elif node.operation == "sum":
            slopes[node] = add(*(slope for _, slope in inner))
        elif node.operation == "product":
            parts = node.arguments
            slopes[node] = add(*(multiply(*parts[:at], s, *parts[at + 1 :]) for at, s in inner))
        else:
            slopes[node] = add(*(_partial(node, at) * slope for at, slope in inner))
    return [slopes.get(expression, ZERO) for expression in expressions]


_SLOPES: dict[str, Callable[[Expression], Expression]] = {
    "exp": lambda u: call("exp", u),
    "expm1": lambda u: call("exp", u),
    "log": lambda u: 1 / u,
    "log1p": lambda u: 1 / (1 + u),
    "sin": lambda u: call("cos", u),
    "cos": lambda u: -call("sin", u),
    "tan": lambda u: 1 + call("tan", u) ** 2,
    "asin": lambda u: ((1 - u) * (1 + u)) ** -HALF,
    "acos": lambda u: -(((1 - u) * (1 + u)) ** -HALF),
    "atan": lambda u: 1 / (1 + u**2),
    "asinh": lambda u: (1 + u**2) ** -HALF,
    "sinh": lambda u: call("cosh", u),
    "cosh": lambda u: call("sinh", u),
    "tanh": lambda u: call("cosh", u) ** -2,
    "erf": lambda u: 2 * call("acos", -1) ** -HALF * call("exp", -(u**2)),
    "normal_cdf": lambda u: (2 * call("acos", -1)) ** -HALF * call("exp", -(u**2) / 2),
    "log_normal_cdf": lambda u: call("inverse_mills", u),
    "inverse_mills": lambda u: -call("inverse_mills", u) * (u + call("inverse_mills", u)),
    "logistic": lambda u: call("logistic", u) * call("logistic", -u),
    "softplus": lambda u: call("logistic", u),
    "lgamma": lambda u: call("polygamma", u),
    "abs": lambda u: call("sign", u),
}


def _partial(node: Expression, at: int) -> Expression:
    """A function's derivative in one of its arguments."""
    own, other, order = node.arguments[at], node.arguments[at - 1], node.detail
    match node.operation:
        case "raise":
            return order * own ** (order - 1)
        case "polygamma":
            return call("polygamma", own, detail=order + 1)
        case "power" if at == 1:
            return call("power", other, own, detail=order + 1)
        case "power":
            lower = [call("power", own, other - 1, detail=k) for k in (order, max(order - 1, 0))]
            return other * lower[0] + order * lower[1]
        case "max":
            return (1 + call("sign", own - other)) / 2
        case "min":
            return (1 - call("sign", own - other)) / 2
        case "incomplete":
            axes = tuple(sorted((*order[1], at)))
            return call("incomplete", *node.arguments, detail=(order[0], axes))
        case "held" | "sign" | "<" | "<=" | "==":
            return ZERO
    return _SLOPES[node.operation](own)
