"""The solves that a driver makes on its way, and the log by which they are resumed.

A driver is ordinary code that asks for one solve after another. A checkpoint holds their answers.
On resuming, the driver starts again and is given those answers in turn, so it takes the same path.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fwcli.core.arrays import Array, Memory, Values
from fwcli.core.errors import BudgetSpent
from fwcli.core.measure import Measure
from fwcli.core.parts import Algorithm, Stop
from fwcli.core.problem import HasInfluence, Problem, offers
from fwcli.core.unknowns import Fit
from fwcli.influence.exact import Exact
from fwcli.lmo.auto import Auto
from fwcli.solver.drivers.staged import Staged
from fwcli.solver.record import Observer, Record
from fwcli.solver.stopwatch import Stopwatch
from fwcli.updates.sliding import Sliding

# A driver differences its solves, so they use the algorithm that reaches the last digits.
PRECISE = Algorithm(Exact(), Auto(), Sliding())
# The gap that they are solved to, in the problem's unit, unless the run asks for less.
GAP = 1e-8
# A warm solve takes a few iterations and a cold one some tens. More would be a stall.
MOST_ITERATIONS = 200

LOG = "trials.log"


class Trials:
    """`advanced` is told of each new answer, and `allowed` is asked before one is sought."""

    def __init__(
        self, problem: Problem, algorithm: Algorithm, stop: Stop, record: Record, saved: Memory
    ) -> None:
        self.algorithm, self.stop, self.record = algorithm, stop, record
        self.tolerance = min(stop.gap or np.inf, GAP * (problem.gap_unit or 1.0))
        self.counts = {"objective_calls": 0}
        self.cut = False  # whether a budget has ended any of them
        self.replaying = True  # whether all so far came from the log
        self.allowed: Callable[[], bool] = lambda: True
        self.advanced: Callable[[Fit, bool], None] = lambda fit, new: None
        self._log, self._read = saved.get(LOG, np.empty(0)), 0
        # The closing run must be able to pay for its start.
        calls = stop.objective_calls
        self._calls = None if calls is None else max(calls - 2 * problem.calls_per_value, 1)
        if LOG in saved:
            record.kept[LOG] = self._log

    def algorithm_for(self, problem: Problem) -> Algorithm:
        exact = offers(problem, HasInfluence) and problem.domain.bounded
        return PRECISE if exact else self.algorithm

    def staged(self, problem: Problem, tolerance: float) -> Staged:
        """A run of its own, on this run's clock and budget of calls."""
        record = Record(self.record.watch, self.record.seed, False, Observer(), summarises=False)
        stop = Stop(tolerance, MOST_ITERATIONS, objective_calls=self._calls)
        return Staged(problem, self.algorithm_for(problem), stop, record)

    def solve(self, problem: Problem, start: Measure | None, tolerance: float) -> Fit:
        return self.staged(problem, tolerance).trial(start, self.counts)

    def aside(self, problem: Problem, start: Measure | None) -> Fit:
        """A solve that is part of one value of J, and so is neither counted nor cut short."""
        record = Record(Stopwatch(None, 0.0), self.record.seed, False, Observer())
        stop = Stop(GAP * (problem.gap_unit or 1.0), MOST_ITERATIONS)
        return Staged(problem, PRECISE, stop, record).trial(start, {"objective_calls": 0})

    def logged(self, key: Values, work: Callable[[], tuple[Fit, Values]]) -> tuple[Fit, Values]:
        """What `work` gives: a fit, and any further numbers. The key says what was asked."""
        entry = _first(self._log[self._read :])
        new = not (entry and np.array_equal(entry[0], key, equal_nan=True))
        if new:
            before = self.counts["objective_calls"]
            fit, more = self._carried_out(work)
            calls = self.counts["objective_calls"] - before
            numbers = np.array([fit.objective, fit.gap, calls])
            entry = [key, numbers, fit.measure.atoms.ravel(), fit.measure.weights, more]
            self._log = np.concatenate([self._log[: self._read], [*map(len, entry)], *entry])
            self.record.kept[LOG], self.replaying = self._log, False
        _, (objective, gap, calls), atoms, weights, more = entry
        self.counts["objective_calls"] += 0 if new else int(calls)
        self._read += sum(1 + len(part) for part in entry)
        measure = Measure.unchecked(atoms.reshape(len(weights), -1).copy(), weights.copy())
        fit = Fit(measure, float(objective), float(gap))
        self.advanced(fit, new)
        return fit, more.copy()

    def refit(self, problem: Problem, start: Fit, tolerance: float) -> Fit:
        key = np.array([tolerance, start.objective, *start.theta])

        def work() -> tuple[Fit, Values]:
            return self.solve(problem, start.measure, tolerance), np.empty(0)

        return replace(self.logged(key, work)[0], theta=start.theta)

    def _carried_out(self, work: Callable[[], tuple[Fit, Values]]) -> tuple[Fit, Values]:
        try:
            if not self.allowed():
                raise BudgetSpent
            with self.record.watch.until_limit():
                return work()
        except BudgetSpent:
            self.cut = True
            raise


def _first(log: Array) -> list[Array]:
    """The log's first entry: five lengths, and then arrays of those lengths."""
    ends = np.cumsum([5, *log[:5]]).astype(int)
    return np.split(log[: ends[-1]], ends[:-1])[1:]
