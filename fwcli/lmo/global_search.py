"""SciPy's global optimisers, each followed by a local descent."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
import scipy

from fwcli.core.arrays import Influence, Points, Values
from fwcli.core.errors import require
from fwcli.core.measure import Measure
from fwcli.core.parts import Estimate, Step
from fwcli.lmo.search import Search, descended

# Near the optimum h has many minima of almost equal depth, of which these optimisers find one.
# Descents from this many atoms cover the others.
ATOM_STARTS = 32


class UnitCubeSearch(Search):
    @abstractmethod
    def best(self, height: Influence, dim: int, rng: np.random.Generator) -> Values:
        """The minimiser of a function on the unit cube."""

    def explore(self, step: Step, measure: Measure, influence: Estimate) -> tuple[Points, Values]:
        domain = step.problem.domain

        def place(unit: Points) -> Points:
            return domain.project(domain.lower + unit * (domain.upper - domain.lower))

        def height(unit: Points) -> Values:
            return np.nan_to_num(influence.value(place(unit)), nan=np.finfo(float).max)

        found = place(self.best(height, domain.dim, step.rng)[None])
        return descended(step, measure, influence, found, ATOM_STARTS)


@dataclass(frozen=True)
class DifferentialEvolution(UnitCubeSearch):
    population: int = 30  # members per dimension
    generations: int = 40

    def __post_init__(self) -> None:
        require(self.population >= 5, f"lmo.population is {self.population}. Give at least 5.")
        require(self.generations >= 1, f"lmo.generations is {self.generations}. Give at least 1.")

    def best(self, height: Influence, dim: int, rng: np.random.Generator) -> Values:
        return scipy.optimize.differential_evolution(
            lambda members: height(members.T),
            [(0, 1)] * dim,
            popsize=self.population,
            maxiter=self.generations,
            polish=False,
            vectorized=True,
            updating="deferred",
            rng=rng,
        ).x


@dataclass(frozen=True)
class Direct(UnitCubeSearch):
    evaluations: int = 500  # of h, per dimension

    def __post_init__(self) -> None:
        require(self.evaluations >= 1, f"lmo.evaluations is {self.evaluations}. Give at least 1.")

    def best(self, height: Influence, dim: int, rng: np.random.Generator) -> Values:
        return scipy.optimize.direct(
            lambda point: float(height(point[None])[0]),
            [(0, 1)] * dim,
            maxfun=self.evaluations * dim,
            locally_biased=False,
        ).x
