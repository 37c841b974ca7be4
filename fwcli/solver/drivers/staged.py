"""The driver of every problem: the loop is called on each of its stages in turn."""

from __future__ import annotations

import math

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Memory
from fwcli.core.errors import BudgetSpent, RunError
from fwcli.core.measure import Measure
from fwcli.core.parts import Algorithm, Step, Stop
from fwcli.core.problem import HasCoarse, Problem, ValuesOnly, offers
from fwcli.core.result import Result, State
from fwcli.core.unknowns import Fit
from fwcli.solver.closing import Closing
from fwcli.solver.loop import iterate
from fwcli.solver.record import Record
from fwcli.solver.stages import LEVEL, STAND_INS, Stage, coarse_versions
from fwcli.solver.stand_ins import HasStandIn
from fwcli.solver.start import first_iterate
from fwcli.solver.stopping import Verdict, forget_progress
from fwcli.solver.streams import START, stream


class Staged:
    """One algorithm on one problem, whose only unknown is the measure."""

    def __init__(self, problem: Problem, algorithm: Algorithm, stop: Stop, record: Record) -> None:
        self.problem, self.algorithm, self.stop, self._record = problem, algorithm, stop, record
        self.working = problem  # or the latest of its own stand-ins
        self._coarse: list[Problem] = []
        self._trial, self._began = False, clock.now()

    def run(self, start: Measure | None, counts: dict[str, int]) -> Result:
        """Iterate until a stopping rule holds. `counts` are the run's totals, and grow."""
        step = Step(self.problem, 0, stream(self._record.seed, START), self.stop, counts=counts)
        with self._record.watch.setting_up():
            stage, measure = self._set_out(step, start)
        return self._closed(stage, step, measure)

    def trial(self, start: Measure | None, counts: dict[str, int]) -> Fit:
        """The same for another driver: with no proof, and no answer if the budget runs out."""
        step = Step(self.problem, 0, stream(self._record.seed, START), self.stop, counts=counts)
        self._trial = True
        step.afford(self.problem.calls_per_value)
        with self._record.watch.limiting(step, coarse=False):
            stage, measure = self._set_out(step, start)
        stage, measure, verdict = self._through(stage, step, measure)
        target, ended = self._record.target, step.iteration >= (self.stop.iterations or math.inf)
        if target is None or (verdict.status == "budget" and not ended):
            raise BudgetSpent
        if verdict.certificate is not None:
            return Fit(measure, verdict.certificate.objective, verdict.certificate.gap)
        if stage.working is self.problem:
            return Fit(measure, step.objective, target.gap)
        return Fit(measure, self.problem.objective(measure), stage.posed_gap(measure, target.gap))

    def resume(self, state: State) -> Result:
        """Go on from a checkpoint, to the numbers that an unbroken run gives."""
        memory, counts = dict(state.memory), dict(state.counts)
        rng, iteration = stream(self._record.seed, START), state.iteration - self._record.first
        step = Step(self.problem, iteration, rng, self.stop, memory, counts)
        step.objective = state.objective
        measure = Measure.unchecked(state.measure.atoms, state.measure.weights)
        self._coarse = coarse_versions(self.problem, self.algorithm)
        # A checkpoint with no level is from when every algorithm began on compressed rows, so its
        # J and its integral may be another problem's.
        dated = LEVEL not in memory
        memory.setdefault(LEVEL, np.array(STAND_INS if state.stage else len(self._coarse)))
        stage = self._begin(step, dict(state.stage))
        if dated and offers(self.problem, HasCoarse):
            forget_progress(step)
            step.objective = stage.working.objective(measure)
            measure = self._made_finite(stage, step, measure)
        elif not dated and (integral := state.integral) is not None:
            measure.integral(stage.working, lambda _: integral)
        return self._closed(stage, step, measure)

    def _set_out(self, step: Step, start: Measure | None) -> tuple[Stage, Measure]:
        self._coarse = coarse_versions(self.problem, self.algorithm)
        step.memory[LEVEL] = np.array(len(self._coarse))
        stage = self._begin(step, {})
        return stage, first_iterate(step, stage.working, self.algorithm.update, start)

    def _through(
        self, stage: Stage, step: Step, measure: Measure
    ) -> tuple[Stage, Measure, Verdict]:
        while True:
            measure, verdict = iterate(self.algorithm, stage, step, measure, self._record)
            if verdict.status is not None:
                return stage, measure, verdict
            stage, measure = self._hand_on(stage, step, measure)

    def _closed(self, stage: Stage, step: Step, measure: Measure) -> Result:
        """Ctrl-C returns an `interrupted` result."""
        record, earlier = self._record, self._record.state
        record.watch.prepared(self._began)

        def closing() -> Closing:
            return Closing(self.algorithm, record.stage or stage, step, record)

        try:
            try:
                *_, verdict = self._through(stage, step, measure)
            except BudgetSpent:
                verdict = Verdict("budget")
            return closing().orderly(verdict.status or "budget", verdict.certificate)
        except KeyboardInterrupt:
            if record.state is earlier:
                raise
            return closing().abrupt("interrupted")
        except RunError as error:
            if record.state is not earlier:
                error.result = closing().abrupt("failed")
            raise

    def _hand_on(self, stage: Stage, step: Step, measure: Measure) -> tuple[Stage, Measure]:
        """The next stage, which takes an iteration number of its own and begins with J."""
        step.afford(self.problem.calls_per_value)
        following = self._enter(step, stage.state)
        forget_progress(step)
        step.iteration += 1
        step.objective = step.value(measure)
        measure = self._made_finite(following, step, measure)
        self._record.influence = self._record.target = None
        return following, measure

    def _made_finite(self, stage: Stage, step: Step, measure: Measure) -> Measure:
        """The answer to one problem may leave the next one's J undefined."""
        if math.isfinite(step.objective):
            return measure
        step.afford(self.problem.calls_per_value)
        return first_iterate(step, stage.working, self.algorithm.update, measure)

    def _begin(self, step: Step, state: Memory) -> Stage:
        stage = self._enter(step, state)
        if self.algorithm.influence.blind and stage.working is not self.problem:
            step.reserved = self.problem.calls_per_value  # for J itself, after its stand-ins
        return stage

    def _enter(self, step: Step, state: Memory) -> Stage:
        """The stage of the level in memory, whose problem is put before the parts."""
        posed, level = self.problem, min(int(step.memory[LEVEL]), len(self._coarse))
        self.working = posed
        if level == STAND_INS and offers(posed, HasStandIn):
            self.working = posed.stand_in(state)
        working = self._coarse[level - 1] if level > STAND_INS else self.working
        influence = self.algorithm.influence
        step.problem = ValuesOnly(working) if influence.blind else working
        seed, exact = self._record.seed, influence.exact
        return Stage(posed, working, level, state, exact, step.tolerance, seed, self._trial)
