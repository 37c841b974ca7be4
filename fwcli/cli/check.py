"""`fwcli check`: a few hundred calls that find what would waste a long run."""

from __future__ import annotations

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from fwcli.cli.check_derivatives import INFLUENCE_POINTS, SIGNIFICANT, Finding, derivative_findings
from fwcli.cli.layout import table
from fwcli.core.errors import BudgetSpent, RunError
from fwcli.core.measure import Measure
from fwcli.core.parts import Step, Stop
from fwcli.influence.chords import survey
from fwcli.influence.differences import Differences
from fwcli.influence.noise import measure_precision
from fwcli.registry.job import Job
from fwcli.solver import DIAGNOSTIC, stream

# Sizes of the random measures tried. They are paired off to test convexity.
SIZES = (1, 1, 1, 2, 2, 3, 3, 5, 8, 12)
REPEATS = 6
# A change in J counts when it is more than noise, and more than this share of its variation.
VALUE_SHARE = 1e-8


def check(job: Job) -> int:
    """Print the findings. The exit status is 1 if any would spoil a run, and else 0."""
    findings: list[Finding] = []
    try:
        for finding in _Examination(job).findings():
            findings.append(finding)
    except RunError as error:
        measure = error.measure
        where = "" if measure is None else f" Atoms {measure.atoms.tolist()},"
        where += "" if measure is None else f" weights {measure.weights.tolist()}."
        findings.append(Finding("call", "FAILED", f"{error}{where}"))
    except BudgetSpent:
        findings.append(Finding("budget", "warning", "stop.objective_calls cut the check short."))
    print(f"problem={job.config['problem']['name']} algo={job.config['algo']['name']}")
    print(table([(f"{found.verdict:<7} {found.topic}", found.text) for found in findings]))
    return int(any(found.verdict == "FAILED" for found in findings))


class _Examination:
    def __init__(self, job: Job) -> None:
        self.job = job
        self.problem: Any = job.problem
        self.rng = stream(job.general.seed, DIAGNOSTIC)
        self.step = Step(job.problem, 0, self.rng, Stop(objective_calls=job.stop.objective_calls))
        self.measures = [job.problem.start(self.rng), *map(self._random, SIZES)]
        self.blur = 0.0  # two values that differ by less are the same

    def findings(self) -> Iterator[Finding]:
        step = self.step
        first = step.value(self.measures[0])  # a program's start-up is no part of a call's time
        began = time.perf_counter()
        values = np.append(first, step.values(self.measures[1:]))
        seconds = (time.perf_counter() - began) / len(SIZES) / self.problem.calls_per_value
        yield self._finite(values)
        if not np.isfinite(values).any():
            return
        usable = [self.measures[index] for index in np.flatnonzero(np.isfinite(values))]
        # Points that carry mass keep h moderate there, even beside a logarithm's pole.
        spread = usable[0].mix(self._random(INFLUENCE_POINTS), 0.3)
        base = spread if np.isfinite(step.value(spread)) else usable[0]
        step.objective = step.value(base)
        precision = measure_precision(step, base)
        self.blur = SIGNIFICANT * precision.noise + VALUE_SHARE * precision.scale
        finding, chance = self._repeatable(base, precision.noise)
        yield finding
        yield self._same_measure(base, chance)
        yield self._steps(base, chance) or self._convex(usable, values[np.isfinite(values)], chance)
        yield from derivative_findings(Differences(step, base, precision, precision.forward_step))
        yield self._time(seconds)

    def _random(self, size: int) -> Measure:
        return Measure(self.problem.domain.sample(size, self.rng), self.rng.uniform(0.2, 1, size))

    def _finite(self, values: Any) -> Finding:
        finite = values[np.isfinite(values)]
        if np.isnan(values).any():
            return Finding("values", "FAILED", "J is NaN at some measures. Return +inf there.")
        if not len(finite):
            text = f"J is infinite at all {len(values)} measures tried. Check problem.bounds."
            return Finding("values", "FAILED", text)
        text = f"finite at {len(finite)} of {len(values)} measures"
        if len(finite) > 1 and not np.ptp(finite):
            return Finding("values", "warning", f"{text}, but always {finite[0]:.6g}.")
        text += f", from {finite.min():.6g} to {finite.max():.6g}."
        if len(finite) < len(values):
            return Finding("values", "warning", f"{text} A run steps back from infinite values.")
        return Finding("values", "ok", text)

    def _repeatable(self, base: Measure, noise: float) -> tuple[Finding, float]:
        """Also the standard deviation of a J that is random, or 0."""
        again = np.append(self.step.objective, self.step.values([base] * REPEATS))
        self.step.spend(REPEATS)
        fresh = self.problem.replicate(base, REPEATS, self.rng)
        if not np.isfinite(np.append(again, fresh)).all():
            return Finding("repeats", "FAILED", "J is only sometimes finite at one measure."), 0.0
        if np.ptp(again):
            text = (
                f"one measure gives different values, with standard deviation "
                f"{again.std(ddof=1):.2g}. Draw every random number from the seed that is passed "
                "in: a run then needs far fewer calls, whatever problem.replications is."
            )
            return Finding("repeats", "warning", text), float(again.std(ddof=1))
        if np.ptp(fresh):
            text = (
                f"one seed gives one value; between seeds the standard deviation is "
                f"{fresh.std(ddof=1):.2g}."
            )
            return Finding("repeats", "ok", text), float(fresh.std(ddof=1))
        return Finding(
            "repeats", "ok", f"one measure gives one value, precise to {noise:.0e}."
        ), 0.0

    def _same_measure(self, base: Measure, chance: float) -> Finding:
        """Reversing the atoms and splitting one in two leaves the measure as it was."""
        atoms = np.concatenate([base.atoms[::-1], base.atoms[-1:]])
        weights = np.append(base.weights[::-1], 0.75 * base.weights[-1])
        weights[0] /= 4
        change = abs(self.step.value(Measure(atoms, weights)) - self.step.objective)
        if change <= self.blur + SIGNIFICANT * chance:
            return Finding("measure", "ok", "reordering and splitting atoms leaves J as it was.")
        text = (
            f"reordering and splitting atoms changes J by {change:.2g}. J must depend on the "
            "distribution alone: weight every atom, and do not rely on their order or number. "
            "atoms has shape (k, dim), so one coordinate is atoms[:, 0]."
        )
        return Finding("measure", "FAILED", text)

    def _steps(self, base: Measure, chance: float) -> Finding | None:
        if chance or not survey(self.step, base, self.step.objective).piecewise:
            return None
        text = (
            "J is flat in the weights, or has steps or corners there. algo=dffcfw searches across "
            "them, and reports no gap."
        )
        return Finding("convexity", "warning", text)

    def _convex(self, measures: list[Measure], values: Any, chance: float) -> Finding:
        if len(measures) < 2:
            return Finding("convexity", "warning", "not tested: J is finite at too few measures.")
        pairs = zip(measures, [*measures[1:], measures[0]], strict=True)
        middles = self.step.values([left.mix(right, 0.5) for left, right in pairs])
        excess = middles - (values + np.roll(values, -1)) / 2
        above = excess > self.blur + SIGNIFICANT / 2 * chance + VALUE_SHARE * np.abs(values).max()
        if not above.any():
            return Finding("convexity", "ok", f"no sign against it in {len(values)} mixtures.")
        text = f"J is not convex: {above.sum()} of {len(values)} mixtures lie above their chord."
        if not self.problem.convex:
            return Finding("convexity", "ok", f"{text} The problem says so too.")
        advice = "A small gap then shows stationarity only. Set problem.convex=false."
        return Finding("convexity", "warning", f"{text} {advice}")

    def _time(self, seconds: float) -> Finding:
        calls = self.job.stop.objective_calls or 10_000
        total = calls * seconds
        duration = f"{total:.2g} s" if total < 100 else f"{total / 60:,.0f} min"
        return Finding("time", "ok", f"{1e3 * seconds:.3g} ms per call; {calls:,} take {duration}.")
