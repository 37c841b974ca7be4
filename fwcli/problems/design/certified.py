"""The true criterion, which may be solved through smooth stand-ins, and its bound."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Memory, Points, Values
from fwcli.core.errors import BudgetSpent
from fwcli.core.measure import Measure
from fwcli.core.problem import Certificate, GapKind, Problem
from fwcli.problems.design.bound.floor import Floor, Standing, floor_of
from fwcli.problems.design.criteria.smooth import Dual
from fwcli.problems.design.functional import Functional
from fwcli.problems.design.goals import Goal
from fwcli.problems.design.models.basis import Basis
from fwcli.problems.design.search import peaks

# ε of the first stand-in, its fall from one to the next, and its floor. The multipliers converge
# at a rate of about ε per stage, and h carries a rounding error of 1e-16/ε.
FIRST_EPSILON = 1e-2
EPSILON_FALL = 0.1
LEAST_EPSILON = 1e-6
MOST_STAGES = 40
# A stand-in is solved only as finely as it approximates the criterion.
STAGE_GAP = 0.1
# How finely a bound is proved where the run has no stop.gap, or has not asked for a certificate.
USUAL_TOLERANCE = 1e-8


class Certified(Functional):
    """`criterion` is the latest stand-in where the true one is not smooth. It gives the sensitivity
    function, and a bound that holds for the true one.

    Unless it is `thorough`, the bound rests on the usual search alone, with no proof.
    """

    _scored: Measure | None = None  # a design of the user's, whose points the search must try

    def __init__(self, basis: Basis, goal: Goal, seed: int = 0, thorough: bool = True) -> None:
        true = goal.criterion
        super().__init__(basis, true if true.smooth else true.staged(FIRST_EPSILON))
        self.goal, self.seed, self.thorough = goal, seed, thorough

    def objective(self, measure: Measure) -> float:
        return self.goal.criterion.value(self.information(measure))

    def stand_in(self, state: Memory) -> Problem:
        true = self.goal.criterion
        self._memo.clear()
        if true.smooth:
            return self
        self.criterion = replace(true, stage=dict(state)) if state else true.staged(FIRST_EPSILON)
        return Functional(self.basis, self.criterion)

    def advance(self, state: Memory, measure: Measure, gap: float, solved: bool) -> bool:
        if self.goal.criterion.smooth:
            return False
        epsilon, count = float(self.criterion.stage["epsilon"]), int(state.get("count", 0))
        coarse = epsilon > 2 * LEAST_EPSILON
        if count >= MOST_STAGES or not (solved or (coarse and gap <= STAGE_GAP * epsilon)):
            return False
        epsilon = max(EPSILON_FALL * epsilon, LEAST_EPSILON)
        following = self.criterion.staged(epsilon, self.information(measure))
        # A dual solution holds for ever, and this stage's may be better than a later one's.
        best = self._survey(measure)[0]
        kept = {"dual_root": best.root, "dual_terms": np.array([best.constant, best.base])}
        state.update(following.stage, count=np.array(count + 1), **kept)
        return True

    def accepts(self, measure: Measure, state: Memory) -> bool:
        """Only the finest smoothing is as good as the criterion itself."""
        return bool(self.criterion.stage.get("epsilon", 0) <= 2 * LEAST_EPSILON)

    def certify(
        self, measure: Measure, state: Memory, tolerance: float, rng: np.random.Generator
    ) -> Certificate:
        """The gap g that makes order/(order + g) the efficiency bound: −min h if J is smooth."""
        objective, floor = self.objective(measure), self._floor(measure, tolerance)
        gap, notes = floor.gap, [floor.note] if floor.note else []
        pooled = self.information(measure) + self.criterion.held
        if math.isinf(objective):
            notes.append("This design cannot yet estimate what the criterion asks for.")
        elif np.linalg.matrix_rank(pooled, hermitian=True).min() < self.basis.size:
            notes.append(
                "The design is singular: it estimates what the criterion asks for, "
                "but not every parameter."
            )
        # A gap of g fixes the design to only √g, so the smoothing must be as fine as the gap too.
        fine = self.criterion.stage.get("epsilon", 0) <= max(100 * tolerance, 2 * LEAST_EPSILON)
        kind, final = self.kind(measure), bool(fine) and not floor.hasty
        return Certificate(objective, gap, kind, floor.peaks, final, tuple(notes))

    def floor(self, measure: Measure) -> float:
        """A lower bound on J*, from the sensitivity of this design."""
        return self._floor(measure).value

    def kind(self, measure: Measure) -> GapKind:
        """What that bound rests on."""
        return "estimated" if self.goal.sampled else self._floor(measure).kind

    def _survey(self, measure: Measure) -> tuple[Dual, tuple[Points, Values]]:
        """The dual solution that looks best, and the peaks of its sensitivity."""
        rng, stage = np.random.default_rng(self.seed), self.criterion.stage
        rivals = [(self.criterion.dual(self.local(measure)), self._peaks(measure, rng))]
        if "dual_root" in stage:
            constant, base = stage["dual_terms"].tolist()
            earlier = Dual(stage["dual_root"], constant, base, self.criterion.order)
            rivals.append((earlier, peaks(self.basis, earlier.root, measure, rng)))
        return max(rivals, key=lambda rival: rival[0].floor(rival[1][1][0]))

    def _floor(self, measure: Measure, tolerance: float = 0.0) -> Floor:
        """The gap and the summary, which sees the same measure tidied, share one computation."""

        def compute() -> Floor:
            standing = Standing(measure, self.objective(measure), self.local(measure), self._scored)
            try:
                dual, found = self._survey(measure)
            except BudgetSpent:  # a late search looks only at the survey and the design's points
                with clock.until(clock.now(), firm=False):
                    dual, found = self._survey(measure)
            rng = np.random.default_rng([self.seed, len(measure)])
            finest = (tolerance or USUAL_TOLERANCE) if self.thorough else None
            return floor_of(self.basis, dual, found, standing, finest, rng)

        return self._once("floor", measure.tidied(), compute)

    @property
    def order(self) -> float:
        """An efficiency is exp(−(J − J*)/order)."""
        return self.criterion.order
