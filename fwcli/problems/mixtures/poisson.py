"""Poisson mixtures: counts y_i ~ Poisson(x·exposure_i)."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from fwcli.core.arrays import Array, Points, Values
from fwcli.core.errors import require
from fwcli.engine.rows.compress import cell_keys, gauss_rules
from fwcli.engine.rows.family import Family
from fwcli.engine.rows.summary import Summary
from fwcli.problems.mixtures.checks import as_floats, check_rows
from fwcli.problems.mixtures.mixture import Mixture, MixtureSettings
from fwcli.problems.mixtures.summary import of_counts
from fwcli.problems.mixtures.tabulated import by_rows

# Derivatives at a mean of zero are taken here: φ is the same to rounding, and they do not cancel.
LEAST_MEAN = 1e-15
NEARLY_ZERO = 1e-100
# log φ is one matrix product if its terms are no larger than this, which keeps eleven digits.
LARGEST_CANCELLATION = 40_000.0
# Above such counts, log(1 + t) − t comes from its series for |t| within the reach.
SERIES_FROM, SERIES_REACH = 1e4, 0.01
SERIES = [*((-1) ** (power + 1) / power for power in range(10, 1, -1)), 0, 0]
# From this count on, Stirling's series in 1/y² is exact to rounding.
STIRLING_FROM, STIRLING = 30, [-1 / 1680, 1 / 1260, -1 / 360, 1 / 12]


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
        """Off the series, the exponent errs by |mean − count| roundings, and φ is nil beyond 27
        widths. A rounded mode shifts it likewise, and the product cancels its terms."""
        counts, inexact = self.counts, np.frexp(self.exposure)[0] != 0.5
        plain = 2 * 27 * math.sqrt(min(counts.max(), 700 / SERIES_REACH**2))
        shifted = 16 * math.sqrt((counts * inexact).max())
        return Family.rounding + plain + shifted + 4 * (self._product or (0, 0, 0))[2]

    def log_peaks(self) -> Values:
        """y·log y − y − log y!, from Stirling's series where that would cancel."""
        y = self.counts
        large = np.maximum(y, STIRLING_FROM)
        series = np.polyval(STIRLING, large**-2) / large
        peaks = -0.5 * np.log(2 * math.pi * large) - series
        small = y[y < STIRLING_FROM]
        peaks[y < STIRLING_FROM] = (
            scipy.special.xlogy(small, small) - small - scipy.special.gammaln(small + 1)
        )
        return peaks

    def _log_at(self, rates: Array, origin: Array | float = 0.0) -> Array:
        """y·(log(x / mode) − (x / mode − 1)), which keeps its digits near the peak."""
        y, x = self.counts, np.maximum(origin + rates, 0)
        modes = np.where(y > 0, self.modes[:, 0], 1)
        relative = np.where(y > 0, x / modes, 1)
        with np.errstate(divide="ignore"):
            logs = np.log(relative) - (relative - 1)
        if y.max() > SERIES_FROM:
            excess = ((origin - modes) + rates) / modes
            near = np.abs(excess) < SERIES_REACH
            logs[near] = np.polyval(SERIES, excess[near])
        return y * logs - x * np.where(y > 0, 0, self.exposure)

    @functools.cached_property
    def _product(self) -> tuple[float, Array, float] | None:
        """A rate x₀, each row's coefficients of (log(x/x₀), x − x₀, 1), and the terms' size."""
        y, time = self.counts, self.exposure
        centre = (y.sum() + 1) / max(time.sum(), NEARLY_ZERO)
        apart = y * np.abs(np.log(np.where(y > 0, self.modes[:, 0] / centre, 1)))
        size = float((apart + np.abs(y - time * centre) + 27 * np.sqrt(y)).max())
        if not size <= LARGEST_CANCELLATION:
            return None
        return centre, np.array([y, -time, self._log_at(np.array([[centre]]))[0]]), size

    def log_ratio(self, points: Points, origin: Points | None = None) -> Array:
        start = 0.0 if origin is None else origin
        if self._product is None:
            return self._log_at(points, start)
        centre, terms, _ = self._product
        shift = (start - centre) + points
        near = np.log1p(np.maximum(shift / centre, -0.5))
        logs = np.where(
            shift > -centre / 2, near, np.log(np.maximum((start + points) / centre, 1e-300))
        )
        return np.hstack([logs, shift, np.ones(shift.shape)]) @ terms

    def inside(self, points: Points) -> Points:
        return np.maximum(points, LEAST_MEAN / self.exposure.max())

    def derivatives(self, points: Points) -> tuple[Array, Array, Array]:
        rates = self.inside(points)
        score = np.hstack([1 / rates, -np.ones(rates.shape)]) @ np.array(
            [self.counts, self.exposure]
        )
        return self.ratio(rates), score[None], (self.counts * -(rates**-2))[None, None]

    def reach(self, depth: float | Values) -> tuple[Points, Points]:
        y = self.counts
        low, high = y - np.sqrt(2 * depth * y), y + depth + np.sqrt(depth * (2 * y + depth))
        time = np.maximum(self.exposure, 1e-200)
        return (low / time)[:, None], (high / time)[:, None]

    @functools.cached_property
    def _summary(self) -> tuple[Family, Summary] | None:
        if (found := of_counts(self.counts, self.exposure)) is None:
            return None
        summary, counts = found
        return Poisson(counts, np.exp(summary.nodes[0])).joined(self.take(summary.raw)), summary

    def compressed(self, weights: Values) -> tuple[Family, Values] | None:
        y, logs = self.counts, np.log((self.counts + 1) / self.exposure)
        (counts, logs), shares, raw = gauss_rules(count_cells(y, logs), [y, logs], weights)
        nodes = Poisson(counts, (counts + 1) * np.exp(-logs))
        return nodes.joined(self.take(raw)), np.append(shares, weights[raw])

    def log_envelope(self, centres: Points, real: Points, imaginary: Points) -> Array:
        y = self.counts
        low, high = np.nextafter(centres - real, -np.inf), np.nextafter(centres + real, np.inf)
        # |z|^y = (Re z)^y·(1 + (Im z / Re z)²)^(y/2) to the right of zero …
        on_axis = self._log_at(np.clip(self.modes[:, 0], low, high))
        if not imaginary.any() and not (centres < real).any():
            return on_axis
        slant = imaginary / np.maximum(low, NEARLY_ZERO)
        right = on_axis + y / 2 * np.log1p(np.square(np.minimum(slant, 1e150)))
        if (low > 2 * imaginary).all():
            return right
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


def count_cells(counts: Values, logs: Values) -> Values:
    """Cells of counts within a factor of √2, and about one width of the log rate wide."""
    level = np.floor(2 * np.log2(counts + 1))
    return cell_keys(level, np.floor(logs * 2 ** (level / 4 + 0.25)))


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

    _unknowns = "rates"

    @by_rows("counts", "exposure", "weights")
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
