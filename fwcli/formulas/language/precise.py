"""Programs in many digits, for points at which a formula is 0/0, cancels or overflows."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable
from typing import Any

import mpmath
import numpy as np

from fwcli.core.arrays import Array, Values
from fwcli.formulas.language.program import Program

# mpmath's time grows with the length of an argument, so those of these functions stop here.
HUGE = 1e100
_GROWING = ("exp", "expm1", "sinh", "cosh", "tanh", "logistic", "erf", "normal_cdf")
# A limit is sought at two distances, with so many digits, and must agree to the tolerance.
# The last pair is for a point that rounding has put just outside the formula's domain.
APPROACHES = (
    ("1e-20", "1e-40", 200, 1e-12),
    ("1e-300", "1e-600", 2000, 1e-12),
    ("1e-13", "1e-14", 60, 1e-5),
)


def _power(base: Any, exponent: Any, order: int) -> Any:
    if base == 0 and exponent > 0:
        return base
    value = mpmath.power(base, max(-HUGE, min(exponent, HUGE)))
    return value * mpmath.log(base) ** order if order else value


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "gate": operator.mul,
    "negative": operator.neg,
    "<": lambda left, right: mpmath.mpf(left < right),
    "<=": lambda left, right: mpmath.mpf(left <= right),
    "==": lambda left, right: mpmath.mpf(left == right),
    "abs": abs,
    "max": max,
    "min": min,
    "normal_cdf": mpmath.ncdf,
    "logistic": mpmath.sigmoid,
    "softplus": lambda u: max(u, 0) + mpmath.log1p(mpmath.exp(-min(abs(u), HUGE))),
    "lgamma": lambda u: mpmath.loggamma(u) if u else mpmath.inf,
}


def many_digits(operation: str, detail: Any) -> Callable[..., Any]:
    """The arithmetic of mpmath at its working precision, with NaN for what is not a real number."""
    detailed: dict[str, Callable[..., Any]] = {
        "number": lambda: mpmath.mpf(detail.numerator) / detail.denominator,
        "raise": lambda base: base**detail,
        "power": lambda base, exponent: _power(base, exponent, detail),
        "polygamma": lambda u: mpmath.psi(detail, u) if u > 0 else mpmath.nan,
    }
    function = detailed.get(operation) or _FUNCTIONS.get(operation) or getattr(mpmath, operation)

    def real(*values: Any) -> Any:
        if operation == "gate" and values[0] == 0:
            return values[0]
        if any(map(mpmath.isnan, values)):
            return mpmath.nan
        if operation in _GROWING:
            values = (max(-HUGE, min(values[0], HUGE)),)
        try:
            value = function(*values)
        except (ArithmeticError, ValueError):
            return mpmath.nan
        return value if isinstance(value, mpmath.mpf) else mpmath.nan

    return real


def precisely(program: Program, point: Iterable[Any], columns: Iterable[Any] = ()) -> Array | None:
    """The expressions at one point, in mpmath's working precision; None unless all are finite."""
    hoisted = program.hoist(map(mpmath.mpf, columns), many_digits)
    values = program.run(map(mpmath.mpf, point), hoisted, many_digits)
    return np.array(values, object) if all(map(mpmath.isfinite, values)) else None


def limit(program: Program, point: Values, way: Values, columns: Values) -> Array | None:
    """The expressions at the point, or their limit from along the way; None if there is none."""
    if (value := precisely(program, point, columns)) is not None:
        return value
    start, way = (np.array(list(map(mpmath.mpf, x))) for x in (point, way))

    def at(share: str) -> Array | None:
        return precisely(program, start + way * mpmath.mpf(share), columns)

    inland = [np.abs(value) for value in map(at, ("0.01", "0.3", "0.9")) if value is not None]
    for far, near, digits, tolerance in APPROACHES:
        with mpmath.workdps(digits):
            first, second = at(far), at(near)
        if first is not None and second is not None:
            size = np.max([np.abs(second), *inland], axis=0)
            if (np.abs(first - second) <= tolerance * size).all():
                return np.where(np.abs(second) > tolerance * size, second, 0 * second)
    return None
