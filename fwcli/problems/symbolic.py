"""Checked formulas as SymPy expressions, and expressions as numerical programs.

Importing this module imports SymPy, so import it late.

SymPy does the algebra and the chain rule. The functions are declared here, with their derivatives
and nothing else: SymPy's own rewrite themselves over the complex numbers, and turn
exp(10^9*log(9)) into an integer of a billion digits.
"""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from typing import Any

import mpmath
import numpy as np
import scipy
import sympy

from fwcli.core.arrays import Array
from fwcli.problems.formula import MAX_POWER, Tree

HALF = sympy.Rational(1, 2)
# Longer exact numbers are rounded to doubles, so that nested powers cannot grow without bound.
EXACT_BITS = 1200
# mpmath's exp takes time in proportion to its argument's length, so the argument stops here.
HUGE = 1e100
# Errors in units of the last place, unlike one another so that they do not cancel.
JITTER = (1, -2, 3, -1, 2, -3, 4)

_DOUBLE: dict[str, Callable[..., Any]] = {}
_PRECISE: dict[str, Callable[..., Any]] = {}
_DECLARED: dict[str, Any] = {}


def call(name: str, *arguments: Any) -> Any:
    return _DECLARED[name](*arguments)


def _declare(
    name: str, double: Callable[..., Any], *slopes: Callable[..., Any], precise: Any = None
) -> None:
    """A function in double and in arbitrary precision, with its derivative in each argument."""
    _DOUBLE[name], _PRECISE[name] = double, precise or getattr(mpmath, name)
    members = {"fdiff": lambda self, argindex=1: slopes[argindex - 1](*self.args)}
    _DECLARED[name] = type(f"real_{name}", (sympy.Function,), members | {"operation": name})


def _step(value: Any) -> Any:
    return (1 + call("sign", value)) / 2


def _bounded_exp(value: Any) -> Any:
    return mpmath.exp(max(-HUGE, min(value, HUGE)))


_declare("exp", np.exp, lambda u: call("exp", u), precise=_bounded_exp)
_declare("log", np.log, lambda u: 1 / u)
_declare("sin", np.sin, lambda u: call("cos", u))
_declare("cos", np.cos, lambda u: -call("sin", u))
_declare("tan", np.tan, lambda u: 1 + call("tan", u) ** 2)
_declare("asin", np.arcsin, lambda u: call("power", 1 - u**2, -HALF))
_declare("acos", np.arccos, lambda u: -call("power", 1 - u**2, -HALF))
_declare("atan", np.arctan, lambda u: 1 / (1 + u**2))
_declare("sinh", np.sinh, lambda u: call("cosh", u))
_declare("cosh", np.cosh, lambda u: call("sinh", u))
_declare("tanh", np.tanh, lambda u: call("cosh", u) ** -2)
_declare("sign", np.sign, lambda u: sympy.S.Zero)
_declare("abs", np.abs, lambda u: call("sign", u), precise=abs)
_declare("max", np.maximum, lambda a, b: _step(a - b), lambda a, b: _step(b - a), precise=max)
_declare("min", np.minimum, lambda a, b: _step(b - a), lambda a, b: _step(a - b), precise=min)
_declare(
    "power",
    np.power,
    lambda base, exponent: exponent * call("power", base, exponent - 1),
    lambda base, exponent: call("power", base, exponent) * call("log", base),
)
_declare(
    "erf",
    lambda u: scipy.special.erf(u),
    lambda u: 2 * call("power", sympy.pi, -HALF) * call("exp", -(u**2)),
)
_declare(
    "normal_cdf",
    lambda u: scipy.special.ndtr(u),
    lambda u: call("power", 2 * sympy.pi, -HALF) * call("exp", -(u**2) / 2),
    precise=mpmath.ncdf,
)
_declare(
    "logistic",
    lambda u: 1 / (1 + np.exp(-u)),
    lambda u: call("logistic", u) * call("logistic", -u),
    precise=mpmath.sigmoid,
)

_OPERATIONS: dict[str, Callable[..., Any]] = {
    "sum": sympy.Add,
    "product": sympy.Mul,
    "negative": operator.neg,
    "reciprocal": lambda u: 1 / u,
    "power": lambda base, exponent: _power(base, exponent),
    "sqrt": lambda u: call("power", u, HALF),
    "ln": lambda u: call("log", u),
    "log2": lambda u: call("log", u) / call("log", 2),
    "log10": lambda u: call("log", u) / call("log", 10),
}


def symbols(names: Iterable[str]) -> list[Any]:
    return [sympy.Symbol(name) for name in names]


def expression(tree: Tree) -> Any:
    """Raises ArithmeticError, with the end of a sentence, for what cannot be computed."""
    if isinstance(tree, str):
        return sympy.Symbol(tree)
    if isinstance(tree, Fraction):
        return sympy.Rational(tree)
    build = _OPERATIONS.get(tree.operation) or _DECLARED[tree.operation]
    return _tamed(build(*map(expression, tree.arguments)))


def _power(base: Any, exponent: Any) -> Any:
    _limit(exponent)
    return base**exponent if exponent.is_Integer else call("power", base, exponent)


def _limit(exponent: Any) -> None:
    if exponent.is_Rational and abs(exponent) > MAX_POWER:
        raise ArithmeticError(f"has a power above {MAX_POWER}. Use a smaller one.")


def _tamed(built: Any) -> Any:
    """The same expression with every constant finite, real and short."""
    undefined = ArithmeticError("has a part that is not a finite real number. Check its constants.")
    if built.has(sympy.zoo, sympy.nan):
        raise undefined
    for power in built.atoms(sympy.Pow):
        _limit(power.exp)
    long = [n for n in built.atoms(sympy.Rational) if (n.p * n.q).bit_length() > EXACT_BITS]
    if not all(math.isfinite(float(number)) for number in long):
        raise undefined
    if not built.free_symbols and not np.isfinite(Program([built], [])([])).all():
        raise undefined
    return built.xreplace({number: sympy.Rational(float(number)) for number in long})


def _sum(*terms: Any) -> Any:
    return functools.reduce(operator.add, terms)


def _product(*factors: Any) -> Any:
    return functools.reduce(operator.mul, factors)


class Program:
    """Expressions as a list of operations, each distinct subexpression computed once."""

    def __init__(self, expressions: Sequence[Any], variables: Sequence[Any]) -> None:
        self.size = len(expressions)
        self._slots = {variable: slot for slot, variable in enumerate(variables)}
        self._double: list[tuple[Callable[..., Any], list[int]]] = []
        self._precise: list[tuple[Callable[..., Any], list[int]]] = []
        self._outputs = [self._slot(sympy.sympify(e, strict=True)) for e in expressions]

    @functools.cached_property
    def _jittered(self) -> list[tuple[Callable[..., Any], list[int]]]:
        def jittered(function: Callable[..., Any], factor: float) -> Callable[..., Any]:
            return lambda *arguments: function(*arguments) * factor

        factors = (1 + units * np.finfo(float).eps for units in itertools.cycle(JITTER))
        return [(jittered(f, next(factors)) if slots else f, slots) for f, slots in self._double]

    def __call__(self, inputs: Iterable[Any], jitter: bool = False) -> Array:
        """For one array per variable, broadcast together, the expressions along a last axis.

        With `jitter`, every operation is off in its last bits, which shows what rounding does.
        """
        arrays = [np.asarray(values, dtype=float) for values in inputs]
        shape = np.broadcast_shapes(*(values.shape for values in arrays)) or (1,)
        table = np.empty((*shape, len(self._outputs)))
        steps = self._jittered if jitter else self._double
        with np.errstate(all="ignore"):
            for column, values in enumerate(self._run(steps, arrays)):
                table[..., column] = values
        return table

    def precisely(self, inputs: Iterable[Any]) -> list[Any] | None:
        """The expressions at one point in mpmath's working precision; None if undefined."""
        try:
            values = self._run(self._precise, [mpmath.mpf(value) for value in inputs])
        except (ArithmeticError, TypeError, ValueError):
            return None
        defined = all(isinstance(v, mpmath.mpf) and mpmath.isfinite(v) for v in values)
        return values if defined else None

    def _run(self, steps: list[tuple[Callable[..., Any], list[int]]], slots: list[Any]) -> Any:
        for function, arguments in steps:
            slots.append(function(*[slots[argument] for argument in arguments]))
        return [slots[output] for output in self._outputs]

    def _slot(self, node: Any) -> int:
        if node not in self._slots:
            arguments = [self._slot(argument) for argument in node.args]
            double, precise = self._functions(node)
            self._double.append((double, arguments))
            self._precise.append((precise, arguments))
            self._slots[node] = len(self._slots)
        return self._slots[node]

    @staticmethod
    def _functions(node: Any) -> tuple[Callable[..., Any], Callable[..., Any]]:
        if node.is_Atom:
            value = np.float64(float(node))
            if node.is_Rational:
                return (lambda: value), (lambda: mpmath.mpf(node.p) / node.q)
            return (lambda: value), (lambda: mpmath.mpf(node.evalf(mpmath.mp.dps)))
        if node.is_Function:
            return _DOUBLE[node.operation], _PRECISE[node.operation]
        function = _sum if node.is_Add else _product if node.is_Mul else operator.pow
        return function, function
