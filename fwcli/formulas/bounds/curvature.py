"""For each function f, a bound on |f(c + z) − f(c) − f′(c)·z| / r² over the disc |z| ≤ r.

The centre c is real. Most rules are half the greatest |f″| on the disc. A bound is
infinite unless f is analytic on the disc.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from fwcli.core.arrays import Array
from fwcli.core.rounding import EPSILON
from fwcli.formulas.language.doubles import doubles


def _room(distance: Array, r: Array) -> Array:
    """How far the disc keeps from a singularity at this distance from its centre."""
    return np.maximum(distance * (1 - 4 * EPSILON) - r, 0)


def _exp(c: Array, r: Array) -> Array:
    """e^r − 1 − r ≤ e^r·min(r²/(2 + r), 1)."""
    return np.exp(c + r + EPSILON * np.abs(c)) / np.maximum(2 + r, r * r)


def _log(c: Array, r: Array) -> Array:
    """With t = r/c, the series Σ t^k/k from k = 2 is at most t²·(1/2 + t/(3 − 3t))."""
    return (1 / 2 + r / (3 * _room(c, r))) / c / c


def _logistic(c: Array, r: Array, power: int = 3) -> Array:
    """|f′| = |w|/|1 + w|² and |f″| ≤ 2|w|/|1 + w|³, where w is the smaller of e^(±z)."""
    most = np.exp(-_room(np.abs(c), r))
    turned = np.where(r <= math.pi / 2, 1, np.sin(np.minimum(r, math.pi)) - 4 * EPSILON)
    return most / np.maximum(np.maximum(1 - most - 4 * EPSILON, turned), 0) ** power


def _normal(c: Array, r: Array) -> Array:
    """|f″| = |z|·exp(−Re z²/2)/√(2π)."""
    density = np.exp((r * r - _room(np.abs(c), r) ** 2) / 2) / math.sqrt(math.tau)
    return (np.abs(c) + r) * density / 2


def _log_normal(c: Array, r: Array) -> Array:
    """Φ(c + z) = Φ(c)·exp(−cz − z²/2)·E exp(zT), where T is N(c, 1) given that it is positive.

    T − ET is sub-Gaussian, so its mean of exp is within 2(exp(r²/2) − 1) of 1. For c < 0, T is
    below an exponential of rate |c|. For c > r, Φ itself is near 1 on the whole disc.
    """

    def log_of_one_within(distance: Array) -> Array:
        return np.asarray(-np.log1p(-np.minimum(distance * (1 + 1e-9), 1)))

    central = log_of_one_within(2 * np.expm1(r * r / 2))
    left = np.where(c < -r, log_of_one_within(r / _room(-c, r)) - r / c, np.inf)
    right = 3 * log_of_one_within(np.exp((r * r - _room(c, r) ** 2) / 2) + (c <= r))
    quadratic = np.where(r < 1e-4, 2, 1 / 2 + np.minimum(central, left) / r / r)
    return np.fmin(quadratic, right / r / r)


def _asin(c: Array, r: Array) -> Array:
    return _room(1 - np.abs(c), r) ** -1.5 / 2


def _polygamma(c: Array, r: Array, order: int) -> Array:
    """Each term of ψ⁽ᵏ⁾(z) = ±k!·Σ (z + j)^(−k−1) is greatest at the disc's left end."""
    room = _room(c, r)
    return np.where(room > 0, np.abs(doubles("polygamma", order + 2)(room)) / 2, np.inf)


_BOUNDS: dict[str, Callable[[Array, Array], Array]] = {
    "exp": _exp,
    "expm1": _exp,
    "log": _log,
    "log1p": lambda c, r: _log(1 + c, r),
    "reciprocal": lambda c, r: 1 / _room(np.abs(c), r) / c / c,
    "sin": lambda c, r: np.cosh(r) / 2,
    "cos": lambda c, r: np.cosh(r) / 2,
    "tan": lambda c, r: np.cosh(r) / _room(np.abs(np.cos(c)) * (1 - 8 * EPSILON), r) ** 3,
    "sinh": lambda c, r: np.cosh(np.abs(c) + r) / 2,
    "cosh": lambda c, r: np.cosh(np.abs(c) + r) / 2,
    "asin": _asin,
    "acos": _asin,
    "atan": lambda c, r: (np.abs(c) + r) / _room(np.hypot(1, c), r) ** 4,
    "logistic": _logistic,
    "softplus": lambda c, r: _logistic(c, r, 2) / 2,
    "tanh": lambda c, r: 8 * _logistic(2 * c, 2 * r),
    "normal_cdf": _normal,
    "log_normal_cdf": _log_normal,
    "erf": lambda c, r: 4 * _normal(math.sqrt(2) * c, math.sqrt(2) * r),
    "lgamma": lambda c, r: (1 + 1 / _room(c, r)) / _room(c, r) / 2,
}


def curvature(name: str, order: int, centres: Array, radii: Array) -> Array:
    return (
        _polygamma(centres, radii, order) if name == "polygamma" else _BOUNDS[name](centres, radii)
    )
