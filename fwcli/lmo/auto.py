"""The problem's own search if it has one, a mesh in few dimensions, and multistart in more."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fwcli.core.arrays import Points, Values
from fwcli.core.measure import Measure
from fwcli.core.parts import Estimate, Step, Target, estimate_of
from fwcli.core.problem import HasSearch, Problem, offers
from fwcli.core.result import Result
from fwcli.engine.search.minima import everywhere
from fwcli.lmo import tabulated
from fwcli.lmo.reuse import reusing, was_partial
from fwcli.lmo.search import Search, descended


@dataclass(frozen=True)
class Auto(Search):
    def explore(self, step: Step, measure: Measure, influence: Estimate) -> tuple[Points, Values]:
        return reusing(step, influence, lambda: self._afresh(step, measure, influence))

    def finish(self, step: Step, result: Result) -> Result:
        """A run that a limit cut short after a partial search still reports a complete one."""
        result = super().finish(step, result)
        if not was_partial(step) or result.gap_kind != "searched":
            return result
        found = searched(step.problem, result.measure, step.rng)
        return replace(result, gap=max(result.gap, found.gap))

    def resolving_points(self, step: Step, influence: Estimate) -> int:
        found = tabulated.resolving(step, influence)
        return 0 if found is None else len(found[0])

    def _afresh(self, step: Step, measure: Measure, influence: Estimate) -> tuple[Points, Values]:
        if offers(influence.problem, HasSearch):
            return influence.problem.search(measure, step.rng)
        if (found := tabulated.scan(step, measure, influence)) is not None:
            return found
        return descended(step, measure, influence, everywhere(step.problem.domain, step.rng))


def searched(problem: Problem, measure: Measure, rng: np.random.Generator) -> Target:
    """The minima of a problem's exact h, found outside any run."""
    return Auto().minimize(
        Step(problem, 0, rng), measure, estimate_of(problem, measure, "searched")
    )
