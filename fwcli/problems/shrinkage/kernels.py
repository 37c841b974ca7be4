"""The likelihood of a row given one component of the prior, as families in one number x.

The prior's centre is at 0. Each component is a distribution, so each φ is a mean of the noise's own
likelihood, and a short sum that is close to a long one for points is as close for components.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

from fwcli.core.arrays import Array, Points, Values
from fwcli.engine.rows.family import Family, exponential
from fwcli.problems.mixtures.gaussian import Gaussian
from fwcli.problems.shrinkage.noise import Estimates
from fwcli.problems.shrinkage.posterior.slabs import ROOT_TWO_PI

# Over a stretch on which the log-likelihood changes by less, a difference of distribution
# functions cancels, and four Gauss nodes are exact to rounding.
SHORT, GAUSS_NODES = 0.1, 4
# Stands in for a φ of zero that is divided by, or whose logarithm is taken.
TINY = 1e-300

Kernel = Callable[[Points, Points], Family]  # from the rows' y and se, under normal noise


class Summed(Family):
    """A family that has φ and its derivatives, and not their logarithms."""

    def jet(self, points: Points) -> Array:
        """φ, φ′ and φ″, shape (3, m, n)."""
        raise NotImplementedError

    def log_ratio(self, points: Points, origin: Points | None = None) -> Array:
        return np.log(np.maximum(self.ratio(points, origin), TINY))

    def derivatives(self, points: Points) -> tuple[Array, Array, Array]:
        ratio, first, second = self.jet(points)
        score = first / (floor := np.maximum(ratio, TINY))
        return ratio, score[None], (second / floor - score * score)[None, None]


@dataclass(frozen=True, eq=False)
class Component(Family):
    """Under normal noise, with φ in units of the noise's own peak."""

    y: Points
    se: Points
    blur: float = 0.0  # the least standard deviation of a normal component

    def __len__(self) -> int:
        return len(self.y)

    def take(self, rows: slice | Array) -> Self:
        return self.on(self._points.take(rows))

    def on(self, rows: Component | Gaussian) -> Self:
        """The same components, for other rows."""
        return replace(self, y=rows.y, se=rows.se)

    @functools.cached_property
    def _points(self) -> Gaussian:
        return Gaussian(self.y, self.se)

    @functools.cached_property
    def _blurred(self) -> Points:
        return np.sqrt(self.se**2 + self.blur**2) if self.blur else self.se

    def log_peaks(self) -> Values:
        return self._points.log_peaks()

    def summarised(self, coefficients: Values) -> tuple[Family, Values, float]:
        fewer, signed, error = self._points.summarised(coefficients)
        if fewer is self._points:
            return self, coefficients, 0.0
        assert isinstance(fewer, Gaussian)
        return self.on(fewer), signed, error


class Locations(Component):
    """N(x, blur²)."""

    @functools.cached_property
    def _wider(self) -> Gaussian:
        return Gaussian(self.y, self._blurred)

    @functools.cached_property
    def _log_height(self) -> Array:
        return np.log(self.se / self._blurred).T

    @property
    def modes(self) -> Points:
        return self.y

    @property
    def scales(self) -> Points:
        return self._blurred

    @property
    def rounding(self) -> float:  # type: ignore[override]
        return self._wider.rounding

    def log_ratio(self, points: Points, origin: Points | None = None) -> Array:
        logs = self._wider.log_ratio(points, origin)
        return np.add(logs, self._log_height, out=logs)

    def derivatives(self, points: Points) -> tuple[Array, Array, Array]:
        ratio, score, bend = self._wider.derivatives(points)
        return ratio * (self.se / self._blurred).T, score, bend

    def log_envelope(self, centres: Points, real: Points, imaginary: Points) -> Array:
        return self._wider.log_envelope(centres, real, imaginary) + self._log_height

    def reach(self, depth: float | Values) -> tuple[Points, Points]:
        return self._wider.reach(depth)


class Scales(Component):
    """N(0, blur² + x²), so φ = √(se²/v)·exp(−y²/2v) with v = se² + blur² + x²."""

    @functools.cached_property
    def _least(self) -> Array:
        return self._blurred.T**2

    @functools.cached_property
    def modes(self) -> Points:
        return np.sqrt(np.maximum(self.y**2 - self._least.T, 0))

    @functools.cached_property
    def scales(self) -> Points:
        return 0.5 * np.maximum(np.abs(self.y), self._blurred)

    def ratio(self, points: Points, origin: Points | None = None) -> Array:
        precision = 1 / (self._least + np.square(points if origin is None else points + origin))
        return exponential(-0.5 * self.y.T**2 * precision) * (self.se.T * np.sqrt(precision))

    def log_ratio(self, points: Points, origin: Points | None = None) -> Array:
        variance = self._least + np.square(points if origin is None else points + origin)
        return -0.5 * (self.y.T**2 / variance + np.log(variance / self.se.T**2))

    def derivatives(self, points: Points) -> tuple[Array, Array, Array]:
        precision = 1 / (self._least + points**2)
        squares = self.y.T**2 * precision
        rise = (squares - 1) * precision
        bend = rise + 2 * (points * precision) ** 2 * (1 - 2 * squares)
        return self.ratio(points), (points * rise)[None], bend[None, None]

    def log_envelope(self, centres: Points, real: Points, imaginary: Points) -> Array:
        """For v = se² + blur² + z² with Re v > 0: |v| ≥ Re v, and Re(1/v) = cos(arg v)/|v|."""
        near, far = np.maximum(np.abs(centres) - real, 0), np.abs(centres) + real
        least, most = self._least + near**2 - imaginary**2, self._least + far**2 + imaginary**2
        sound = least > 1e-3 * (self._least + near**2)  # so that no digits were lost
        least = np.where(sound, least, 1)
        cosine = least / np.hypot(least, 2 * far * imaginary)
        logs = -0.5 * (self.y.T**2 * cosine / most + np.log(least / self.se.T**2))
        return np.where(sound, logs, np.inf)


class Uniforms(Component, Summed):
    """Uniform between 0 and x, so φ is the mean of g(t) = exp(−(y − t)²/2se²) over that stretch."""

    # A difference of distribution functions loses up to 1/SHORT more than its terms.
    rounding = 8 * Family.rounding

    @functools.cached_property
    def modes(self) -> Points:
        z = np.abs(self.y) / self.se
        return self.y + np.sign(self.y) * self.se * np.minimum(z / 2, np.sqrt(2 * np.log1p(z / 3)))

    @property
    def scales(self) -> Points:
        return self.se

    @functools.cached_property
    def _standard(self) -> tuple[Values, Values, Values]:
        """z = |y|/se; the rate ±1/se that turns x the same way; and Φ(−z)."""
        rate = np.where(self.y < 0, -1 / self.se, 1 / self.se)[:, 0]
        return self.y[:, 0] * rate, rate, scipy.special.ndtr(-self.y[:, 0] * rate)

    def ratio(self, points: Points, origin: Points | None = None) -> Array:
        return self._jet(points, np.zeros((1, 1)) if origin is None else origin, 1)[0]

    def jet(self, points: Points) -> Array:
        return self._jet(points, np.zeros((1, 1)), 3)

    def _jet(self, points: Points, origin: Points, orders: int) -> Array:
        z, rate, start = self._standard
        length, end = (points + origin) * rate, (points - (self.y.T - origin)) * rate
        short = np.abs(length) < SHORT / np.maximum(z, 1)
        jet, safe = np.empty((orders, *length.shape)), np.where(short, 1, length)
        jet[0] = (scipy.special.ndtr(end) - start) * ROOT_TWO_PI / safe
        if orders > 1:
            height = np.exp(-0.5 * end * end)
            jet[1] = (height - jet[0]) / safe
            jet[2] = -(end * height + 2 * jet[1]) / safe
        if short.any():
            nodes, weights = scipy.special.roots_sh_legendre(GAUSS_NODES)
            t = nodes[:, None] * length[short] - np.broadcast_to(z, short.shape)[short]
            heights = np.exp(-0.5 * t * t)
            for order, factor in enumerate((1, -t, t * t - 1) if orders > 1 else (1,)):
                jet[order][short] = weights * nodes**order @ (factor * heights)
        for order in range(1, orders):
            jet[order:] *= rate
        return jet

    def log_envelope(self, centres: Points, real: Points, imaginary: Points) -> Array:
        """Integrate g from 0 to Re z and then up to z: |φ(z)| ≤ φ(Re z) + |Im z / z|·max |g|."""
        y, se, low, high = self.y.T, self.se.T, centres - real, centres + real
        near = np.maximum(np.abs(centres) - real, 0)
        beyond = np.maximum(np.maximum(np.minimum(low, 0) - y, y - np.maximum(high, 0)), 0) / se
        # g's integral over the stretch is at most its highest there, times the length or √2π·se.
        flat = -0.5 * beyond**2 - np.log(np.maximum(near / (ROOT_TWO_PI * se), 1))
        if not imaginary.any():
            return flat
        apart = np.maximum(np.abs(y - centres) - real, 0)
        with np.errstate(divide="ignore"):
            share = np.log(imaginary / np.maximum(np.maximum(near, imaginary), TINY))
        return np.logaddexp(flat, share + 0.5 * ((imaginary / se) ** 2 - (apart / se) ** 2))


class Symmetric(Uniforms):
    """Uniform between −x and x."""

    @functools.cached_property
    def modes(self) -> Points:
        return np.abs(Uniforms(self.y, self.se).modes) * (np.abs(self.y) > self.se)

    def _jet(self, points: Points, origin: Points, orders: int) -> Array:
        signs = np.array([1, -1, 1])[:orders, None, None]
        return (
            super()._jet(points, origin, orders) + signs * super()._jet(-points, -origin, orders)
        ) / 2

    def log_envelope(self, centres: Points, real: Points, imaginary: Points) -> Array:
        own = super().log_envelope
        return np.logaddexp(
            own(centres, real, imaginary), own(-centres, real, imaginary)
        ) - math.log(2)


@dataclass(frozen=True, eq=False)
class Layered(Summed):
    """A kernel under noise that is not normal: the sum over the noise's normal layers."""

    rows: Estimates
    kernel: Kernel

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, rows: slice | Array) -> Self:
        return type(self)(self.rows.take(rows), self.kernel)

    @functools.cached_property
    def _core(self) -> Family:
        return self.kernel(self.rows.y[:, None], self.rows.se[:, None])

    @property
    def modes(self) -> Points:
        return self._core.modes

    @property
    def scales(self) -> Points:
        return self._core.scales

    @property
    def rounding(self) -> float:  # type: ignore[override]
        return self._core.rounding + len(self._layers)

    def log_peaks(self) -> Values:
        return self.rows.log_peaks()

    @functools.cached_property
    def _layers(self) -> list[tuple[Values, Family]]:
        """Each layer's family, and the factor that puts its φ in units of the noise's peak."""
        heights, widths = self.rows.layers
        families = [self.kernel(self.rows.y[:, None], width[:, None]) for width in widths]
        peaks = np.exp([family.log_peaks() for family in families])
        return list(zip(heights * peaks * widths * ROOT_TWO_PI, families, strict=True))

    def ratio(self, points: Points, origin: Points | None = None) -> Array:
        return np.asarray(sum(factor * own.ratio(points, origin) for factor, own in self._layers))

    def jet(self, points: Points) -> Array:
        jet = np.zeros((3, len(points), len(self)))
        for factor, own in self._layers:
            ratio, score, bend = own.derivatives(points)
            jet[0] += (ratio := ratio * factor)
            jet[1] += ratio * score[0]
            jet[2] += ratio * (bend[0, 0] + score[0] ** 2)
        return jet

    def log_envelope(self, centres: Points, real: Points, imaginary: Points) -> Array:
        logs = (
            np.log(np.maximum(factor, TINY)) + own.log_envelope(centres, real, imaginary)
            for factor, own in self._layers
        )
        return functools.reduce(np.logaddexp, logs)


def under(rows: Estimates, kernel: Kernel) -> Family:
    """The kernel's family for these rows, whatever their noise."""
    return kernel(rows.y[:, None], rows.se[:, None]) if rows.df is None else Layered(rows, kernel)
