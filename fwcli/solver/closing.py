"""The result of a run: J and a gap of the problem as posed, wherever the loop was stopped."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, replace
from typing import Any

from fwcli.core import clock
from fwcli.core.errors import BudgetSpent
from fwcli.core.measure import Measure
from fwcli.core.parts import Algorithm, Step
from fwcli.core.problem import Certificate, GapKind, HasCertificate, Problem, ValuesOnly, offers
from fwcli.core.result import Result, Status
from fwcli.solver.record import Record
from fwcli.solver.stages import LATE, Stage
from fwcli.solver.stand_ins import HasRestoration
from fwcli.solver.streams import CLOSING, stream

# Rows whose bounds a restored measure takes. The last alone may be a new stand-in's, and poor.
RECENT = 2

UNPROVED = (
    "stop.seconds ran out before the closing check, so the gap is not proved. It is that of a "
    "search that was cut short, and may be far too small."
)
CUT_SHORT = "The search for the gap outlasted stop.seconds, and may have missed some of it."
RANDOM_CONSTRAINT = (
    "A constraint is random. It is judged by its mean over fresh calls, and counts as met to "
    "within two standard errors of that mean: ±{:.2g}."
)
INFEASIBLE = "This measure breaks the constraints, so its J may lie below the optimum."


@dataclass(frozen=True)
class Closing:
    algorithm: Algorithm
    stage: Stage
    step: Step
    record: Record

    def orderly(self, status: Status, certificate: Certificate | None) -> Result:
        """With the problem's word on the gap and its summary, and as the parts amend it."""
        stage, step = self.stage, self.step
        result, measure = self._as_recorded(status)
        if status != "converged" and (restored := self._restored(result)) is not None:
            result, measure = restored, restored.measure
        elif certificate is None:
            result = self._certified(result, measure)
        else:
            result = _with(result, certificate)
        if "exact_gap" not in result.details and not self._current(result):
            diagnosis = self.record.diagnosis(stage, measure, result.iterations)
            result = replace(result, details=result.details | diagnosis)
        if step.cache.get(LATE) and result.gap_kind == "searched":
            said = UNPROVED in result.notes or CUT_SHORT in result.notes
            result = result if said else replace(result, notes=(*result.notes, CUT_SHORT))
        result = self._summarised(self._qualified(result))
        last = result.measure
        if self.algorithm.influence.blind:  # fresh calls estimate J itself
            step.problem = ValuesOnly(stage.posed)
        for part in self.algorithm.parts:
            result = part.finish(step, result)
        if result.measure is not last:  # an earlier iterate, which has a summary of its own
            result = self._summarised(result)
            if stage.working is not stage.posed:
                gap = stage.posed_gap(result.measure, result.gap)
                result = replace(result, objective=self._posed_value(result.measure), gap=gap)
        if result.details.get("feasible") is False:
            result = replace(result, notes=(*result.notes, INFEASIBLE))
        if (error := result.details.get("violation_error")) is not None:
            result = replace(result, notes=(*result.notes, RANDOM_CONSTRAINT.format(2 * error)))
        calls = step.counts["objective_calls"]
        return replace(result, objective_calls=calls, seconds=self.record.watch.seconds)

    def abrupt(self, status: Status) -> Result:
        """After Ctrl-C or a failure, when the problem is asked for nothing more."""
        result, _ = self._as_recorded(status)
        if self.stage.working is not self.stage.posed:
            note = "The objective is that of the problem's latest stand-in, and there is no gap."
            result = replace(result, gap=math.nan, gap_kind="estimated", notes=(note,))
        return self._qualified(result)

    def _as_recorded(self, status: Status) -> tuple[Result, Measure]:
        """The working problem's result, and its measure before tidying."""
        record, step = self.record, self.step
        state, target = record.state, record.target
        assert state is not None
        iteration, measure, objective = state.iteration, state.measure, state.objective
        if step.incumbent is not None and step.incumbent[1] < objective:
            iteration, (measure, objective) = iteration + 1, step.incumbent
        details: dict[str, Any] = {n: v for n, v in step.counts.items() if n != "objective_calls"}
        result = Result(
            measure.tidied(),
            float(objective),
            math.nan if target is None else float(target.gap),
            "estimated" if target is None else target.kind,
            status,
            iteration,
            step.counts["objective_calls"],
            record.watch.seconds,
            record.trace,
            details,
            _state=state,
        )
        if self._current(result):
            last = record.trace[-1]
            details |= {name: last[name] for name in ("gradient_norm", "exact_gap") if name in last}
            if record.influence is not None and not self.algorithm.influence.exact:
                result = replace(result, _estimate=record.influence.value)
        elif not math.isnan(result.gap):
            notes: tuple[str, ...] = ("The run ended before this measure's gap was known.",)
            if objective <= record.trace[-1]["objective"]:
                notes += ("The gap shown is the previous, worse iterate's.",)
            else:
                result = replace(result, gap=math.nan)
            result = replace(result, notes=notes)
        return result, measure

    def _current(self, result: Result) -> bool:
        """Whether the trace's last row is this result's."""
        trace = self.record.trace
        return bool(trace) and trace[-1]["iteration"] == result.iterations

    def _restored(self, result: Result) -> Result | None:
        """Moved onto the constraints. Any stand-in's J less its gap still bounds the optimum."""
        stage, posed = self.stage, self.stage.posed
        if stage.coarse or not offers(posed, HasRestoration):
            return None
        rows = self.record.trace[-RECENT:]
        floors = [row["objective"] - row["gap"] for row in rows if math.isfinite(row["gap"])]
        if not floors and (stage.exact or not rows):  # from values alone, a gap may be unknown
            return None
        if (measure := posed.restore(result.measure, stage.state)) is None:
            return None
        objective = self._posed_value(measure := measure.tidied())
        bounded = math.isfinite(stage.posed_gap(measure, 0.0))
        gap = max(objective - max(floors), 0.0) if floors else math.nan
        gap = gap if bounded else math.inf
        details = {name: value for name, value in result.details.items() if name != "exact_gap"}
        details |= self.record.diagnosis(stage, measure, result.iterations)
        kind: GapKind = "searched" if stage.exact else "estimated"
        moved = replace(result, measure=measure, objective=objective, details=details, notes=())
        with self.record.watch.proving(), contextlib.suppress(BudgetSpent):
            clock.check()
            if (certificate := stage.certify(measure)) is not None:
                return _with(moved, certificate)
        return replace(moved, gap=gap, gap_kind=kind)

    def _certified(self, result: Result, measure: Measure) -> Result:
        """By the problem's certificate, if it has one and there is time; or else by a search."""
        stage, late = self.stage, True
        if stage.coarse:  # the search comes first, as a proof may use all the time and fail
            measure = result.measure
            result = self._as_posed(result, measure)
        with self.record.watch.proving(), contextlib.suppress(BudgetSpent):
            clock.check()
            if (certificate := stage.certify(measure)) is not None:
                self.step.cache[LATE] = clock.expired()
                return _with(result, certificate)
            late = False
        result = result if stage.coarse else self._as_posed(result, measure)
        if (
            late
            and stage.exact
            and offers(stage.posed, HasCertificate)
            and result.gap_kind != "proved"
        ):
            result = replace(result, notes=(*result.notes, UNPROVED))
        return result

    def _as_posed(self, result: Result, measure: Measure) -> Result:
        """With the posed problem's J, and its gap from the stand-in's or else from a search."""
        stage = self.stage
        if stage.working is not stage.posed:
            gap = stage.posed_gap(measure, result.gap)
            result = replace(result, objective=self._posed_value(result.measure), gap=gap)
        if not stage.exact or not math.isnan(result.gap) or self._stops_on_gradient():
            return result
        with self.record.watch.briefly():
            found = stage.exact_gap(measure, stream(stage.seed, CLOSING))
            notes = (CUT_SHORT,) if clock.expired() else ()
        if found is None:
            return result
        return replace(result, gap=found, gap_kind="searched", notes=notes)

    def _stops_on_gradient(self) -> bool:
        """Such an oracle finds the gap in its own `finish`."""
        target = self.record.target
        plain = self.stage.working is self.stage.posed
        return plain and target is not None and target.gradient_norm is not None

    def _posed_value(self, measure: Measure) -> float:
        """Where values of J are all there is, the call that was kept back pays for this one."""
        posed, step = self.stage.posed, self.step
        if self.algorithm.influence.blind:
            step.reserved = max(step.reserved - posed.calls_per_value, 0)
            step.count("objective_calls", posed.calls_per_value)
        return float(posed.objective(measure))

    def _summarised(self, result: Result) -> Result:
        if not self.record.summarises:
            return result
        return summarised(result, self.stage.posed, self.record)

    def _qualified(self, result: Result) -> Result:
        if self.stage.posed.convex:
            why = self.stage.posed.unproved
            if why is None or result.gap_kind != "searched" or UNPROVED in result.notes:
                return result
            return replace(result, notes=(*result.notes, why))
        what = "J or its feasible set" if offers(self.stage.posed, HasRestoration) else "J"
        note = f"{what} is not convex, so the gap shows stationarity only, not optimality."
        return replace(result, notes=(*result.notes, note))


def summarised(result: Result, problem: Problem, record: Record) -> Result:
    with record.watch.proving(firm=False):
        return replace(result, details=result.details | problem.summary(result.measure))


def _with(result: Result, certificate: Certificate) -> Result:
    return replace(
        result,
        objective=float(certificate.objective),
        gap=float(certificate.gap),
        gap_kind=certificate.kind,
        notes=certificate.notes,
    )
