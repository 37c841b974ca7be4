"""Interval arithmetic on real cells. It needs no smoothness.

An interval holds the exact value, and the one computed in doubles, wherever they are defined.
Ends are rounded outwards but never across zero, so √(x²) and 1/x on [0, 1] keep their sign.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from fwcli.core.arrays import Array
from fwcli.core.rounding import EPSILON
from fwcli.formulas.language.doubles import LARGEST, doubles

Interval: TypeAlias = tuple[Any, Any]

# More than any underflow loses, and so far above it that arithmetic stays quick.
TINY = 1e-280
# NumPy's elementary functions are good to 4 units of the last place, and SciPy's special ones to
# about 10 away from their zeros and tails. These allow for that at both an end and a point.
ELEMENTARY, SPECIAL = 8 * EPSILON, 64 * EPSILON
# Γ is least here, and its logarithm is just above the second number.
GAMMA_TURN, GAMMA_FLOOR = 1.4616321449683623, -0.12148629053586

DOMAINS = {"log": (0, math.inf), "log1p": (-1, math.inf), "asin": (-1, 1), "acos": (-1, 1)}
DOMAINS |= dict.fromkeys(("lgamma", "polygamma"), (0, math.inf))
# The positive functions, which may underflow, with their upper limits.
_CAPS = {"logistic": 1.0, "normal_cdf": 1.0, "exp": math.inf, "softplus": math.inf}


def outward(low: Array, high: Array, share: Any = 2 * EPSILON) -> Interval:
    """Widened by a share of each end. An end that is NaN becomes infinite."""
    low, high = np.minimum(low, LARGEST), np.maximum(high, -LARGEST)
    return np.fmax(low - np.abs(low) * share, -np.inf), np.fmin(high + np.abs(high) * share, np.inf)


def size(interval: Interval) -> Array:
    return np.asarray(np.maximum(-interval[0], interval[1]))


def add(a: Interval, b: Interval) -> Interval:
    return outward(a[0] + b[0], a[1] + b[1])


def multiply(a: Interval, b: Interval) -> Interval:
    """With 0·∞ = 0, as for a factor that switches the other off."""
    ends = [x * y for x in a for y in b]
    if np.isnan(sum(np.abs(end).sum() for end in ends)):
        ends = [np.where(np.isnan(end), 0.0, end) for end in ends]
    low, high = outward(
        np.minimum(np.minimum(ends[0], ends[1]), np.minimum(ends[2], ends[3])),
        np.maximum(np.maximum(ends[0], ends[1]), np.maximum(ends[2], ends[3])),
    )
    if min(np.abs(low).min(), np.abs(high).min()) > TINY:
        return low, high
    negative = ((a[0] < 0) & (b[1] > 0)) | ((a[1] > 0) & (b[0] < 0))
    positive = ((a[1] > 0) & (b[1] > 0)) | ((a[0] < 0) & (b[0] < 0))
    return low - TINY * negative, high + TINY * positive


def absolute(a: Interval) -> Interval:
    return np.maximum(np.maximum(a[0], -a[1]), 0), size(a)


def square(a: Interval) -> Interval:
    least, most = absolute(a)
    low, high = outward(least * least, most * most)
    return np.maximum(low - TINY, 0), high + TINY * (most > 0)


def reciprocal(a: Interval) -> Interval:
    low = np.where((a[0] < 0) & (a[1] >= 0), -np.inf, 1 / a[1])
    high = np.where((a[0] <= 0) & (a[1] > 0), np.inf, 1 / a[0])
    zero = (a[0] == 0) & (a[1] == 0)
    return outward(np.where(zero, -np.inf, low), np.where(zero, np.inf, high), ELEMENTARY)


def error(name: str, order: int, argument: Array, value: Array) -> Array:
    """A bound on a function's rounding error, given the sizes of its argument and value."""
    match name:
        case "normal_cdf" | "log_normal_cdf":  # its tail is an exponential of the rounded square
            return (SPECIAL + 4 * EPSILON * np.minimum(argument, 40) ** 2) * value
        case "lgamma" | "polygamma" if not order:  # near their zeros the error is absolute
            return SPECIAL * (value + 1)
        case "erf" | "polygamma":
            return SPECIAL * value
    return ELEMENTARY * value


def function(name: str, order: int, a: Interval) -> Interval:
    """Of any function of one argument that has no rule above."""
    first, last = DOMAINS.get(name, (-math.inf, math.inf))
    ends = (np.clip(a[0], first, last), np.clip(a[1], first, last)) if name in DOMAINS else a
    ends = absolute(a) if name == "cosh" else ends
    values = [doubles(name, order)(end) for end in ends]
    if name == "polygamma":  # at its pole, from the right
        values = [
            np.where(e > 0, v, (-1) ** (order + 1) * np.inf)
            for e, v in zip(ends, values, strict=True)
        ]
    low, high = np.minimum(*values), np.maximum(*values)
    if name in _TURNS:
        low, high = _TURNS[name](ends, low, high)
    low, high = np.minimum(low, LARGEST), np.maximum(high, -LARGEST)
    low = np.fmax(low - error(name, order, np.abs(ends[0]), np.abs(low)), -np.inf)
    high = np.fmin(high + error(name, order, np.abs(ends[1]), np.abs(high)), np.inf)
    if name in _CAPS:
        return np.maximum(low - TINY, 0), np.minimum(high + TINY, _CAPS[name])
    if name in ("sin", "cos", "tanh", "erf"):
        return np.maximum(low, -1), np.minimum(high, 1)
    return (low - TINY, high + TINY) if name in ("polygamma", "log_normal_cdf") else (low, high)


def _meets(a: Interval, phase: float, period: float) -> Array:
    """Whether the interval may hold phase + k·period for a whole k."""
    low, high = (a[0] - phase) / period, (a[1] - phase) / period
    doubt = ELEMENTARY * (1 + size((low, high)))
    return np.asarray(~(np.floor(high + doubt) < low - doubt))


def _wave(crest: float) -> Callable[[Interval, Array, Array], Interval]:
    return lambda a, low, high: (
        np.where(_meets(a, crest + math.pi, math.tau), -1.0, low),
        np.where(_meets(a, crest, math.tau), 1.0, high),
    )


def _poles(a: Interval, low: Array, high: Array) -> Interval:
    pole = _meets(a, math.pi / 2, math.pi)
    return np.where(pole, -np.inf, low), np.where(pole, np.inf, high)


# For functions that are not monotone: their range, given that of the two ends.
_TURNS: dict[str, Callable[[Interval, Array, Array], Interval]] = {
    "sin": _wave(math.pi / 2),
    "cos": _wave(0.0),
    "tan": _poles,
    "lgamma": lambda a, low, high: (
        np.where((a[0] <= GAMMA_TURN) & (a[1] >= GAMMA_TURN), GAMMA_FLOOR, low),
        high,
    ),
}


def power(base: Interval, exponent: Interval, order: int) -> Interval:
    """base^exponent · log(base)^order."""
    whole = (base[0] < 0) & (np.ceil(exponent[0]) <= exponent[1])  # a negative base has a power
    logs = function(
        "log", 0, tuple(np.where(whole, *ends) for ends in zip(absolute(base), base, strict=True))
    )
    low, high = function("exp", 0, multiply(exponent, logs))
    found = np.where(whole, -high, low), high
    for _ in range(order):
        found = multiply(found, logs)
    if not order:
        return found
    # With t = −log(base), the size t^k·e^(−pt) falls from t = k/p on, so it is least at base 0.
    depth = -logs[1]
    falling = (exponent[0] > 0) & (depth * exponent[0] > order * (1 + ELEMENTARY))
    most = np.where(falling, depth**order * (1 + order * ELEMENTARY) * high + TINY, np.inf)
    return np.fmax(found[0], -most), np.fmin(found[1], most)
