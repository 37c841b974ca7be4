"""Another problem's J under constraints, with a proof where that problem can give one.

For a convex J, and any λ that is not negative for inequalities, every feasible measure has a J of
at least J(μ) + min over x of h(x) + λ·g(x).
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from fwcli.core.arrays import Memory
from fwcli.core.measure import Measure
from fwcli.core.problem import Certificate, HasProof, Problem, offers
from fwcli.engine.proof.terms import Piecewise
from fwcli.formulas import FormulaSum
from fwcli.formulas.bounds.floor import unproved
from fwcli.problems.constrained.constraints import Constraints
from fwcli.problems.constrained.problem import Constrained
from fwcli.problems.expectation import Expectation


class HasTiltedProof(Protocol):
    def prove_tilted(
        self, measure: Measure, tolerance: float, tilt: Piecewise
    ) -> Certificate | None:
        """Bound the maximum of tilt − h. None if the proof is given up."""
        ...


class ConstrainedBase(Constrained):
    def __init__(self, base: Problem, constraints: Constraints, tolerance: float) -> None:
        super().__init__(base, constraints, tolerance)
        excesses = [item.excess for item in constraints.items]
        self._terms = [e.function.expression for e in excesses if isinstance(e, Expectation)]
        if len(self._terms) < len(excesses):
            reason = "a constraint is not linear in the expectations"
        elif not (offers(base, HasProof) and offers(base, HasTiltedProof)):
            reason = "problem.base has no proof that takes constraints"
        else:
            reason = None
        self._provable = reason is None
        self.unproved = unproved(reason or "the proof could not bound the formulas in its budget")

    def certify(
        self, measure: Measure, state: Memory, tolerance: float, rng: np.random.Generator
    ) -> Certificate | None:
        if not (self._provable and self.convex and offers(self.base, HasTiltedProof)):
            return None
        excess = self.constraints.excesses(measure)
        multipliers = self._penalty(state).slope(excess)
        tilt = FormulaSum(self._terms, -multipliers / self.constraints.units, self.domain.names)
        if (found := self.base.prove_tilted(measure, tolerance, tilt)) is None:
            return None
        # Just outside the constraints, J may be below the optimum by about this much.
        gap = found.gap + abs(float(multipliers @ excess))
        return replace(found, gap=gap, feasible=self.feasible(measure))

    def summary(self, measure: Measure) -> dict[str, Any]:
        summary = super().summary(measure)
        title = {"title": f"{summary['title']}, under constraints"} if "title" in summary else {}
        return summary | title
