"""The settings that can be used."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from decimal import Decimal

import numpy as np

from fwcli.core.arrays import Array, Points, Values
from fwcli.core.errors import require
from fwcli.problems.design.models.factors import Factors
from fwcli.problems.regions.candidates import Candidates

# A share of a step, or of a range, that is only rounding error.
SLACK = 1e-9
# Where the nearest setting breaks a constraint, so many others around it are tried.
ROUNDINGS = 96


def decimals(number: float) -> int:
    """The digits after the point in the number as one would type it."""
    return max(0, -int(Decimal(repr(float(number))).normalize().as_tuple().exponent))


class Lattice:
    """The region, with some continuous factors held to a lattice.

    A lattice starts at the low end of the range if it then meets the high end, and otherwise holds
    the multiples of its step. `rounded` factors keep the multiples of theirs, and both ends.
    """

    def __init__(
        self, factors: Factors, steps: Mapping[int, float], rounded: Mapping[int, float] = {}
    ) -> None:
        self.factors, self.region, self.constraints = factors, factors.region, factors.constraints
        box = factors.box or self.region
        self.lower, self.upper = box.lower.copy(), box.upper.copy()
        self.steps = {**rounded, **steps}
        rows = np.empty((0, 0)) if self.constraints is None else self.constraints.mentions
        self.walled = np.flatnonzero(np.any(rows, axis=0)).tolist()  # the factors in constraints
        self._origins = {axis: self._fit(axis, step) for axis, step in steps.items()}

    def _fit(self, axis: int, step: float) -> float:
        """Narrow the range to the lattice, and return the lattice's origin."""
        low, high = self.lower[axis], self.upper[axis]
        count = (high - low) / step
        if abs(count - round(count)) <= SLACK * count:
            return float(low)
        first, last = math.ceil(low / step - SLACK), math.floor(high / step + SLACK)
        require(
            first < last,
            f"problem.steps gives '{self.region.names[axis]}' a step of {step:g}, which leaves "
            f"fewer than two settings from {low:g} to {high:g}. Give a smaller step, or widen "
            "the range.",
        )
        self.lower[axis], self.upper[axis] = (
            round(end * step, decimals(step)) for end in (first, last)
        )
        return 0.0

    def along(self, axis: int, values: Array) -> Array:
        """The nearest settings of one factor."""
        if (levels := self.region.levels.get(axis)) is not None:
            return levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, values)]
        low, high = self.lower[axis], self.upper[axis]
        if (step := self.steps.get(axis)) is None:
            return values.clip(low, high)
        origin, slack = self._origins.get(axis, 0.0), SLACK * min(step, high - low)
        nearest = origin + step * np.rint((values - origin) / step)
        nearest = nearest.round(max(decimals(step), decimals(origin))).clip(low, high) + 0.0
        return np.where(values <= low + slack, low, np.where(values >= high - slack, high, nearest))

    def snapped(self, points: Array) -> Array:
        return np.stack([self.along(a, points[..., a]) for a in range(self.region.dim)], axis=-1)

    @functools.cached_property
    def _catalogue(self) -> tuple[Values, Array]:
        assert isinstance(self.region, Candidates)
        keys = self._keys(self.region.points)
        return np.sort(keys), np.argsort(keys)

    def _keys(self, points: Array) -> Array:
        """A hash of each point's bits."""
        bits = (points + 0.0).view(np.uint64)
        mixed = (bits ^ bits >> np.uint64(32)) * self._odd
        return ((mixed ^ mixed >> np.uint64(29)) * self._odd).sum(axis=-1)

    @functools.cached_property
    def _odd(self) -> Array:
        return np.random.default_rng(0).integers(1 << 63, size=self.region.dim, dtype="u8") | 1

    def listed(self, points: Array) -> Array:
        """The row of each point among the candidates, or −1."""
        (known, rows), keys = self._catalogue, self._keys(points)
        places = np.searchsorted(known, keys).clip(max=len(known) - 1)
        return np.where(known[places] == keys, rows[places], -1)

    def allowed(self, points: Array) -> Array:
        """Whether snapped points lie in the region."""
        if isinstance(self.region, Candidates):
            return self.listed(points) >= 0
        if self.constraints is None:
            return np.ones(points.shape[:-1], bool)
        return self.constraints.met(points.reshape(-1, self.region.dim)).reshape(points.shape[:-1])

    def nearest(self, points: Points, held: Sequence[int] = ()) -> tuple[Points, Array]:
        """An allowed setting near each point, and whether one was found.

        Equal points get equal settings, and `held` factors their nearest ones.
        """
        found = self.snapped(points)
        met = self.allowed(found)
        if met.all() or not self.steps:
            return found, met
        reach = np.array([self.steps.get(a, 0) * (a not in held) for a in range(self.region.dim)])
        shifts = np.random.default_rng(0).uniform(-1, 1, (ROUNDINGS, self.region.dim))
        shifts *= reach * np.linspace(0.5, 2, ROUNDINGS)[:, None]
        lost = np.flatnonzero(~met)
        trials = self._balanced(self.snapped(points[lost, None] + shifts), held)
        distances = np.square((trials - points[lost, None]) / self.region.sides).sum(axis=2)
        distances[~self.allowed(trials)] = np.inf
        found[lost] = trials[np.arange(len(lost)), distances.argmin(axis=1)]
        met[lost] = np.isfinite(distances.min(axis=1))
        return found, met

    def _balanced(self, trials: Array, held: Sequence[int]) -> Array:
        """With each equality restored by the factors in it that have the finest steps, in turn."""
        if self.constraints is None:
            return trials
        equal = self.constraints.equal
        for row, limit in zip(
            self.constraints.rows[equal], self.constraints.limits[equal], strict=True
        ):
            grain = {
                axis: self.steps.get(axis, 0) * abs(row[axis])
                for axis in self.region.moving.tolist()
                if row[axis] and axis not in held
            }
            finest = [axis for axis in grain if grain[axis] == min(grain.values())]
            for turn, axis in enumerate(finest):
                some = trials[:, turn :: len(finest)]
                lack = (limit - some @ row) / row[axis]
                some[..., axis] = self.along(axis, some[..., axis] + lack)
        return trials
