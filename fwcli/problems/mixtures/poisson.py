"""Poisson mixtures: counts y_i ~ Poisson(x·exposure_i)."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from fwcli.core.arrays import Array, Points, Values
from fwcli.core.errors import require
from fwcli.problems.mixtures.family import Family, as_floats, check_rows
from fwcli.problems.mixtures.mixture import Mixture, MixtureSettings

# Derivatives at a rate of zero are taken here, where φ·score is finite and has its limit.
NEARLY_ZERO = 1e-100


@dataclass(frozen=True, eq=False)
class Poisson(Family):
    counts: Values
    exposure: Values

    @functools.cached_property
    def modes(self) -> Points:
        return (self.counts / np.where(self.exposure > 0, self.exposure, 1))[:, None]

    @functools.cached_property
    def scales(self) -> Points:
        with np.errstate(divide="ignore"):
            return (np.sqrt(np.maximum(self.counts, 1)) / self.exposure)[:, None]

    @functools.cached_property
    def rounding(self) -> float:  # type: ignore[override]
        """The exponent errs by about |mean − count| roundings, and φ is nil beyond 30 widths."""
        return Family.rounding + 200 * float(np.sqrt(self.counts.max()))

    def log_peaks(self) -> Values:
        y = self.counts
        return scipy.special.xlogy(y, y) - y - scipy.special.gammaln(y + 1)

    def _log_at(self, rates: Array) -> Array:
        """y·log(mean / y) − (mean − y), which keeps its digits near the peak."""
        y = self.counts
        means = np.maximum(rates, 0) * self.exposure
        relative = np.where(y > 0, means / np.maximum(y, 1), 1)
        with np.errstate(divide="ignore"):
            return y * np.log(relative) - np.where(y > 0, y * (relative - 1), means)

    def log_ratio(self, points: Points, origin: Points | None = None) -> Array:
        return self._log_at(points if origin is None else origin + points)

    def derivatives(self, points: Points) -> tuple[Array, Array, Array]:
        rates = np.maximum(points, NEARLY_ZERO)
        pull = self.counts / rates
        return self.ratio(rates), (pull - self.exposure)[None], (-pull / rates)[None, None]

    def log_envelope(self, centres: Points, real: Points, imaginary: Points) -> Array:
        y, low, high = self.counts, centres - real, centres + real
        # |z|^y = (Re z)^y·(1 + (Im z / Re z)²)^(y/2) to the right of zero …
        on_axis = self._log_at(np.clip(self.modes[:, 0], low, high))
        slant = imaginary / np.maximum(low, NEARLY_ZERO)
        right = on_axis + y / 2 * np.log1p(np.square(np.minimum(slant, 1e150)))
        # … and anywhere, each of |z|^y and |exp(−z)| may take its own maximum.
        far = np.hypot(np.maximum(-low, high), imaginary)
        anywhere = self._log_at(far) + self.exposure * (far - low)
        return np.minimum(np.where(low > NEARLY_ZERO, right, np.inf), anywhere)

    def density(
        self, atoms: Points, mass: Values, weights: Values
    ) -> tuple[Values, Values, Values]:
        return count_density(
            self.counts,
            self.exposure,
            weights,
            lambda top, exposure: scipy.special.pdtr(top, atoms * exposure).T @ mass,
        )


def count_density(
    counts: Values, sizes: Values, weights: Values, at_most: Callable[[float, Values], Values]
) -> tuple[Values, Values, Values]:
    """A histogram of counts beside the model's, given P(count ≤ top) for rows of each size."""
    top = np.quantile(counts, 0.999, weights=weights, method="inverted_cdf")
    top = min(counts.max(), max(top, counts.min() + 30))  # cut a long tail, but not a short one
    stride = np.ceil((top - counts.min() + 1) / 60)
    edges = np.arange(counts.min(), top + stride + 1, stride) - 0.5
    typical = np.quantile(
        sizes, (np.arange(200) + 0.5) / 200, weights=weights, method="inverted_cdf"
    )
    below = [at_most(edge - 0.5, typical).mean() if edge > 0 else 0.0 for edge in edges]
    return edges, np.histogram(counts, edges, weights=weights)[0], np.diff(below)


def whole_numbers(argument: str, values: ArrayLike, shape: tuple[int] | None = None) -> Values:
    counts = as_floats(argument, values, shape)
    require(counts.ndim == 1, f"{argument} has shape {counts.shape}. Give one number per row.")
    whole = (counts >= 0) & (counts <= 2**53) & (counts == np.round(counts))
    check_rows(argument, whole, "a count must be a whole number that is not negative")
    return counts


def one_column(y: Points) -> Values:
    require(
        y.shape[1] == 1,
        f"The counts are one column, not {y.shape[1]}. Name it in problem.columns. A column that "
        "says how many units had each count goes in problem.weight_column.",
    )
    return y[:, 0]


class PoissonMixture(Mixture):
    """The distribution of the rate x from counts ~ Poisson(x·exposure)."""

    def __init__(
        self,
        counts: ArrayLike,
        exposure: ArrayLike = 1.0,
        *,
        weights: ArrayLike | None = None,
        bounds: ArrayLike | None = None,
    ) -> None:
        y = whole_numbers("counts", counts)
        time = as_floats("exposure", exposure, y.shape)
        valid = np.isfinite(time) & ((time > 0) | ((time == 0) & (y == 0)))
        check_rows("exposure", valid, "an exposure must be positive and finite")
        super().__init__(Poisson(y, time), weights, bounds)
        require(self.domain.lower[0] >= 0, "A rate is not negative. Give bounds from 0 up.")


@dataclass(frozen=True)
class PoissonSettings(MixtureSettings):
    problem = PoissonMixture

    exposure_column: str | None = None

    def noise_columns(self) -> dict[str, Sequence[str]]:
        return {"exposure": [self.exposure_column] if self.exposure_column else []}

    def simulate(self, rng: np.random.Generator) -> dict[str, Values]:
        return {"y": rng.poisson(rng.choice([0.5, 4.0, 12.0], (self.n, 1), p=[0.3, 0.5, 0.2]))}

    def mixture(self, y: Values, weights: Values | None, **noise: Values) -> Mixture:
        exposure = noise["exposure"][:, 0] if noise else 1.0
        return PoissonMixture(one_column(y), exposure, weights=weights, bounds=self.bounds)
