"""What the prover asks of the parts of a sum, and the interpolation that it applies to them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fwcli.core.arrays import Array, Points, Values
from fwcli.core.rounding import EPSILON
from fwcli.engine.proof import chebyshev

# With this degree and Bernstein ellipse, a Gaussian on a cell four σ wide is resolved to 1e-12.
DEGREE, ELLIPSE = 24, 5.0
LEBESGUE = chebyshev.lebesgue(DEGREE + 1)
# The ellipse reaches so many half-widths along the real axis, and less in every other direction.
REACH = (ELLIPSE + 1 / ELLIPSE) / 2


def remainder_share(dim: int) -> float:
    """Interpolation errs along an axis by this share of the greatest |S| on that axis' ellipse."""
    return float(4 * ELLIPSE**-DEGREE / (ELLIPSE - 1) * LEBESGUE ** (dim - 1))


def frame(lows: Points, highs: Points) -> tuple[Points, Points]:
    """Centres and half-widths that cover the cells in spite of rounding."""
    centres = np.clip(lows / 2 + highs / 2, lows, highs)
    return centres, np.maximum(highs - centres, centres - lows) * (1 + EPSILON)


class Terms(Protocol):
    """Some terms S of the sum, best all of about one width. Cells are centres ± halves, (m, dim).

    A method raises BudgetSpent to give the proof up.
    """

    def ceiling(self, centres: Points, halves: Points) -> Values:
        """A bound on S over each real cell, rounding included, analytic there or not."""
        ...

    def envelope(self, centres: Points, real: Points, imaginary: Points) -> Values:
        """A bound on |S(z)| where |Re z − centre| ≤ real and |Im z| ≤ imaginary.

        Infinite, or NaN, unless S is analytic there.
        """
        ...

    def on_meshes(self, centres: Points, halves: Points, nodes: Values) -> tuple[Array, Values]:
        """S at centre + halves·nodes, shape (m, len(nodes), …), and a bound on each cell's error.

        The error covers the rounding of the points too.
        """
        ...


class Patches(Protocol):
    """What is known of some terms on each of some cells."""

    @property
    def ceilings(self) -> Values:
        """As in Terms."""
        ...

    def remainders(self, index: Array, allowed: float) -> Points:
        """Parts, one per axis, of a bound on the interpolation error. More than allowed cuts."""
        ...

    def values(self, index: Array, nodes: Values) -> tuple[Array, Values]:
        """As `Terms.on_meshes`, in each cell's frame."""
        ...


class Piecewise(Protocol):
    """Terms that may jump or kink, and so must know a cell's ends exactly."""

    @property
    def thresholds(self) -> Sequence[Values]:
        """Sorted, by axis. A cell is cut there first: before, at and after the threshold."""
        ...

    def on(self, lows: Points, highs: Points) -> Patches: ...

    def __call__(self, points: Points) -> Values:
        """About S at the points. No bound rests on it."""
        ...


@dataclass(frozen=True)
class Seamless:
    """Terms as one piece."""

    terms: Terms
    thresholds: Sequence[Values] = ()

    def on(self, lows: Points, highs: Points) -> Patches:
        centres, halves = frame(lows, highs)
        return _Framed(self.terms, centres, halves, self.terms.ceiling(centres, halves))

    def __call__(self, points: Points) -> Values:
        found, errors = self.terms.on_meshes(points, np.zeros(points.shape), np.zeros(1))
        return found.ravel() - errors


@dataclass(frozen=True)
class _Framed:
    terms: Terms
    centres: Points
    halves: Points
    ceilings: Values

    def remainders(self, index: Array, allowed: float) -> Points:
        dim, halves = self.centres.shape[1], self.halves[index]
        axes = np.eye(dim)[:, None]
        real = halves * (1 + axes * (REACH - 1))
        imaginary = halves * axes * (ELLIPSE - 1 / ELLIPSE) / 2
        sizes = self.terms.envelope(
            np.tile(self.centres[index], (dim, 1)),
            real.reshape(-1, dim),
            imaginary.reshape(-1, dim),
        )
        return remainder_share(dim) * sizes.reshape(dim, -1).T

    def values(self, index: Array, nodes: Values) -> tuple[Array, Values]:
        return self.terms.on_meshes(self.centres[index], self.halves[index], nodes)
