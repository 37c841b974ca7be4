"""What a run remembers of its course: the trace, and the latest iterate with its gap."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from fwcli.core.arrays import Memory
from fwcli.core.measure import Measure
from fwcli.core.parts import Estimate, Step, Target
from fwcli.core.problem import HasInfluence, offers
from fwcli.core.result import Row, State
from fwcli.solver.stages import Stage
from fwcli.solver.stopwatch import Stopwatch
from fwcli.solver.streams import DIAGNOSTIC, ITERATION, stream


class Observer:
    """Watches a run, off its clock."""

    def reached(self, state: State, trace: Sequence[Row]) -> None:
        """An iteration is about to start; the state and the rows before it make a checkpoint."""

    def recorded(self, row: Row) -> None:
        """An iterate's gap is known."""


@dataclass
class Record:
    watch: Stopwatch
    seed: int
    diagnostics: bool
    observer: Observer
    trace: list[Row] = field(default_factory=list)
    state: State | None = None
    stage: Stage | None = None  # the state's
    first: int = 0  # the iterations that another driver took before the loop's own
    kept: Memory = field(default_factory=dict)  # that driver's part of every checkpoint
    summarises: bool = True  # if not, another problem than the loop's will be reported
    # Of the trace's last row, unless the run has since moved to another stage.
    influence: Estimate | None = None
    target: Target | None = None

    def reach(self, stage: Stage, step: Step, measure: Measure) -> None:
        """Begin an iteration."""
        step.incumbent, self.stage = None, stage
        state = State(
            self.first + step.iteration,
            measure,
            step.objective,
            self.watch.seconds,
            dict(step.counts),
            dict(step.memory),
            dict(stage.state),
            measure.known_integral(stage.working),
        )
        self.save(state)
        step.rng = stream(self.seed, ITERATION, step.iteration)
        step.log, step.decisive = {}, stage.could_end(step, measure)

    def save(self, state: State) -> None:
        """Offer a checkpoint."""
        self.state = replace(state, memory=state.memory | self.kept) if self.kept else state
        with self.watch.paused():
            self.observer.reached(self.state, self.trace)

    def round(self, objective: float, gap: float, atoms: int, counts: dict[str, int]) -> None:
        """Trace one of a driver's own iterations."""
        row = {"iteration": len(self.trace), "objective": objective, "gap": gap, "atoms": atoms}
        self.trace.append(row | {"seconds": self.watch.seconds, **counts})
        with self.watch.paused():
            self.observer.recorded(self.trace[-1])

    def row(
        self, stage: Stage, step: Step, measure: Measure, influence: Estimate, target: Target
    ) -> Row:
        row: Row = {
            "iteration": self.first + step.iteration,
            "objective": step.objective,
            "gap": target.gap,
            "atoms": len(measure),
            "seconds": self.watch.seconds,
            **step.counts,
            **step.log,
        }
        if target.gradient_norm is not None:
            row["gradient_norm"] = target.gradient_norm
        if stage.working is not stage.posed:
            row["stand_in"] = 1
        row |= self.diagnosis(stage, measure, step.iteration)
        with self.watch.paused():
            judged = "exact_gap" in row and stage.working is stage.posed and len(target.points)
            if judged and offers(stage.posed, HasInfluence):
                row["exact_influence"] = float(stage.posed.influence(measure)(target.points[:1])[0])
            self.influence, self.target = influence, target
            self.trace.append(row)
            self.observer.recorded(row)
        return row

    def diagnosis(self, stage: Stage, measure: Measure, iteration: int) -> Row:
        if not self.diagnostics:
            return {}
        with self.watch.paused():
            gap = stage.exact_gap(measure, stream(self.seed, DIAGNOSTIC, iteration))
        return {} if gap is None else {"exact_gap": gap}
