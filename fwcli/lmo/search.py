"""What every global search for min h shares."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace
from typing import ClassVar, Protocol

import numpy as np

from fwcli.core.arrays import Points, Values
from fwcli.core.errors import RunError
from fwcli.core.measure import Measure
from fwcli.core.parts import Estimate, Oracle, Step, Target
from fwcli.core.problem import HasCertificate, HasSearch, offers
from fwcli.core.result import Result
from fwcli.engine.search.minima import (
    DESCENTS,
    FIRST_STEP,
    Function,
    Mesh,
    Minima,
    Proposal,
    minima,
)
from fwcli.engine.search.probes import some_atoms
from fwcli.engine.search.scrutiny import scrutinise, with_unseen

# The memory key of points at which a certificate found h lower than the search did.
HINTS = "lmo.hints"
# Whatever the tolerance, a gap below this share of J says that the search can find no more.
NOTHING_LEFT = 1e-12
# Atoms around which a closing search probes; each costs some hundred values of h.
MOST_SCRUTINISED = 256

_SWEEP = "lmo.sweep"


class HasCandidates(Protocol):
    def candidates(self, measure: Measure) -> Points:
        """Points where minima of h are likely, such as its cusps. Every oracle tries them."""
        ...


class Search(Oracle):
    """An oracle that looks for min h over the domain, and tries the problem's candidates too."""

    needs: ClassVar[tuple[str, ...]] = ("bounded",)

    @property
    def off_mesh(self) -> bool:
        """Whether a new atom may lie anywhere."""
        return True

    def resolving_points(self, step: Step, influence: Estimate) -> int:
        """The size of the mesh that it scans, if h is known to have no narrower dip; else 0."""
        return 0

    @abstractmethod
    def explore(self, step: Step, measure: Measure, influence: Estimate) -> tuple[Points, Values]:
        """Local minimisers of h, and h at them."""

    def minimize(self, step: Step, measure: Measure, influence: Estimate) -> Target:
        points, values = self.explore(step, measure, influence)
        proposed = [step.memory.pop(HINTS)] if HINTS in step.memory else []
        if offers(influence.problem, HasCandidates):
            proposed.append(influence.problem.candidates(measure))
        for more in filter(len, proposed):
            more = step.problem.domain.project(more)
            points = np.concatenate([more, points])  # first, so that a cusp wins a tie
            values = np.concatenate([influence.value(more), values])
        known = ~np.isnan(values)
        if not known.any():
            raise RunError("The influence function is NaN at every point tried.", measure)
        target = Target.best_first(points[known], values[known], influence.kind)
        return self._confirmed(step, measure, influence, target)

    def _confirmed(
        self, step: Step, measure: Measure, influence: Estimate, target: Target
    ) -> Target:
        """Where nothing else would check a gap that is about to end the run, look much harder."""
        step.memory.pop(_SWEEP, None)
        tolerance = float(np.fmax(step.tolerance, NOTHING_LEFT * abs(step.objective)))
        vouched = offers(influence.problem, HasCertificate) or offers(influence.problem, HasSearch)
        ending = step.decisive and 0 < tolerance >= target.gap
        if influence.kind != "searched" or vouched or not ending:
            return target
        if count := self.resolving_points(step, influence):
            step.memory[_SWEEP] = np.array([count, 1 / (count - 1)])
            return target
        atoms = some_atoms(measure, MOST_SCRUTINISED, step.rng)
        found = scrutinise(influence.value, atoms, step.problem.domain, step.rng, tolerance)
        if found.probes:
            step.memory[_SWEEP] = np.array([found.probes, found.width])
        lower = found.values < target.values[0]
        if not self.off_mesh:
            return replace(target, gap=-float(found.values[lower].min(initial=-target.gap)))
        points = np.concatenate([target.points, found.points[lower]])
        return Target.best_first(points, np.append(target.values, found.values[lower]), target.kind)

    def finish(self, step: Step, result: Result) -> Result:
        if _SWEEP not in step.memory or result.gap_kind != "searched":
            return result
        return with_unseen(result, *step.memory[_SWEEP])


def descended(
    step: Step,
    measure: Measure,
    influence: Estimate,
    proposal: Proposal,
    atoms: int = DESCENTS,
) -> Minima:
    """The minima below a proposal, and below at most so many atoms."""
    first = 0.5 / (proposal.shape[0] - 1) if isinstance(proposal, Mesh) else FIRST_STEP
    h = Function(influence.value, step.problem.domain, influence.gradient, first_step=first)
    return minima(h, proposal, some_atoms(measure, atoms, step.rng))
