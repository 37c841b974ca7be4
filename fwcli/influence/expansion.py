"""What both derivative-free estimators share: a basis, and schedules for m, s and d."""

from __future__ import annotations

import logging
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar, Literal, TypeAlias

import numpy as np

from fwcli.core.arrays import Values
from fwcli.core.errors import require
from fwcli.core.measure import Measure
from fwcli.core.parts import Estimate, InfluencePart, Step, Target
from fwcli.core.result import Result
from fwcli.core.rounding import EPSILON
from fwcli.core.schedule import PRESET, PresetSetting, Schedule
from fwcli.influence.basis import Basis, BasisName
from fwcli.influence.chance import watch_for_chance, with_fresh_value
from fwcli.influence.claims import PIECEWISE, no_estimate, tested, with_claims_limited
from fwcli.influence.differences import Differenced, Differences
from fwcli.influence.noise import RANDOM, Precision, measure_precision

logger = logging.getLogger("fwcli")

Refine: TypeAlias = Callable[[Target], Target]


@dataclass(frozen=True)
class Plan:
    """The schedules of one run. With no `s`, it is chosen from the measured noise."""

    m: Schedule
    s: Schedule | None
    d: Schedule

    def breach(self) -> str | None:
        """Why DF's condition (21) fails, or None if it holds for coefficients that decay fast."""
        if self.s is None:
            return "s follows the noise and does not tend to zero"
        if any(schedule.cap is not None for schedule in (self.m, self.s, self.d)):
            return "a schedule has a cap"
        growth = self.d.power
        if growth <= 0:
            return "d does not grow"
        if -self.s.power <= 1 + growth:
            return f"the power of s is not below {-1 - growth:g}"
        if self.m.power <= 2 * (1 + growth):
            return f"the power of m is not above {2 * (1 + growth):g}"
        return None


def _growing(m: int, d: int) -> Plan:
    return Plan(Schedule(m, 0.5, cap=4 * m), None, Schedule(d, 0.5, cap=4 * d))


def _fixed(m: int, d: int) -> Plan:
    return Plan(Schedule(2 * m), None, Schedule(2 * d))


def _theorem(m: int, d: int) -> Plan:
    """Powers just past those that (21) asks for when a_j = O(j⁻²), as for cosines on a line."""

    def from_first(first: float, power: float) -> Schedule:
        return Schedule(first / 8**power, power, offset=8)  # the offset keeps early m affordable

    return Plan(from_first(m, 4.3), from_first(1e-4, -2.2), from_first(d, 1.1))


PRESETS = {"growing": _growing, "fixed": _fixed, "theorem": _theorem}


@dataclass(frozen=True)
class Expansion(InfluencePart):
    """Estimates h by d terms of a basis, fitted to m differences of step s."""

    needs = ("bounded",)
    blind = True
    local: ClassVar[bool]  # see Differenced
    patience: ClassVar[int]  # iterations without progress before the run has stalled

    basis: BasisName = "cosine"
    schedule: Literal["growing", "fixed", "theorem"] = "growing"
    m: PresetSetting = field(default_factory=PRESET.copy)
    s: PresetSetting = field(default_factory=PRESET.copy)
    d: PresetSetting = field(default_factory=PRESET.copy)

    def __post_init__(self) -> None:
        self.plan(1)

    @abstractmethod
    def first_sizes(self, dim: int) -> tuple[int, int]:
        """The m and d from which the presets start."""

    @abstractmethod
    def fit(self, differences: Differences, basis: Basis, m: int) -> tuple[Values, Refine]:
        """The coefficients, and what to make of the oracle's answer for their expansion."""

    def precision(self, step: Step, measure: Measure) -> tuple[Precision, float | None]:
        """Also a default tolerance, or None for one from the size of h over the domain."""
        return measure_precision(step, measure), None

    def plan(self, dim: int) -> Plan:
        preset = PRESETS[self.schedule](*self.first_sizes(dim))
        s = preset.s
        if self.s not in (None, PRESET):
            require(
                s or not isinstance(self.s, dict) or self.s.get("scale") != "preset",
                f"With estimator.schedule={self.schedule}, s follows the noise and has no entries "
                "to keep. Set estimator.s.scale too.",
            )
            s = (s or Schedule()).amended(self.s, "estimator.s", below=1)
        return Plan(
            preset.m.amended(self.m, "estimator.m"), s, preset.d.amended(self.d, "estimator.d")
        )

    def estimate(self, step: Step, measure: Measure) -> Estimate:
        plan, k = self.plan(measure.dim), step.iteration
        if k == 0:
            _announce(plan)
        watch_for_chance(step, measure)
        if PIECEWISE in step.memory and RANDOM not in step.memory:
            return no_estimate(step, measure)
        precision, usual = self.precision(step, measure)
        tolerance = usual if step.stop.gap is None else step.stop.gap
        # Below the floor, 1 − s keeps too few of the digits of s.
        s = precision.forward_step if plan.s is None else max(plan.s.at(k), 1e3 * EPSILON)
        m = plan.m.count(k)
        step.afford(m)
        basis = Basis(self.basis, step.problem.domain, plan.d.count(k))
        step.log |= {"m": m, "s": s, "d": len(basis)}
        differences = Differences(step, measure, precision, s, tolerance)
        coefficients, refine = self.fit(differences, basis, m)
        if tolerance is None:
            tolerance = differences.usual_tolerance()
        flat = float(np.abs(coefficients).max()) <= differences.error
        return Differenced(
            basis.expansion(coefficients),
            "estimated",
            basis.gradient(coefficients),
            refine=partial(tested, differences, tolerance, flat, refine),
            tolerance=tolerance,
            noise=2 * precision.noise,
            patience=self.patience,
            precision=precision,
            local=self.local,
        )

    def finish(self, step: Step, result: Result) -> Result:
        notes = self._inherited_caps(self.plan(result.measure.dim))
        result = with_claims_limited(step, replace(result, notes=(*result.notes, *notes)))
        return with_fresh_value(step, result)

    def _inherited_caps(self, plan: Plan) -> Iterator[str]:
        """Someone who sets a schedule's power may not know that the preset's cap still holds."""
        for key, schedule in (("m", plan.m), ("s", plan.s), ("d", plan.d)):
            given = getattr(self, key)
            if not (isinstance(given, dict) and schedule and schedule.cap and schedule.power):
                continue
            if given.get("cap") == "preset" and given.get("power") != "preset":
                yield (
                    f"estimator.{key} is held at {schedule.cap:g} once it gets there, by the "
                    f"preset's cap. Set estimator.{key}.cap to another value, or to null for none."
                )


def bounded_above(values: Values) -> Values:
    """With the largest finite value in place of +inf, so that an expansion can be fitted."""
    finite = np.isfinite(values)
    return np.where(finite, values, values[finite].max(initial=0.0))


def _announce(plan: Plan) -> None:
    if (breach := plan.breach()) is not None:
        logger.info(
            "The schedules do not meet condition (21) of the convergence theorem: %s. "
            "estimator.schedule=theorem meets it.",
            breach,
        )
    else:
        logger.info(
            "The schedules meet condition (21) if the coefficients of h fall faster than j^-%.3g.",
            1 + 1 / plan.d.power,
        )
