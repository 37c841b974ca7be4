"""The operations of a program, on arrays of doubles."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import scipy

from fwcli.core.arrays import Array
from fwcli.core.rounding import EPSILON
from fwcli.formulas.language.expression import rounded
from fwcli.formulas.language.incomplete import incomplete

# Given a step's operation and detail, the function that carries it out.
Arithmetic: TypeAlias = Callable[[str, Any], Callable[..., Any]]

LARGEST = float(np.finfo(float).max)
# Errors in units of the last place, unlike one another so that they do not cancel.
JITTER = (1, -2, 3, -1, 2, -3, 4)
# A logarithm and so many exponentials cost less than as many powers.
MANY_EXPONENTS = 8


def _gate(switch: Array, value: Array) -> Array:
    """switch·value, and 0 where the switch is 0 whatever the value."""
    product = switch * value
    # Only 0 times an infinity or a NaN needs mending, and leaves a NaN.
    if (switch.size < product.size and switch.all()) or not np.isnan(product.max(initial=0)):
        return product
    return np.where(switch == 0, 0.0, product)


def _compare(test: np.ufunc, left: Array, right: Array) -> Array:
    answers = test(left, right).astype(float)
    if np.isnan(np.max(left, initial=0)) or np.isnan(np.max(right, initial=0)):
        return np.where(np.isnan(left) | np.isnan(right), np.nan, answers)
    return np.asarray(answers)


def _power(base: Array, exponent: Array) -> Array:
    """By exp where each base meets many exponents, which is several times quicker than pow."""
    if (
        np.broadcast(base, exponent).size >= MANY_EXPONENTS * np.size(base) > 0
        and np.size(base) > 1
    ):
        logs = np.log(base)
        if np.isfinite(logs.sum()) and np.isfinite(np.sum(exponent)):
            return np.asarray(np.exp(exponent * logs))
    return np.asarray(np.power(base, exponent))


def _power_log(base: Array, exponent: Array, order: int) -> Array:
    values = _power(base, exponent) * np.log(base) ** order
    return np.where((base == 0) & (exponent > 0), 0.0, values)


def _raise(base: Array, times: int) -> Array:
    """By repeated squaring, which is many times quicker than pow."""
    if times < 0:
        return _raise(1 / base, -times)
    if times == 1:
        return base
    square = np.square(_raise(base, times // 2))
    return square * base if times % 2 else square


def _positive(values: Array) -> Array:
    return values if np.min(values, initial=0) >= 0 else np.where(values < 0, np.nan, values)


def _polygamma(values: Array, order: int) -> Array:
    if order == 0:
        return np.asarray(scipy.special.digamma(_positive(values)))
    scale = (-1) ** (order + 1) * scipy.special.factorial(order)
    return np.asarray(scale * scipy.special.zeta(order + 1, _positive(values)))


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "gate": _gate,
    "power": _power,
    "<": functools.partial(_compare, np.less),
    "<=": functools.partial(_compare, np.less_equal),
    "==": functools.partial(_compare, np.equal),
    "max": np.maximum,
    "min": np.minimum,
    "erf": lambda u: scipy.special.erf(u),
    "normal_cdf": lambda u: scipy.special.ndtr(u),
    "log_normal_cdf": lambda u: scipy.special.log_ndtr(u),
    "inverse_mills": lambda u: np.sqrt(2 / np.pi) / scipy.special.erfcx(-u / np.sqrt(2)),
    "held": lambda u: np.clip(u, -LARGEST, LARGEST),  # finite, so that it can be taken out of −∞
    "logistic": lambda u: 1 / (1 + np.exp(-u)),
    "softplus": lambda u: np.maximum(u, 0) + np.log1p(np.exp(-np.abs(u))),
    "exp_slope": lambda u, v: np.exp(np.maximum(u, v)) * scipy.special.exprel(-np.abs(u - v)),
    "lgamma": lambda u: scipy.special.gammaln(_positive(u)),
}


def doubles(operation: str, detail: Any) -> Callable[..., Any]:
    match operation:
        case "number":
            return functools.partial(np.float64, rounded(detail))
        case "raise":
            quick = {2: np.square, -1: np.reciprocal}
            return quick.get(detail) or functools.partial(_raise, times=detail)
        case "power" if detail:
            return functools.partial(_power_log, order=detail)
        case "polygamma":
            return functools.partial(_polygamma, order=detail)
        case "incomplete":
            return functools.partial(incomplete, *detail)
    return _FUNCTIONS.get(operation) or getattr(np, operation)


def jittered() -> Arithmetic:
    """Doubles in which every operation is off in its last bits, to show what rounding does."""
    factors = (1 + units * EPSILON for units in itertools.cycle(JITTER))

    def arithmetic(operation: str, detail: Any) -> Callable[..., Any]:
        function, factor = doubles(operation, detail), next(factors)
        return function if operation == "number" else lambda *values: function(*values) * factor

    return arithmetic
