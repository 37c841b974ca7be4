"""The continuous part of a prior whose centre is 0, and what it becomes given some rows.

Arrays over components, layers of the noise and rows have the shape (k, layers, n), or 1 for any.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import scipy

from fwcli.core.arrays import Array, Values
from fwcli.problems.shrinkage.noise import Estimates

ROOT_TWO_PI = math.sqrt(2 * math.pi)
# After a step of Halley's method this short, in standard deviations, a tenth of its cube is left.
LAST_STEP = 1e-2
# Halley's method takes one or two steps; the rest are for bisection between distant modes.
MOST_STEPS = 100
# Across a piece over which the log-likelihood changes by less, differences cancel: use a series.
NARROW = 1e-3
# So many standard errors from a piece, the exact variance has lost more digits than its limit.
FAR = 100


class Slab(ABC):
    """A mixture of components, whose weights sum to the mass that is not at the null."""

    weights: Values

    @abstractmethod
    def curve(self, low: float, high: float) -> tuple[Values, Values]:
        """Points and the density at them, for drawing."""

    @abstractmethod
    def below(self, y: Values, widths: Array) -> Array:
        """For each component, the chance that it plus normal noise is below y."""

    @abstractmethod
    def log_ratio(self, y: Values, widths: Array) -> Array:
        """For each component, the log of its mean of exp(−(y − x)²/2σ²)."""

    @abstractmethod
    def moments(self, y: Values, widths: Array) -> tuple[Array, Array]:
        """The mean and variance of each component's posterior."""

    @abstractmethod
    def tails(self, rows: Estimates, shares: Array, cut: Values) -> tuple[Values, Values]:
        """The posterior mass below the cut and above it, given the components' shares."""

    @abstractmethod
    def quantile(self, rows: Estimates, shares: Array, side: Values, mass: Values) -> Values:
        """The point with this posterior mass below it (side −1) or above it (side 1)."""


def _total(shares: Array, values: Array) -> Values:
    return np.einsum("kqn,kqn->n", shares, values)


@dataclass(frozen=True, eq=False)
class Normals(Slab):
    weights: Values
    centres: Array  # (k, 1, n or 1)
    spreads: Array  # (k or 1, 1, n or 1)
    doubts: Array | None = None  # the variances of the errors in the centres

    @classmethod
    def of(cls, weights: Values, centres: Values, spreads: Values) -> Normals:
        spreads = spreads[:1] if (spreads == spreads[:1]).all() else spreads
        return cls(weights, centres[:, None, None], spreads[:, None, None])

    def curve(self, low: float, high: float) -> tuple[Values, Values]:
        near = (self.centres + self.spreads * np.linspace(-4, 4, 41))[:20].clip(low, high)
        x = np.unique(np.append(np.linspace(low, high, 401), near))
        heights = np.exp(-0.5 * np.square((x - self.centres) / self.spreads)) / self.spreads
        return x, self.weights @ heights[:, 0] / ROOT_TWO_PI

    def below(self, y: Values, widths: Array) -> Array:
        return scipy.special.ndtr((y - self.centres) / np.hypot(widths, self.spreads))

    def log_ratio(self, y: Values, widths: Array) -> Array:
        variances = widths**2 + self.spreads**2
        logs = np.square(y - self.centres) * (-0.5 / variances)
        logs += 0.5 * np.log(widths**2 / variances)
        return logs

    def moments(self, y: Values, widths: Array) -> tuple[Array, Array]:
        total = widths**2 + self.spreads**2
        trust, shrinkage = self.spreads**2 / total, widths**2 / total
        variances = shrinkage * self.spreads**2
        if self.doubts is not None:  # a wholly unknown centre leaves the row as it was
            variances = np.minimum(variances + shrinkage**2 * self.doubts, widths**2)
        return trust * y + shrinkage * self.centres, variances

    def tails(self, rows: Estimates, shares: Array, cut: Values) -> tuple[Values, Values]:
        means, variances = self.moments(rows.y, rows.layers[1])
        means -= cut
        # One call serves both sides, and keeps the digits of the lesser.
        lesser = scipy.special.ndtr(np.abs(means) / -np.sqrt(variances))
        positive = shares * (means > 0)
        negative = shares - positive
        down, up = _total(positive, lesser), _total(negative, lesser)
        return down + (negative.sum(axis=(0, 1)) - up), up + (positive.sum(axis=(0, 1)) - down)

    def quantile(self, rows: Estimates, shares: Array, side: Values, mass: Values) -> Values:
        """Halley's method on the normal score of the distribution, which is near linear."""
        means, variances = self.moments(rows.y, rows.layers[1])
        means *= -side
        shares = shares / (total := shares.sum(axis=(0, 1)))
        rates = np.broadcast_to(variances**-0.5, (*variances.shape[:2], len(rows)))
        goal = scipy.special.ndtri(np.minimum(mass / total, 1 - 1e-16))
        own = means + goal / rates  # the components' own quantiles bracket the mixture's
        low, high = own.min(axis=(0, 1)), own.max(axis=(0, 1))
        x = _cornish_fisher(shares, means, variances, goal).clip(low, high)
        found, live, enough = (
            np.empty(len(x)),
            np.arange(len(x)),
            LAST_STEP / rates.max(axis=(0, 1)),
        )
        for _ in range(MOST_STEPS):
            t = (x - means) * rates
            score = scipy.special.ndtri(np.minimum(_total(shares, scipy.special.ndtr(t)), 1))
            low, high = np.where(score < goal, x, low), np.where(score < goal, high, x)
            heights = np.exp(-0.5 * t * t) * shares * rates
            density = heights.sum(axis=(0, 1))
            with np.errstate(all="ignore"):  # between distant modes there is no density
                slope = density * np.exp(0.5 * score * score)
                bend = slope * score - _total(heights, t * rates) / density
                newton = (goal - score) / slope
                trial = x + newton / (1 + 0.5 * newton * bend).clip(0.5, 2)
            settled = np.abs(newton) < enough
            x = np.where(settled | ((low < trial) & (trial < high)), trial, (low + high) / 2)
            found[live] = x
            going = np.flatnonzero(~settled & (high - low > LAST_STEP**3 * enough))
            if not len(going):
                break
            live = live[going]
            x, low, high, goal, enough = (a[going] for a in (x, low, high, goal, enough))
            means, rates, shares = (a.take(going, axis=2) for a in (means, rates, shares))
        return found * -side


def _cornish_fisher(shares: Array, means: Array, variances: Array, z: Values) -> Values:
    """About the quantile of normal score z, from the cumulants of the components' means."""
    centre = _total(shares, means)
    offsets = means - centre
    squares = offsets * offsets
    weighted = shares * squares
    second, third = weighted.sum(axis=(0, 1)), _total(weighted, offsets)
    variance = second + _total(shares, variances)
    skew = third / variance**1.5
    excess = (_total(weighted, squares) - 3 * second**2) / variance**2
    more = skew * (z * z - 1) / 6 + z * (excess * (z * z - 3) / 24 - skew**2 * (2 * z * z - 5) / 36)
    return centre + np.sqrt(variance) * (z + more.clip(-0.5, 0.5))


@dataclass(frozen=True, eq=False)
class Steps(Slab):
    """Uniform components, cut into pieces that lie side by side."""

    weights: Values
    edges: Values

    @classmethod
    def of(cls, weights: Values, lows: Values, highs: Values, size: float) -> Steps:
        """Cut also at 0 and at ±size, where `tails` may then be asked for."""
        cuts = np.clip([-size, 0, size], lows.min(initial=0), highs.max(initial=0))
        edges = np.unique(np.concatenate([lows, highs, cuts]))
        covers = (lows[:, None] <= edges[:-1]) & (edges[1:] <= highs[:, None])
        return cls(weights / (highs - lows) @ covers * np.diff(edges), edges)

    def curve(self, low: float, high: float) -> tuple[Values, Values]:
        heights = np.concatenate([[0], self.weights / np.diff(self.edges), [0]]).repeat(2)
        return np.concatenate([[low], self.edges.repeat(2), [high]]).clip(low, high), heights

    def _standard(self, y: Values, widths: Array) -> tuple[Array, Array, Array]:
        """Each piece's middle and half length in units of the noise, and whether it is narrow."""
        lows, lengths = self.edges[:-1, None, None], np.diff(self.edges)[:, None, None]
        middle, half = np.broadcast_arrays((lows - y + lengths / 2) / widths, lengths / 2 / widths)
        return middle, half, half * np.maximum(np.abs(middle), 1) < NARROW

    def below(self, y: Values, widths: Array) -> Array:
        middle, half, narrow = self._standard(y, widths)
        z = np.array([half - middle, -half - middle])
        integral = z * scipy.special.ndtr(z) + np.exp(-0.5 * z * z) / ROOT_TWO_PI
        return np.where(narrow, scipy.special.ndtr(-middle), (integral[0] - integral[1]) / half / 2)

    def log_ratio(self, y: Values, widths: Array) -> Array:
        middle, half, narrow = self._standard(y, widths)
        near, far = (scipy.special.log_ndtr(end - np.abs(middle)) for end in (half, -half))
        with np.errstate(divide="ignore", invalid="ignore"):
            exact = near + np.log(-np.expm1(far - near) * (ROOT_TWO_PI / 2) / half)
        return np.where(narrow, (middle**2 - 1) * half**2 / 6 - middle**2 / 2, exact)

    def moments(self, y: Values, widths: Array) -> tuple[Array, Array]:
        middle, half, narrow = self._standard(y, widths)
        logs, low, high = self.log_ratio(y, widths), middle - half, middle + half
        with np.errstate(over="ignore", invalid="ignore"):
            left, right = (np.exp(-0.5 * end**2 - logs) / (2 * half) for end in (low, high))
            mean = left - right
            variance = 1 + (low - mean) * left - (high - mean) * right
        # Far in a tail these cancel, and the piece's posterior is exponential from its near end.
        decay = 1 / np.maximum(np.abs(middle) - half, 1)
        far = (decay < 1 / FAR) & (half > 10 * decay)
        shift = np.where(far, np.sign(middle) * (decay * (1 - 2 * decay**2) - half), mean - middle)
        shift = np.where(narrow, -middle * half**2 / 3, np.nan_to_num(shift).clip(-half, half))
        variance = np.where(far, decay**2, np.nan_to_num(variance).clip(0, half**2))
        centres = (self.edges[:-1] + np.diff(self.edges) / 2)[:, None, None]
        return centres + widths * shift, widths**2 * np.where(narrow, half**2 / 3, variance)

    def tails(self, rows: Estimates, shares: Array, cut: Values) -> tuple[Values, Values]:
        pieces = shares.sum(axis=1)
        return (self.edges[1:] <= cut) @ pieces, (self.edges[:-1] >= cut) @ pieces

    def quantile(self, rows: Estimates, shares: Array, side: Values, mass: Values) -> Values:
        pieces, each = shares.sum(axis=1), np.arange(len(rows))
        ends = np.cumsum(pieces, axis=0)
        goal = np.where(side < 0, mass, ends[-1] - mass)
        piece = (ends[:-1] < goal).sum(axis=0)
        share = (1 - (ends[piece, each] - goal) / np.maximum(pieces[piece, each], 1e-300)).clip(
            0, 1
        )
        first, last = self.edges[piece], self.edges[piece + 1]
        low, high = (first - rows.y) / rows.se, (last - rows.y) / rows.se
        sign = np.where(low + high > 0, -1, 1)
        flipped = np.sort([sign * low, sign * high], axis=0)
        z = sign * rows.between(flipped[0], flipped[1], np.where(sign < 0, 1 - share, share))
        level = high - low < NARROW**2.5  # as in a row that says nothing
        return np.where(level, first + share * (last - first), rows.y + rows.se * z).clip(
            first, last
        )
