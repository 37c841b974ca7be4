"""What the solver sees of a user's mixture: shared parameters, and the fits after the main one."""

from __future__ import annotations

import contextlib
import copy
import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from fwcli.core.arrays import Influence, Memory, Values
from fwcli.core.domain import Box
from fwcli.core.errors import BudgetSpent, RunError
from fwcli.core.measure import Measure
from fwcli.core.problem import Certificate, Problem
from fwcli.core.unknowns import Fit, Parameter, Refit, Shared
from fwcli.problems.mixtures import mixture
from fwcli.problems.mixtures.likelihood import Likelihood
from fwcli.problems.mixtures.user.adjusted import Adjusted, Selection, Term
from fwcli.problems.mixtures.user.capped import NEEDS_SLIDING, Capped
from fwcli.problems.mixtures.user.family import UserFamily
from fwcli.problems.mixtures.user.intervals import Intervals
from fwcli.problems.mixtures.user.likelihood import UserLikelihood
from fwcli.problems.mixtures.user.quantities import Price, Quantity
from fwcli.problems.mixtures.user.shared import slope_of, starts_in
from fwcli.problems.mixtures.user.specification import Specification
from fwcli.problems.mixtures.user.units import Units

# From so many distinct units on, shared parameters are first fitted to one in so many of them.
LEAST_SAMPLED, THINNING = 2000, 10

UNFINISHED = "The budget ran out before the interval of {name} was found."


class Regression(UserLikelihood, mixture.Mixture):
    """With a selection or a cap on the atoms, the algorithm works on a stand-in that has them."""

    _specification: Specification
    _all: Units
    _rows: UserFamily
    _used: UserFamily
    _weights: ArrayLike | None
    _chances: Units | None  # of each unit's being seen
    _most_atoms: int | None
    _quantities: Sequence[Quantity]
    _intervals: bool
    _open: bool  # whether there are shared parameters that are yet to be fitted
    _stand_in: Adjusted | Capped | None = None
    # Of the problem that a run reports: its fit, with the quantities among the parameters.
    _fit: Fit | None = None
    _free: Fit | None = None  # … and the fit with no cap on the atoms
    _solved: Self | None = None  # what the latest run of this problem reported

    def _pose(self, units: Units) -> None:
        self._all = units
        mixture.Mixture.__init__(self, UserFamily.of(units), self._weights, None)
        self._withdraw(units)
        if self._chances is not None or self._most_atoms is not None:
            self._stand_in = self._with(())
            self.convex, self.prove, self.sample = False, None, None  # type: ignore[assignment]

    def _bounded(self, bounds: ArrayLike | None) -> Box:
        return self._rows.units.box

    @property
    def _shares(self) -> Values:
        return self._used_counts / self._total

    def _seen(self, theta: Mapping[str, float]) -> Units | None:
        """The chances that the units in the fit are seen."""
        used = np.flatnonzero(self._counts > 0)
        return None if self._chances is None else self._chances.take(used).at(theta)

    @functools.cached_property
    def _selection(self) -> Selection | None:
        if (units := self._seen(self._all.theta)) is None:
            return None
        return Selection(UserLikelihood(*UserFamily.of(units).pooled(self._shares), self.domain))

    def _with(self, terms: Sequence[Term]) -> Adjusted | Capped:
        """This problem with further terms in its J."""
        plain = self._chances is None and self._most_atoms is None
        base = self if plain else self._like(*self._pooled)
        assert isinstance(base, UserLikelihood)
        terms = [*filter(None, [self._selection]), *terms]
        if self._most_atoms is None:
            return Adjusted(base, terms)
        return Capped(Adjusted(base, terms) if terms else base, self._most_atoms)

    def stand_in(self, state: Memory) -> Problem:
        return self._stand_in or self

    def accepts(self, measure: Measure, state: Memory) -> bool:
        return True

    def objective(self, measure: Measure) -> float:
        return (self._stand_in.objective if self._stand_in else super().objective)(measure)

    def influence(self, measure: Measure) -> Influence:
        return (self._stand_in.influence if self._stand_in else super().influence)(measure)

    def certify(
        self, measure: Measure, state: Memory, tolerance: float, rng: np.random.Generator
    ) -> Certificate | None:
        certify = self._stand_in.certify if self._stand_in else super().certify
        return certify(measure, state, tolerance, rng)

    def coarse(self) -> Likelihood | None:
        """The search from several starts needs only a sample of the units."""
        if not self._open:
            return None if self._stand_in else super().coarse()
        if self.width < LEAST_SAMPLED:
            return None
        count = max(len(self._used) // THINNING, LEAST_SAMPLED // 4)
        some = np.sort(np.random.default_rng(0).choice(len(self._used), count, replace=False))
        other, seen = self._copy(), self._seen(self._all.theta)
        other._weights, other._chances = self._used_counts[some], seen and seen.take(some)
        other._pose(self._used.units.take(some))
        return other

    def _copy(self) -> Self:
        """Without anything that was computed on demand."""
        other = copy.copy(self)
        for name in vars(self):
            if isinstance(getattr(type(self), name, None), functools.cached_property):
                delattr(other, name)
        other._solved = other._stand_in = None
        return other

    def _named(self, theta: Values) -> dict[str, float]:
        return dict(zip(self._specification.shared, map(float, theta), strict=True))

    def shared(self) -> Shared | None:
        if (ranges := self._specification.ranges) is None or not self._open:
            return None
        level = self._level if self._intervals else None
        return Shared(ranges, starts_in(ranges), self._total, level)

    def at(self, theta: Values | Mapping[str, float]) -> Self:
        """The same problem with the shared parameters fixed, in their order or by name."""
        if isinstance(theta, Mapping):
            theta = np.array([theta[name] for name in self._specification.shared])
        other = self._copy()
        other._open = False
        other._pose(self._all.at(self._named(theta)))
        return other

    def slope(self, theta: Values, measure: Measure) -> Values:
        ranges, named = self._specification.ranges, self._named(theta)
        assert ranges is not None
        slope = slope_of(self._used.units.at(named), self._shares, measure, ranges)
        if (seen := self._seen(named)) is not None:
            slope -= slope_of(seen, self._shares, measure, ranges)
        return slope

    @property
    def _theta(self) -> Values:
        return np.array(list(self._all.theta.values()))

    def conclude(self, fit: Fit, refit: Refit) -> Self:
        if len(fit.measure) > (self._most_atoms or np.inf):
            raise RunError(NEEDS_SLIDING, fit.measure)
        done = self.at(fit.theta) if self._open else copy.copy(self)
        found = [
            Parameter(
                q.name, q.value(fit.measure, done._theta), note=UNFINISHED.format(name=q.name)
            )
            for q in self._quantities
        ]
        with contextlib.suppress(BudgetSpent):
            if self._most_atoms is not None:
                free = self._copy()
                free._most_atoms = None
                free._pose(self._all)
                done._free = refit(free, fit)
            start = fit if self._open else replace(fit, theta=self._theta)
            intervals = Intervals(start, self._total, self._level, refit, self._priced)
            for at, quantity in enumerate(self._quantities):
                found[at] = (
                    intervals.of(quantity) if self._intervals else replace(found[at], note="")
                )
        done._fit = replace(fit, parameters=(*fit.parameters, *found))
        self._solved = done
        return done

    def _priced(self, quantity: Quantity, prices: Values) -> Problem:
        if self._open:
            return _Priced(self, quantity, prices)
        return self._with([Price(quantity, self._theta, prices)])


class _Priced(Problem):
    """J plus multiples of a quantity's expectations, over the shared parameters too."""

    def __init__(self, problem: Regression, quantity: Quantity, prices: Values) -> None:
        self.problem, self.quantity, self.prices = problem, quantity, prices
        self.domain, self.shared = problem.domain, problem.shared

    def objective(self, measure: Measure) -> float:
        return self.at(self.problem._theta).objective(measure)

    def at(self, theta: Values) -> Problem:
        return self.problem.at(theta)._priced(self.quantity, self.prices)

    def slope(self, theta: Values, measure: Measure) -> Values:
        own = self.quantity.slopes(measure, theta) @ self.prices
        return self.problem.slope(theta, measure) + own
