"""Mixture data in the shapes that users bring."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

import fwcli

Generator = np.random.Generator


@dataclass(frozen=True)
class Data:
    family: Literal["normal", "poisson", "binomial"]
    y: np.ndarray
    size: np.ndarray | None = None  # standard errors, exposures or trials; None is 1
    gap: float = 1e-8

    def solve(self, seconds: float | None = None) -> fwcli.Result:
        problem: fwcli.Problem
        if self.family == "normal":
            problem = fwcli.Deconvolution(self.y, se=self.size)
        elif self.family == "poisson":
            problem = fwcli.PoissonMixture(self.y, 1.0 if self.size is None else self.size)
        else:
            problem = fwcli.BinomialMixture(self.y, np.asarray(self.size))
        return fwcli.solve(problem, stop={"gap": self.gap, "seconds": seconds})


def _sparse(effects: np.ndarray, rng: Generator) -> np.ndarray:
    """Four in five rows become zero."""
    return (effects.T * (rng.random(len(effects)) < 0.2)).T


def three_atoms(n: int, rng: Generator) -> Data:
    return Data("normal", rng.choice([-1.0, 1.0, 10.0], n) + rng.standard_normal(n))


def three_atoms_with_errors(n: int, rng: Generator) -> Data:
    x, noise, se = rng.choice([-1.0, 1.0, 10.0], n), rng.standard_normal(n), rng.uniform(0.5, 2, n)
    return Data("normal", x + se * noise, se)


def slab(n: int, rng: Generator) -> Data:
    return Data("normal", _sparse(rng.normal(0, 3, n), rng) + rng.standard_normal(n))


def skewed(n: int, rng: Generator) -> Data:
    return Data("normal", _sparse(rng.gamma(3, 1, n), rng) + rng.standard_normal(n))


def own_errors(n: int, rng: Generator) -> Data:
    se = rng.uniform(0.5, 2, n)
    return Data("normal", _sparse(rng.normal(0, 3, n), rng) + se * rng.standard_normal(n), se)


def claims(n: int, rng: Generator) -> Data:
    exposure = rng.lognormal(1, 1, n)
    return Data("poisson", rng.poisson(rng.gamma(2, 0.5, n) * exposure), exposure)


def clicks(n: int, rng: Generator) -> Data:
    trials = np.round(10 ** rng.uniform(0, 5, n)).astype(int)
    return Data("binomial", rng.binomial(trials, rng.beta(2, 60, n)), trials)


def decades(n: int, rng: Generator) -> Data:
    se = 10 ** rng.uniform(-3, 0.5, n)
    return Data("normal", _sparse(rng.standard_normal(n), rng) + se * rng.standard_normal(n), se)


def reads(n: int, rng: Generator) -> Data:
    rates = np.minimum(rng.lognormal(4, 3, n), 1e6) * (rng.random(n) >= 0.15)
    return Data("poisson", rng.poisson(rates))


def cauchy(n: int, rng: Generator) -> Data:
    return Data("normal", rng.standard_cauchy(n) + rng.standard_normal(n))


def five_dimensions(n: int, rng: Generator) -> Data:
    return Data("normal", _sparse(rng.normal(0, 2, (n, 5)), rng) + rng.standard_normal((n, 5)))


@dataclass(frozen=True)
class Shape:
    name: str
    draw: Callable[[int, Generator], Data]
    rows: int
    short: bool = False  # a fit takes well under a second


SHAPES = [
    Shape("one σ, slab", slab, 10**6, short=True),
    Shape("one σ, skewed", skewed, 10**6, short=True),
    Shape("per-row errors, slab", own_errors, 10**5),
    Shape("per-row errors, slab", own_errors, 10**6),
    Shape("Poisson with exposures", claims, 10**5, short=True),
    Shape("Poisson with exposures", claims, 10**6),
    Shape("click rates", clicks, 10**5),
    Shape("errors over 3.5 decades", decades, 10**4),
    Shape("errors over 3.5 decades", decades, 10**5),
    Shape("sequencing counts", reads, 20_000),
    Shape("Cauchy effects", cauchy, 10**5),
    Shape("5-D, sparse", five_dimensions, 10**4),
    Shape("three atoms, one σ", three_atoms, 1500, short=True),
    Shape("three atoms, one σ", three_atoms, 10**5, short=True),
    Shape("three atoms, one σ", three_atoms, 10**6, short=True),
    Shape("three atoms, one σ", three_atoms, 10**7),
    Shape("three atoms, per-row errors", three_atoms_with_errors, 10**5, short=True),
    Shape("three atoms, per-row errors", three_atoms_with_errors, 10**6),
    Shape("three atoms, per-row errors", three_atoms_with_errors, 10**7),
]
