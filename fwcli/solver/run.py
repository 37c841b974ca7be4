"""One run: the driver that suits the problem, and then any further fits that it asks for."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fwcli.core.domain import coordinate_columns
from fwcli.core.errors import BudgetSpent, RunError
from fwcli.core.measure import Measure
from fwcli.core.parts import Algorithm, Stop
from fwcli.core.problem import Problem, offers
from fwcli.core.result import Result, Row, State, Status
from fwcli.core.unknowns import Fit, HasConclusion, HasResponse, parameter_table
from fwcli.engine.blas import one_blas_thread
from fwcli.solver.closing import summarised
from fwcli.solver.drivers import uncertainty
from fwcli.solver.drivers.adversary import Adversary, adversary_of
from fwcli.solver.drivers.profile import Point, Profile, shared_of
from fwcli.solver.drivers.reported import WithTables
from fwcli.solver.drivers.staged import Staged
from fwcli.solver.drivers.trials import PRECISE, Trials
from fwcli.solver.record import Observer, Record
from fwcli.solver.stages import LEVEL
from fwcli.solver.stopwatch import Stopwatch

UNCONCLUDED = "The budget ran out during the fits that follow the main one. Raise it and resume."
SAME_ROUNDS = "Against an adversary each response is solved in full, so algo changes nothing."

# The iterations before the profile driver's first: a released run found θ outside its trace.
_EARLIER = "profile.earlier"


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
        self.working = problem  # whose h shows that the answer is optimal
        self.reported = problem  # whose summary, tables and views describe the answer
        self._setup = setup_seconds
        self._record = Record(
            Stopwatch(stop.seconds, setup_seconds),
            seed,
            diagnostics and not algorithm.influence.exact,
            observer or Observer(),
            summarises=not offers(problem, HasConclusion),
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
        self._record.watch = Stopwatch(self.stop.seconds, self._setup)
        return self._guarded(start, None)

    def resume(self, state: State, trace: Sequence[Row]) -> Result:
        """Go on from a checkpoint, to the numbers that an unbroken run gives."""
        self._record.watch = Stopwatch(self.stop.seconds, self._setup, state.seconds)
        self._record.trace = list(trace[: state.iteration])
        return self._guarded(None, state)

    def _guarded(self, start: Measure | None, state: State | None) -> Result:
        threads = one_blas_thread if self.problem._threaded else contextlib.nullcontext
        try:
            with threads():
                return self._driven(start, state)
        except KeyboardInterrupt:
            if self.state is None:
                raise
            return self.so_far(self.state, "interrupted")
        except RunError as error:
            if error.result is None and self.state is not None:
                error.result = self.so_far(self.state, "failed")
            raise

    def so_far(self, state: State, status: Status) -> Result:
        """What a checkpoint says, when the problem is asked for nothing more."""
        spent = state.iteration, state.counts["objective_calls"], state.seconds, self.trace
        measure = state.measure.tidied()
        return Result(measure, state.objective, math.nan, "estimated", status, *spent, _state=state)

    def _driven(self, start: Measure | None, state: State | None) -> Result:
        problem, record = self.problem, self._record
        trials = Trials(problem, self.algorithm, self.stop, record, state.memory if state else {})
        if (domain := adversary_of(problem)) is not None:
            game = Adversary(problem, domain, trials)
            result = game.run(start) if state is None else game.resume(state)
            self.working = game.problem.against(game.opponent.mixture)
            if type(self.algorithm.update) is not type(PRECISE.update):
                result = replace(result, notes=(*result.notes, SAME_ROUNDS))
            record.summarises = False
            return self._concluded(result, trials, opponent=game.opponent.mixture.tidied())
        if (shared := shared_of(problem)) is not None:
            return self._profiled(Profile(problem, shared, trials, trials.tolerance), start, state)
        result = self._staged(problem, self.stop, start, state, trials)
        return result if record.summarises else self._concluded(result, trials)

    def _staged(
        self,
        problem: Problem,
        stop: Stop,
        start: Measure | None,
        state: State | None,
        trials: Trials,
    ) -> Result:
        staged = Staged(problem, self.algorithm, stop, self._record)
        try:
            return staged.run(start, dict(trials.counts)) if state is None else staged.resume(state)
        finally:
            self.working = staged.working

    def _profiled(self, profile: Profile, start: Measure | None, state: State | None) -> Result:
        """Each solve of the search is an iteration. The run's own algorithm then solves at θ."""
        record, trials, limit = self._record, profile.trials, self.stop.iterations
        best = self._searched(profile, start, state)
        theta = profile.starts[0] if best is None else best.theta
        self.reported = problem = profile.at(theta)
        # An algorithm that is being studied starts where it always does.
        warm = self.algorithm.update.coarse_first or trials.algorithm_for(problem) is not PRECISE
        start = best.fit.measure if best and (warm or trials.cut) else start
        left = None if limit is None else max(limit - record.first, 0)
        stop = replace(self.stop, iterations=0 if trials.cut else left)
        record.summarises = False
        checkpoint, observer = record.state, record.observer
        if trials.cut:  # a resumed run must go on with the search
            record.observer = Observer()
        ongoing = state and trials.replaying and not trials.cut and LEVEL in state.memory
        if not ongoing:
            del record.trace[record.first :]
        result = self._staged(problem, stop, start, state if ongoing else None, trials)
        if trials.cut:
            record.state, record.observer = checkpoint, observer
        if result.status == "converged" and not (best and best.stationary):
            result = replace(result, status="stalled")
        details = result.details | {"shared": profile.named(theta)}
        result = replace(result, details=details, notes=(*profile.notes(best), *result.notes))
        point = best or Point(Fit(result.measure, result.objective, result.gap, theta), theta)
        return self._concluded(result, trials, (profile, point))

    def _searched(
        self, profile: Profile, start: Measure | None, state: State | None
    ) -> Point | None:
        record, trials, limit = self._record, profile.trials, self.stop.iterations
        if state is not None:
            record.first = int(state.memory.get(_EARLIER, state.iteration))
        record.kept[_EARLIER] = np.array(record.first)
        lowest: Fit | None = None

        def advanced(fit: Fit, new: bool) -> None:
            nonlocal lowest
            if lowest is None or fit.objective < lowest.objective:
                lowest = fit
            if not math.isfinite(lowest.objective):
                return
            record.first += 1
            if new:
                del record.trace[record.first - 1 :]
                record.round(lowest.objective, lowest.gap, len(lowest.measure), trials.counts)
            progress = record.first, lowest.measure, lowest.objective, record.watch.seconds
            checkpoint = State(*progress, dict(trials.counts), dict(record.kept), {}, None)
            if new:
                record.save(checkpoint)
            elif state is not None:
                record.state = state if LEVEL not in state.memory else checkpoint

        trials.advanced, trials.allowed = advanced, lambda: limit is None or record.first < limit
        try:
            return profile.search(start)
        except BudgetSpent:
            trials.cut = True
            return profile.best

    def _concluded(
        self,
        result: Result,
        trials: Trials,
        profiled: tuple[Profile, Point] | None = None,
        opponent: Measure | None = None,
    ) -> Result:
        """With the errors of any shared parameters, and the problem's own further fits."""
        if result.status == "interrupted":
            return result
        record, searching = self._record, trials.cut

        def advanced(fit: Fit, new: bool) -> None:
            if new and record.state is not None:
                record.save(replace(record.state, seconds=record.watch.seconds))

        def refit(problem: Problem, start: Fit, tolerance: float | None = None) -> Fit:
            tolerance = tolerance or trials.tolerance
            if (shared := shared_of(problem)) is None:
                return trials.refit(problem, start, tolerance)
            return Profile(problem, shared, trials, tolerance).refit(start)

        trials.advanced, trials.allowed = advanced, lambda: not searching
        trials.counts["objective_calls"] = result.objective_calls
        fit = Fit(result.measure, result.objective, result.gap, opponent=opponent)
        if profiled is not None:
            found, covariance = uncertainty.parameters(*profiled)
            fit = replace(fit, theta=profiled[1].theta, parameters=found, covariance=covariance)
        if offers(self.problem, HasConclusion):
            with contextlib.suppress(BudgetSpent):
                self.reported = self.problem.conclude(fit, refit)
        if fit.parameters:
            table = parameter_table(fit.parameters)
            self.reported = WithTables(self.reported, {"parameters": table})
        priced = offers(self.problem, HasResponse)  # the adversary is then a multiplier
        if opponent is not None and not priced and (domain := adversary_of(self.problem)):
            table = dict(zip(coordinate_columns(domain.names), opponent.atoms.T, strict=True))
            table["weight"] = opponent.weights
            self.reported = WithTables(self.reported, {"opponent": table})
        notes = [*result.notes, *(p.note for p in fit.parameters if p.note)]
        notes += [UNCONCLUDED] if trials.cut and not searching else []
        return replace(
            summarised(result, self.reported, record),
            status="budget" if trials.cut else result.status,
            notes=tuple(dict.fromkeys(notes)),
            objective_calls=trials.counts["objective_calls"],
            seconds=record.watch.seconds,
        )
