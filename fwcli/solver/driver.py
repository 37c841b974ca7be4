"""One run: the loop is called on each stage in turn, and the result is the posed problem's."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext

import numpy as np

from fwcli.core.arrays import Memory
from fwcli.core.errors import BudgetSpent, RunError
from fwcli.core.measure import Measure
from fwcli.core.parts import Algorithm, Step, Stop
from fwcli.core.problem import HasCoarse, Problem, ValuesOnly, offers
from fwcli.core.result import Result, Row, State
from fwcli.engine.blas import one_blas_thread
from fwcli.solver.closing import Closing
from fwcli.solver.loop import iterate
from fwcli.solver.record import Observer, Record
from fwcli.solver.stages import LEVEL, STAND_INS, Stage, coarse_versions
from fwcli.solver.stand_ins import HasStandIn
from fwcli.solver.start import first_iterate
from fwcli.solver.stopping import Verdict, forget_progress
from fwcli.solver.stopwatch import Stopwatch, setting_up
from fwcli.solver.streams import START, stream


class Solver:
    """One run of an algorithm on a problem.

    With `diagnostics`, an algorithm that estimates h also logs `exact_gap` where the problem has
    an exact h. That is off the clock, and no part sees it. `setup_seconds` have already gone
    from stop.seconds.
    """

    def __init__(
        self,
        problem: Problem,
        algorithm: Algorithm,
        stop: Stop,
        seed: int = 0,
        diagnostics: bool = False,
        observer: Observer | None = None,
        setup_seconds: float = 0.0,
    ) -> None:
        self.problem, self.algorithm, self.stop, self.seed = problem, algorithm, stop, seed
        self.working = problem  # or the latest of its own stand-ins
        self._setup = setup_seconds
        self._coarse: list[Problem] = []
        self._record = Record(
            Stopwatch(stop.seconds, setup_seconds),
            seed,
            diagnostics and not algorithm.influence.exact,
            observer or Observer(),
        )

    @property
    def state(self) -> State | None:
        """The latest checkpoint."""
        return self._record.state

    @property
    def trace(self) -> list[Row]:
        return self._record.trace

    def run(self, start: Measure | None = None) -> Result:
        """Iterate until a stopping rule holds. Ctrl-C returns an `interrupted` result."""
        with self._threads():
            return self._run(start)

    def resume(self, state: State, trace: Sequence[Row]) -> Result:
        """Go on from a checkpoint, to the numbers that an unbroken run gives."""
        with self._threads():
            return self._resume(state, trace)

    def _threads(self) -> AbstractContextManager[None]:
        return one_blas_thread() if self.problem._threaded else nullcontext()

    def _run(self, start: Measure | None) -> Result:
        self._record.watch = Stopwatch(self.stop.seconds, self._setup)
        step = Step(self.problem, 0, stream(self.seed, START), self.stop)
        with setting_up(self.stop.seconds, self._setup):
            self._coarse = coarse_versions(self.problem, self.algorithm)
            step.memory[LEVEL] = np.array(len(self._coarse))
            stage = self._begin(step, {})
            measure = first_iterate(step, stage.working, self.algorithm.update, start)
        return self._drive(stage, step, measure)

    def _resume(self, state: State, trace: Sequence[Row]) -> Result:
        self._record.watch = Stopwatch(self.stop.seconds, self._setup, state.seconds)
        self._record.trace = list(trace[: state.iteration])
        memory, counts = dict(state.memory), dict(state.counts)
        rng = stream(self.seed, START)
        step = Step(self.problem, state.iteration, rng, self.stop, memory, counts)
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
        return self._drive(stage, step, measure)

    def _drive(self, stage: Stage, step: Step, measure: Measure) -> Result:
        record = self._record
        record.watch.prepared()
        try:
            try:
                while True:
                    measure, verdict = iterate(self.algorithm, stage, step, measure, record)
                    if verdict.status is not None:
                        break
                    stage, measure = self._hand_on(stage, step, measure)
            except BudgetSpent:
                verdict = Verdict("budget")
            closing = Closing(self.algorithm, stage, step, record)
            return closing.orderly(verdict.status or "budget", verdict.certificate)
        except KeyboardInterrupt:
            if record.state is None:
                raise
            return Closing(self.algorithm, stage, step, record).abrupt("interrupted")
        except RunError as error:
            if record.state is not None:
                error.result = Closing(self.algorithm, stage, step, record).abrupt("failed")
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
        return Stage(posed, working, level, state, influence.exact, step.tolerance, self.seed)
