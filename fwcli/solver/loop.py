"""The one loop: influence, oracle, update."""

from __future__ import annotations

from fwcli.core.measure import Measure
from fwcli.core.parts import Algorithm, Step
from fwcli.solver.record import Record
from fwcli.solver.stages import Stage
from fwcli.solver.stopping import Verdict, standing_of


def iterate(
    algorithm: Algorithm, stage: Stage, step: Step, measure: Measure, record: Record
) -> tuple[Measure, Verdict]:
    """Work on one problem until its stage ends. `step.objective` must be J at the measure."""
    watch = record.watch
    while True:
        record.reach(stage, step, measure)
        with watch.limiting(step, stage.coarse):
            influence = algorithm.influence.estimate(step, measure)
            target = algorithm.lmo.minimize(step, measure, influence)
            if influence.refine is not None:
                target = influence.refine(target)
            standing = standing_of(step, influence, target, algorithm.update)
        row = record.row(stage, step, measure, influence, target)
        with watch.proving():
            verdict = stage.judge(step, measure, standing)
        if verdict is not None:
            return measure, verdict
        with watch.limiting(step, stage.coarse):
            measure = algorithm.update.apply(step, measure, influence, target)
        row.update(step.log)
        step.iteration += 1
        step.objective = step.value(measure)  # a finished update is worth this call, even if late
