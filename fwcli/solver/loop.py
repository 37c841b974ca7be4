"""The one loop: influence, oracle, update."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from fwcli.core.arrays import Memory
from fwcli.core.errors import BudgetSpent, RunError
from fwcli.core.measure import Measure
from fwcli.core.parts import Algorithm, Estimate, Step, Stop, Target
from fwcli.core.problem import Certificate, GapKind, Problem, ValuesOnly, offers
from fwcli.core.result import Result, Row, State, Status
from fwcli.influence.exact import Exact
from fwcli.lmo.auto import Auto
from fwcli.solver.start import first_iterate
from fwcli.solver.stopping import Referee
from fwcli.solver.streams import CLOSING, DIAGNOSTIC, ITERATION, START, stream


class Observer:
    """Watches a run, off its clock."""

    def reached(self, state: State, trace: Sequence[Row]) -> None:
        """An iteration is about to start; the state and the rows before it make a checkpoint."""

    def recorded(self, row: Row) -> None:
        """An iterate's gap is known."""


class Solver:
    """One run of an algorithm on a problem.

    With `diagnostics`, an algorithm that estimates h also logs `exact_gap` where the problem has
    an exact h. That is off the clock, and no part sees it.
    """

    def __init__(
        self,
        problem: Problem,
        algorithm: Algorithm,
        stop: Stop,
        seed: int = 0,
        diagnostics: bool = False,
        observer: Observer | None = None,
    ) -> None:
        self.problem: Any = problem
        self.algorithm = algorithm
        self.stop = stop
        self.seed = seed
        self.diagnostics = diagnostics and not algorithm.influence.exact
        self.observer = observer or Observer()
        self.trace: list[Row] = []
        self.stage: Memory = {}
        self.state: State | None = None
        self.target: Target | None = None
        self.influence: Estimate | None = None
        self.certificate: Certificate | None = None  # of the current iterate
        self.origin = 0.0

    def run(self, start: Measure | None = None) -> Result:
        """Iterate until a stopping rule holds. Ctrl-C returns an `interrupted` result."""
        self.origin = time.perf_counter()
        self._enter_stage()
        step = self._step(0, {}, {"objective_calls": 0})
        return self._guarded(
            step, lambda: first_iterate(step, self.working, self.algorithm.update, start)
        )

    def resume(self, state: State, trace: Sequence[Row]) -> Result:
        """Go on from a checkpoint, to the numbers that an unbroken run gives."""
        self.origin = time.perf_counter() - state.seconds
        self.trace = list(trace[: state.iteration])
        self.stage = dict(state.stage)
        self._enter_stage()
        measure = Measure.unchecked(state.measure.atoms, state.measure.weights)
        if (integral := state.integral) is not None:
            measure.integral(self.working, lambda _: integral)
        step = self._step(state.iteration, dict(state.memory), dict(state.counts))
        step.objective = state.objective
        return self._guarded(step, lambda: measure)

    def _guarded(self, step: Step, first: Callable[[], Measure]) -> Result:
        try:
            try:
                status = self._loop(step, first())
            except BudgetSpent:
                status = "budget"
            step.deadline = math.inf
            result = self._result(step, status)
            last = result.measure
            for part in self.algorithm.parts:
                result = part.finish(step, result)
            if result.measure is not last:  # an earlier iterate, which has a summary of its own
                details = result.details | self.problem.summary(result.measure)
                result = replace(result, details=details)
                if self.working is not self.problem:
                    result = replace(result, objective=self._true_objective(step, result.measure))
            return replace(
                result, objective_calls=step.counts["objective_calls"], seconds=self._seconds()
            )
        except KeyboardInterrupt:
            if self.state is None:
                raise
            return self._result(step, "interrupted")
        except RunError as error:
            error.result = None if self.state is None else self._result(step, "failed")
            raise

    def _loop(self, step: Step, measure: Measure) -> Status:
        influence_part, oracle, update = (
            self.algorithm.influence,
            self.algorithm.lmo,
            self.algorithm.update,
        )
        referee = Referee(self.problem, self.stage, update, self._certify)
        while True:
            self._reach(step, measure)
            influence = influence_part.estimate(step, measure)
            target = oracle.minimize(step, measure, influence)
            if influence.refine is not None:
                target = influence.refine(target)
            row = self._record(step, measure, influence, target)
            verdict = referee.judge(step, measure, influence, target)
            self.certificate = verdict.certificate
            if verdict.status is not None:
                return verdict.status
            if verdict.restaged:
                self._enter_stage()
                step.problem = self.seen
            else:
                measure = update.apply(step, measure, influence, target)
                row.update(step.log)
            step.iteration += 1
            step.deadline = math.inf  # a finished update is worth its one call of J
            step.objective = step.value(measure)

    def _enter_stage(self) -> None:
        staged = offers(self.problem, "stand_in")
        self.working = self.problem.stand_in(self.stage) if staged else self.problem
        self.seen = ValuesOnly(self.working) if self.algorithm.influence.blind else self.working

    def _step(self, iteration: int, memory: Memory, counts: dict[str, int]) -> Step:
        step = Step(self.seen, iteration, stream(self.seed, START), self.stop, memory, counts)
        if self.algorithm.influence.blind and self.working is not self.problem:
            step.reserved = self.problem.calls_per_value  # for J itself, after its stand-ins
        return step

    def _reach(self, step: Step, measure: Measure) -> None:
        self.certificate = step.incumbent = None
        self.state = State(
            step.iteration,
            measure,
            step.objective,
            self._seconds(),
            dict(step.counts),
            dict(step.memory),
            dict(self.stage),
            measure.known_integral(self.working),
        )
        with self._off_the_clock():
            self.observer.reached(self.state, self.trace)
        step.rng = stream(self.seed, ITERATION, step.iteration)
        step.log = {}
        if self.stop.seconds is not None:
            step.deadline = self.origin + self.stop.seconds

    def _record(self, step: Step, measure: Measure, influence: Estimate, target: Target) -> Row:
        self.influence, self.target = influence, target
        row: Row = {
            "iteration": step.iteration,
            "objective": step.objective,
            "gap": target.gap,
            "atoms": len(measure),
            "seconds": self._seconds(),
            **step.counts,
            **step.log,
        }
        if target.gradient_norm is not None:
            row["gradient_norm"] = target.gradient_norm
        row |= self._diagnosis(measure, step.iteration)
        with self._off_the_clock():
            self.trace.append(row)
            self.observer.recorded(row)
        return row

    def _diagnosis(self, measure: Measure, iteration: int) -> Row:
        if not (
            self.diagnostics and offers(self.working, "influence") and self.seen.domain.bounded
        ):
            return {}
        with self._off_the_clock():
            aside = Step(self.working, iteration, stream(self.seed, DIAGNOSTIC, iteration))
            found = Auto().minimize(aside, measure, Exact().estimate(aside, measure))
        return {"exact_gap": found.gap}

    def _certify(self, measure: Measure) -> Certificate | None:
        """Only an algorithm that knows the exact h may have the problem's word on its gap."""
        if not (self.algorithm.influence.exact and offers(self.problem, "certify")):
            return None
        rng = stream(self.seed, CLOSING)
        return self.problem.certify(measure, self.stage, self.stop.gap or 0.0, rng)

    def _result(self, step: Step, status: Status) -> Result:
        state, target = self.state, self.target
        assert state is not None
        checkpoint = state
        if step.incumbent is not None and step.incumbent[1] < state.objective:
            best, lowest = step.incumbent
            state = replace(state, iteration=state.iteration + 1, measure=best, objective=lowest)
        measure, objective = state.measure.tidied(), state.objective
        gap = math.nan if target is None else target.gap
        kind: GapKind = "estimated" if target is None else target.kind
        notes: tuple[str, ...] = ()
        last = self.trace[-1] if self.trace else {}
        current = last.get("iteration") == state.iteration
        details: dict[str, Any] = {n: v for n, v in step.counts.items() if n != "objective_calls"}
        details |= {n: last[n] for n in ("gradient_norm", "exact_gap") if n in last and current}
        orderly = status not in ("interrupted", "failed")
        certificate = self.certificate or (self._certify(state.measure) if orderly else None)
        if certificate is not None:
            objective, gap, kind = certificate.objective, certificate.gap, certificate.kind
            notes = certificate.notes
        elif self.working is not self.problem:
            kind = "estimated"
            if orderly:
                objective = self._true_objective(step, measure)
            else:
                notes += ("The objective and gap are those of the problem's latest stand-in.",)
        if orderly and not current:
            details |= self._diagnosis(state.measure, state.iteration)
        if certificate is None and not current and not math.isnan(gap):
            gap = gap if state.objective <= last["objective"] else math.nan
            notes += ("The run ended before this measure's gap was known.",)
            notes += () if math.isnan(gap) else ("The gap shown is the previous, worse iterate's.",)
        if not self.problem.convex:
            notes += ("J is not convex, so the gap shows stationarity only, not optimality.",)
        estimated = self.influence is not None and current and not self.algorithm.influence.exact
        return Result(
            measure,
            float(objective),
            float(gap),
            kind,
            status,
            state.iteration,
            step.counts["objective_calls"],
            self._seconds(),
            self.trace,
            details | (self.problem.summary(measure) if orderly else {}),
            notes,
            checkpoint,
            self.influence.value if self.influence is not None and estimated else None,
        )

    def _true_objective(self, step: Step, measure: Measure) -> float:
        """J as the user posed it. Where values are all there is, the kept-back call pays for it."""
        if self.algorithm.influence.blind:
            cost = self.problem.calls_per_value
            step.reserved = max(step.reserved - cost, 0)
            step.count("objective_calls", cost)
        return self.problem.objective(measure)

    def _seconds(self) -> float:
        return time.perf_counter() - self.origin

    @contextmanager
    def _off_the_clock(self) -> Iterator[None]:
        began = time.perf_counter()
        try:
            yield
        finally:
            self.origin += time.perf_counter() - began
