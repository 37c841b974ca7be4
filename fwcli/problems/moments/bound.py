"""The least value of a function of expectations, given linear constraints on others."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fwcli.core.arrays import Memory, Points, mesh_of
from fwcli.core.domain import Domain, lattice
from fwcli.core.linear import LinearLoss
from fwcli.core.measure import Measure
from fwcli.core.problem import Certificate, GapKind
from fwcli.core.rounding import EPSILON
from fwcli.core.view import Layer, View
from fwcli.formulas import Expression
from fwcli.formulas.bounds.floor import unproved
from fwcli.problems.constrained.constraints import Constraints
from fwcli.problems.constrained.lagrangian import Lagrangian
from fwcli.problems.constrained.problem import Constrained
from fwcli.problems.expectation import PROBES
from fwcli.problems.moments.dual import Bounder, Dual
from fwcli.problems.moments.optimum import Optimum

# The default stop.gap follows the range of J, but above 1, at most so many times its terms at the
# optimum: a wide box must not loosen it.
MOST_UNIT = 10.0


class MomentBound(Constrained):
    """Where the posed domain is unbounded, `domain` is a window of it around the optimum.

    The sliding step is the linear programme's optimum, and the same programme's dual bounds the
    gap of any measure. `stated` is J as the user wrote it, which equals the base's where feasible.
    """

    label = "the objective"

    def __init__(
        self,
        stated: LinearLoss,
        base: LinearLoss,
        constraints: Constraints,
        tolerance: float,
        optimum: Optimum,
        terms: list[Expression],
        reason: str | None,
    ) -> None:
        super().__init__(base, constraints, tolerance)
        self.stated, self.optimum = stated, optimum
        self._bounder = Bounder(optimum, terms, base.domain, reason)
        self._dual: Dual | None = None
        self.gap_unit = min(base.gap_unit or 1.0, max(MOST_UNIT * optimum.size, 1.0))

    def objective(self, measure: Measure) -> float:
        return self.stated.objective(measure)

    def stand_in(self, state: Memory) -> Lagrangian:
        lagrangian = super().stand_in(state)
        lagrangian.correct = self._optimal
        lagrangian.candidates = self._candidates  # type: ignore[attr-defined]
        if self.optimum.escape is not None:
            lagrangian.beyond = math.inf
        return lagrangian

    def _optimal(self, measure: Measure, tolerance: float, spend: Callable[[], None]) -> Measure:
        spend()
        return self.optimum.best.measure

    def _candidates(self, measure: Measure) -> Points:
        """The optimum's atoms, which only a proof may have seen; and the atoms moved to each jump
        or kink, and to just beside it."""
        found = [self.optimum.best.measure.atoms]
        for axis, cuts in enumerate(self.optimum.feasible.cuts):
            places = np.concatenate([cuts, np.nextafter(cuts, -np.inf), np.nextafter(cuts, np.inf)])
            atoms = measure.atoms[: 1 if measure.dim == 1 else None]
            pairs = mesh_of([np.arange(len(atoms)), places])
            found.append(atoms[pairs[:, 0].astype(int)])
            found[-1][:, axis] = pairs[:, 1]
        return np.concatenate(found)

    def advance(self, state: Memory, measure: Measure, gap: float, solved: bool) -> bool:
        """At the programme's optimum its multipliers are known, and no penalty is needed."""
        best = self.optimum.best.measure
        if not np.array_equal(measure.atoms, best.atoms):
            return super().advance(state, measure, gap, solved)
        multipliers = self.optimum.last.vertex.multipliers * np.abs(self.constraints.units)
        if not state.get("rho") and np.array_equal(state.get("multipliers", ()), multipliers):
            return False
        state.clear()
        state.update(multipliers=multipliers, rho=np.array(0.0))
        return True

    def certify(
        self, measure: Measure, state: Memory, tolerance: float, rng: np.random.Generator
    ) -> Certificate | None:
        if not self.convex and not np.array_equal(measure.atoms, self.optimum.best.measure.atoms):
            return None  # the dual speaks of that stationary point alone
        if self._dual is None:
            self._dual = self._bounder.bound(tolerance)
        dual, value = self._dual, self.objective(measure)
        values, sizes = self.optimum.exchange.features(measure.atoms)
        pull = float(dual.multipliers @ (measure.weights @ values))
        rounding = 8 * EPSILON * (abs(value) + measure.weights @ sizes @ np.abs(dual.multipliers))
        gap = max(value + pull - dual.value, 0.0) + abs(pull) + rounding
        notes = [self.optimum.unattained()]
        notes += [unproved(dual.reason)] if dual.reason and self.convex else []
        kind: GapKind = "searched" if dual.reason else "proved"
        return Certificate(
            value, gap, kind, None, self.feasible(measure), tuple(filter(None, notes))
        )

    def summary(self, measure: Measure) -> dict[str, Any]:
        summary, count = super().summary(measure), len(self.constraints)
        under = f" under {count} constraint{'s' * (count > 1)}" * bool(count)
        atoms = f"{len(measure)} atom{'s' * (len(measure) > 1)}"
        headline = f"{self.label} = {self.objective(measure):.7g}, at a distribution with {atoms}"
        return summary | {
            "title": f"The least value of {self.label}{under}",
            "headline": headline + " that breaks the constraints" * (not summary["feasible"]),
            "attained": self.optimum.unattained() is None,
        }

    def views(self, measure: Measure) -> list[View]:
        """An atom on its way to infinity is left out, or it would be all that one could see."""
        inside = (self.domain.project(measure.atoms) == measure.atoms).all(axis=1)
        if inside.all() or not inside.any():
            return self.base.views(measure)
        near = Measure.unchecked(measure.atoms[inside], measure.weights[inside])
        views = self.base.views(near)
        if measure.dim == 1:
            line, (name,), places = (
                lattice(self.domain, PROBES),
                self.domain.names,
                near.atoms[:, 0],
            )
            heights = Lagrangian(self.base, self._latest).influence(measure)(line)
            stems = Layer("stems", places, near.weights)
            dots = Layer("points", places, 0 * places, near.weights, "atoms")
            curve = Layer("line", line[:, 0], heights, label="h")
            views.append(View("atoms", "The atoms, but for the outermost", name, "weight", [stems]))
            views.append(View("influence", "Influence function", name, "h", [curve, dots]))
        return views


def window_around(optimum: Optimum) -> tuple[Points, Points]:
    """Limits that hold the optimum and all landmarks, with as much room again on each side."""
    domain: Domain = optimum.domain
    atoms = optimum.best.measure.atoms
    if optimum.escape is not None:  # the first window that holds a feasible measure must do
        reach = np.full(domain.dim, optimum.feasible.radius)
        return -reach, reach
    limits = []
    for axis, cuts in enumerate(optimum.feasible.cuts):
        marks = np.concatenate([atoms[:, axis], cuts, [domain.lower[axis], domain.upper[axis]]])
        marks = np.clip(marks[np.isfinite(marks)], domain.lower[axis], domain.upper[axis])
        low, high = (marks.min(), marks.max()) if len(marks) else (0.0, 0.0)
        room = (high - low) or max(abs(low), 1.0)
        limits.append((low - room, high + room))
    lower, upper = np.array(limits).T
    return lower, upper
