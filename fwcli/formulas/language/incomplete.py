"""Logarithms of the regularised incomplete gamma and beta functions, far into their tails.

They give the chances of censored gamma, t and count responses. Their slopes in the shapes have no
closed form, so all slopes are differences, and they have no bounds.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy

from fwcli.core.arrays import Array

# The arguments are logarithms, so one step suits them all. It leaves a slope nine digits, and a
# second derivative six.
STEP = 1e-4
# Below this a chance loses digits, and comes from its series or continued fraction instead.
FAINTEST = 1e-280
# So far out, the continued fraction has converged after this many terms.
TERMS = 12


def _logged(chance: Array, rest: Array, far: Callable[..., Array], *arguments: Array) -> Array:
    """log(chance), given also rest = 1 − chance, and its value in the far tail."""
    logs = np.where(rest < chance, np.log1p(-rest), np.log(chance))
    if (faint := chance < FAINTEST).any():
        found = far(*(np.broadcast_to(a, logs.shape)[faint] for a in arguments))
        logs[faint] = np.where(np.isnan(found), -np.inf, found)
    return logs


def _gamma_tails(a: Array, x: Array) -> tuple[Array, Array]:
    """With a shape of 0 all the mass is at 0."""
    lower, upper = scipy.special.gammainc(a, x), scipy.special.gammaincc(a, x)
    return np.where(a == 0, 1, lower), np.where(a == 0, 0, upper)


def _lower_gamma(log_shape: Array, log_x: Array) -> Array:
    def far(a: Array, log_x: Array) -> Array:
        series = scipy.special.hyp1f1(1, a + 1, x := np.exp(log_x))
        return np.asarray(a * log_x - x - scipy.special.gammaln(a + 1) + np.log(series))

    a = np.exp(log_shape)
    return _logged(*_gamma_tails(a, np.exp(log_x)), far, a, log_x)


def _upper_gamma(log_shape: Array, log_x: Array) -> Array:
    def far(a: Array, x: Array) -> Array:
        fraction = x + 2 * TERMS + 1 - a
        for k in range(TERMS, 0, -1):
            fraction = x + 2 * k - 1 - a - k * (k - a) / fraction
        return np.asarray(a * np.log(x) - x - scipy.special.gammaln(a) - np.log(fraction))

    a, x = np.exp(log_shape), np.exp(log_x)
    lower, upper = _gamma_tails(a, x)
    return _logged(upper, lower, far, a, x)


def _beta(log_a: Array, log_b: Array, log_odds: Array) -> Array:
    def far(a: Array, b: Array, z: Array) -> Array:
        series = scipy.special.hyp2f1(a + b, 1, a + 1, scipy.special.expit(z))
        powers = a * scipy.special.log_expit(z) + b * scipy.special.log_expit(-z)
        return np.asarray(powers - np.log(a) - scipy.special.betaln(a, b) + np.log(series))

    def below(a: Array, b: Array, z: Array) -> Array:
        chance = scipy.special.betainc(a, b, scipy.special.expit(z))
        return np.where(a == 0, 1, np.where(b == 0, 0, chance))

    a, b = np.exp(log_a), np.exp(log_b)
    return _logged(below(a, b, log_odds), below(b, a, -log_odds), far, a, b, log_odds)


INCOMPLETE: dict[str, Callable[..., Array]] = {
    "log_lower_gamma": _lower_gamma,
    "log_upper_gamma": _upper_gamma,
    "log_beta": _beta,
}


def incomplete(name: str, axes: tuple[int, ...], *arguments: Array) -> Array:
    """The function, differentiated once in each of the arguments numbered in `axes`."""
    if not axes:
        return INCOMPLETE[name](*arguments)
    at = axes[0]
    up, down = (
        incomplete(name, axes[1:], *arguments[:at], arguments[at] + step, *arguments[at + 1 :])
        for step in (STEP, -STEP)
    )
    return np.asarray((up - down) / (2 * STEP))
