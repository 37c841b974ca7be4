"""The incidents that every response problem starts from."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np
import scipy

from fwcli.core.arrays import Points, Values
from fwcli.core.domain import Box
from fwcli.core.errors import require
from fwcli.core.measure import Measure
from fwcli.core.problem import Columns
from fwcli.core.settings import Sources, TableSettings
from fwcli.core.view import View
from fwcli.problems.weighted import resample, scatter

# The simulated town, in km: a centre and two suburbs, each with its share and its spread.
DISTRICTS = np.array([[0.0, 0.0], [3.0, 2.0], [-2.0, 3.0]])
DISTRICT_SHARES = np.array([0.5, 0.3, 0.2])
DISTRICT_SPREADS = np.array([1.0, 0.6, 0.5])


@dataclass(frozen=True)
class Incidents:
    """Distinct places, the share of incidents at each, and where responders may stand."""

    points: Points
    shares: Values
    domain: Box
    total: float = 1.0  # the sum of the weights
    simulated: bool = False

    @classmethod
    def pooled(
        cls, points: Points, domain: Box, weights: Values | None = None, simulated: bool = False
    ) -> Incidents:
        law = Measure(points, weights).tidied()
        total = len(points) if weights is None else weights.sum()
        return cls(law.atoms, law.weights, domain, float(total), simulated)

    def __len__(self) -> int:
        return len(self.points)

    @property
    def law(self) -> Measure:
        return Measure.unchecked(self.points, self.shares)

    @property
    def diameter(self) -> float:
        """Of the least box that holds the domain and the incidents."""
        corners = np.vstack([self.points, self.domain.lower, self.domain.upper])
        return float(np.linalg.norm(np.ptp(corners, axis=0)))

    @property
    def spread(self) -> float:
        """The mean distance from the centre of mass."""
        offsets = self.points - self.shares @ self.points
        return float(self.shares @ np.linalg.norm(offsets, axis=1))

    @functools.cached_property
    def tree(self) -> scipy.spatial.cKDTree:
        return scipy.spatial.cKDTree(self.points, leafsize=8)

    def gathered(self, most: int) -> Incidents:
        """At most so many places: groups of neighbours, each at its centre of mass."""
        rows, firsts = self.tree.indices, np.zeros(1, dtype=int)
        while 2 * len(firsts) <= min(most, len(self)):
            firsts = np.union1d(firsts, (firsts + np.append(firsts[1:], len(self))) // 2)
        shares = np.add.reduceat(self.shares[rows], firsts)
        points = np.add.reduceat(self.shares[rows, None] * self.points[rows], firsts)
        return Incidents(points / shares[:, None], shares, self.domain, self.total)

    def draw(self, count: int, rng: np.random.Generator) -> Incidents:
        rows, shares = resample(self.shares, count, rng)
        return Incidents(self.points[rows], shares, self.domain, self.total)

    def tables(self) -> dict[str, Columns]:
        columns = dict(zip(self.domain.names, self.points.T, strict=True))
        return {"data": columns} if self.simulated else {}

    def map(self, measure: Measure, label: str) -> View:
        measures = {"incidents": self.law, label: measure}
        return scatter("map", f"Incidents and {label}", self.domain.names, measures)


@dataclass(frozen=True)
class IncidentSettings(TableSettings):
    def given(self, sources: Sources) -> Incidents | None:
        """The user's table, if there is one."""
        if (rows := self.rows(sources)) is None:
            return None
        return Incidents.pooled(rows.points, self.region(rows.points, rows.names), rows.weights)

    def town(self, sources: Sources, count: int, dim: int) -> Incidents:
        """Simulated incidents, in as many coordinates as `bounds` has if it is set."""
        dim = dim if self.bounds is None else min(Box.from_bounds(self.bounds).dim, 2)
        district = sources.rng.choice(len(DISTRICTS), count, p=DISTRICT_SHARES)
        scattered = DISTRICT_SPREADS[district, None] * sources.rng.standard_normal((count, dim))
        points = DISTRICTS[district, :dim] + scattered
        return Incidents.pooled(points, self.region(points), simulated=True)

    def region(self, points: Points, names: list[str] | None = None) -> Box:
        box = self.box(points, names)
        require(box.bounded, f"problem.bounds is {self.bounds}. Give finite bounds.")
        return box

    def require_positive(self, *keys: str) -> None:
        for key in keys:
            value = getattr(self, key)
            require(0 < value < math.inf, f"problem.{key} is {value:g}. Give a positive number.")
