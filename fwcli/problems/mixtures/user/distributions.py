"""The families that `model` may name, each as formulas in its arguments."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

from fwcli.formulas import Expression, call, number
from fwcli.formulas.language.expression import ONE, ZERO
from fwcli.formulas.language.rewriting import log_of as log

Of = Callable[[Expression], Expression]
# Where a response lies: anywhere, above 0, at 0 or above, or on 0, 1, 2, …
Support = Literal["real", "positive", "not negative", "counts"]

LOG_ROOT_TAU = call("log", math.tau) / 2


@dataclass(frozen=True)
class Distribution:
    support: Support
    log_density: Of
    at_most: Of  # P(Y ≤ y), asked only within the support
    above: Of  # P(Y > y)
    mean: Expression
    variance: Expression
    greatest: Expression | None = None  # of the support
    # The arguments that may not be negative, by what a message calls them.
    signed: dict[str, Expression] = field(default_factory=dict)


def exp(u: Expression) -> Expression:
    return call("exp", u)


def lgamma(u: Expression) -> Expression:
    return ZERO if u is ONE else call("lgamma", u)


def _incomplete(name: str, *arguments: Expression) -> Expression:
    return exp(call("incomplete", *arguments, detail=(name, ())))


def _beta(a: Expression, b: Expression, log_odds: Expression) -> Expression:
    return _incomplete("log_beta", log(a), log(b), log_odds)


def _counts(
    log_density: Of, at_most: Of, above: Of, mean: Expression, variance: Expression, **more: object
) -> Distribution:
    """The chance of a zero has a closed form, which keeps the proof for the usual truncation."""
    zero = exp(log_density(ZERO))
    return Distribution(
        "counts",
        log_density,
        lambda y: zero if y is ZERO else at_most(y),
        lambda y: 1 - zero if y is ZERO else above(y),
        mean,
        variance,
        **more,  # type: ignore[arg-type]
    )


def normal(mean: Expression, sd: Expression) -> Distribution:
    return Distribution(
        "real",
        lambda y: -(((y - mean) / sd) ** 2) / 2 - log(sd) - LOG_ROOT_TAU,
        lambda y: call("normal_cdf", (y - mean) / sd),
        lambda y: call("normal_cdf", (mean - y) / sd),
        mean,
        sd**2,
        signed={"sd": sd},
    )


def lognormal(meanlog: Expression, sdlog: Expression) -> Distribution:
    logged, mean = normal(meanlog, sdlog), exp(meanlog + sdlog**2 / 2)
    return Distribution(
        "positive",
        lambda y: logged.log_density(log(y)) - log(y),
        lambda y: logged.at_most(log(y)),
        lambda y: logged.above(log(y)),
        mean,
        mean**2 * call("expm1", sdlog**2),
        signed={"sdlog": sdlog},
    )


def student_t(df: Expression, mean: Expression, scale: Expression) -> Distribution:
    def at_most(z: Expression) -> Expression:
        # (1 + z/√(df + z²))/2 has the beta distribution (df/2, df/2).
        return _beta(df / 2, df / 2, 2 * call("asinh", z / df**0.5))

    constant = lgamma((df + 1) / 2) - lgamma(df / 2) - log(df * math.pi) / 2 - log(scale)
    return Distribution(
        "real",
        lambda y: constant - (df + 1) / 2 * call("log1p", ((y - mean) / scale) ** 2 / df),
        lambda y: at_most((y - mean) / scale),
        lambda y: at_most((mean - y) / scale),
        mean,
        scale**2 * df * call("max", df - 2, 0) ** -1,
        signed={"df": df, "scale": scale},
    )


def poisson(mean: Expression) -> Distribution:
    return _counts(
        lambda y: y * log(mean) - mean - lgamma(y + 1),
        lambda y: _incomplete("log_upper_gamma", log(y + 1), log(mean)),
        lambda y: _incomplete("log_lower_gamma", log(y + 1), log(mean)),
        mean,
        mean,
        signed={"mean": mean},
    )


def binomial(n: Expression, p: Expression) -> Distribution:
    def ways(y: Expression) -> Expression:
        return ZERO if n is ONE else lgamma(n + 1) - lgamma(y + 1) - lgamma(n - y + 1)

    odds = log(p) - log(1 - p)
    return _counts(
        lambda y: ways(y) + y * log(p) + (n - y) * log(1 - p),
        lambda y: _beta(n - y, y + 1, -odds),
        lambda y: _beta(y + 1, n - y, odds),
        n * p,
        n * p * (1 - p),
        greatest=n,
        signed={"p": p, "1 - p": 1 - p},
    )


def bernoulli(p: Expression) -> Distribution:
    return binomial(ONE, p)


def negative_binomial(mean: Expression, size: Expression) -> Distribution:
    def log_density(y: Expression) -> Expression:
        ways = lgamma(y + size) - lgamma(size) - lgamma(y + 1)
        return ways + y * odds - (y + size) * call("log1p", mean / size)

    odds = log(mean) - log(size)
    return _counts(
        log_density,
        lambda y: _beta(size, y + 1, -odds),
        lambda y: _beta(y + 1, size, odds),
        mean,
        mean + mean**2 / size,
        signed={"mean": mean, "size": size},
    )


def gamma(shape: Expression, rate: Expression) -> Distribution:
    return Distribution(
        "positive",
        lambda y: shape * log(rate) + (shape - 1) * log(y) - rate * y - lgamma(shape),
        lambda y: _incomplete("log_lower_gamma", log(shape), log(rate) + log(y)),
        lambda y: _incomplete("log_upper_gamma", log(shape), log(rate) + log(y)),
        shape / rate,
        shape / rate**2,
        signed={"shape": shape, "rate": rate},
    )


def exponential(rate: Expression) -> Distribution:
    return Distribution(
        "not negative",
        lambda y: log(rate) - rate * y,
        lambda y: 1 - exp(-rate * y),
        lambda y: exp(-rate * y),
        1 / rate,
        rate**-2,
        signed={"rate": rate},
    )


def _weibull(shape: Expression, log_hazard: Expression, **signed: Expression) -> Distribution:
    """The cumulative hazard is hazard·y^shape."""

    def cumulative(y: Expression) -> Expression:
        return exp(log_hazard + shape * log(y))

    def moment(order: int) -> Expression:
        return exp(lgamma(1 + order / shape) - order * log_hazard / shape)

    return Distribution(
        "positive",
        lambda y: log_hazard + log(shape) + (shape - 1) * log(y) - cumulative(y),
        lambda y: 1 - exp(-cumulative(y)),
        lambda y: exp(-cumulative(y)),
        moment(1),
        moment(2) - moment(1) ** 2,
        signed={"shape": shape, **signed},
    )


def point(at: Expression) -> Distribution:
    """The response is the parameter itself, so its own distribution is what is fitted."""
    return Distribution(
        "real",
        lambda y: call("log", call("==", y, at)),
        lambda y: call("<=", at, y),
        lambda y: call("<", y, at),
        at,
        number(0),
    )


# Each family's ways of being given. Arguments without names are those of the first.
FAMILIES: dict[str, list[Callable[..., Distribution]]] = {
    "normal": [normal],
    "lognormal": [lognormal],
    "student_t": [student_t],
    "poisson": [poisson],
    "binomial": [binomial],
    "bernoulli": [bernoulli],
    "negative_binomial": [negative_binomial],
    "gamma": [
        gamma,
        lambda shape, scale: gamma(shape, 1 / scale),
        lambda shape, mean: gamma(shape, shape / mean),
    ],
    "exponential": [exponential, lambda mean: exponential(1 / mean)],
    "weibull": [
        lambda shape, scale: _weibull(shape, -shape * log(scale), scale=scale),
        lambda shape, hazard: _weibull(shape, log(hazard), hazard=hazard),
    ],
    "point": [point],
}
