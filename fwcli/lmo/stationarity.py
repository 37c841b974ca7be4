"""What the oracles that move particles share: counted gradients, and the norm they stop on."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np

from fwcli.core.arrays import Gradient, Points, Values
from fwcli.core.domain import Domain, widths
from fwcli.core.errors import RunError, require
from fwcli.core.measure import Measure
from fwcli.core.parts import Estimate, Oracle, Step, Target
from fwcli.core.problem import Problem, offers
from fwcli.core.result import Result
from fwcli.lmo.auto import searched
from fwcli.lmo.gradient import differenced, gradient_of

# A particle within this share of the domain's width from a wall is held by it.
WALL = 1e-7
# Iterations between a problem's scores in the trace: each costs as much as J.
SCORE_EVERY = 10
STATIONARY = (
    "The run stops on the gradient norm. A small norm shows that the particles are stationary, "
    "not that they are optimal"
)


class HasScores(Protocol):
    def scores(self, measure: Measure) -> dict[str, float]:
        """Further columns of the trace, such as a validation error."""
        ...


def norm(measure: Measure, field: Points) -> float:
    """The L²(μ) norm of a vector at each particle."""
    return math.sqrt(measure.weights @ np.einsum("ij,ij->i", field, field))


def spread(measure: Measure, domain: Domain) -> float:
    """The particles' root mean square distance from their centre; the domain's size if none."""
    shifted = measure.atoms - measure.atoms[0]
    distance = norm(measure, shifted - measure.weights @ shifted)
    return distance or 0.1 * float(np.linalg.norm(widths(domain)))


def unblocked(domain: Domain, points: Points, slopes: Points) -> Points:
    """The gradients without the part that only presses a particle against a wall."""
    if not (np.isfinite(domain.lower).any() or np.isfinite(domain.upper).any()):
        return slopes
    speed = np.abs(slopes / widths(domain)).max(axis=1, keepdims=True)
    time = WALL / np.maximum(speed, 1e-200)
    trial = points - time * slopes
    blocked = domain.project(trial) - trial
    # Against a flat wall nothing of that coordinate is left; say so without rounding error.
    return np.where(
        domain.project(trial) == points, slopes * (blocked == 0), slopes - blocked / time
    )


def counted(step: Step, gradient: Gradient) -> Gradient:
    """One call, on all the particles together, is one gradient evaluation."""

    def evaluate(points: Points) -> tuple[Values, Points]:
        step.count("gradient_calls")
        return gradient(points)

    return evaluate


def require_positive(part: object, *names: str) -> None:
    for name in names:
        value = getattr(part, name)
        require(
            value is None or 0 < value < math.inf,
            f"algo.{name} is {value}. Give a finite number above zero.",
        )


class ParticleOracle(Oracle):
    """Proposes a new place for each particle, and reports ‖∇h‖ in L²(μ) in place of a gap."""

    needs = ("gradient or own",)  # a user's own h is differenced

    @abstractmethod
    def probe(
        self, step: Step, measure: Measure, influence: Estimate, gradient: Gradient
    ) -> tuple[Points, Callable[[], Points]]:
        """The gradients that this iteration sees, and how to get the new places from them."""

    def blurred(self, step: Step) -> bool:
        """Whether `probe` took its gradients away from the particles."""
        return False

    def minimize(self, step: Step, measure: Measure, influence: Estimate) -> Target:
        gradient = influence.gradient or differenced(influence.value, step.problem.domain)
        if offers(step.problem, HasScores) and step.iteration % SCORE_EVERY == 0:
            step.log.update(step.problem.scores(measure))
        slopes, propose = self.probe(step, measure, influence, counted(step, gradient))
        if not np.isfinite(slopes).all():
            raise RunError(
                "The gradient of h is not finite at a particle. Take shorter steps "
                "(algo.radius or algo.step), or start elsewhere (algo.centre, algo.spread).",
                measure,
            )
        size = norm(measure, unblocked(step.problem.domain, measure.atoms, slopes))
        still = size <= step.tolerance
        if still and self._inexact(step, influence.kind):
            size = _exact_norm(step, measure)
        last = step.stop.iterations is not None and step.iteration >= step.stop.iterations
        points = measure.atoms if last or still else propose()
        return Target(points, np.full(len(points), math.nan), math.nan, influence.kind, size)

    def finish(self, step: Step, result: Result) -> Result:
        """Give the final measure its exact gradient norm and, on a bounded domain, its gap."""
        # Without any warm start: where h is barely unique, a stale one gives a needlessly wide gap.
        measure = Measure.unchecked(result.atoms, result.weights)
        result = replace(result, measure=measure)
        if "gradient_norm" not in result.details or self._inexact(step, result.gap_kind):
            exact = {"gradient_norm": _exact_norm(step, measure)}
            calls = {"gradient_calls": step.counts["gradient_calls"]}
            result = replace(result, details=result.details | exact | calls)
        if not step.problem.domain.bounded:
            ending = ", and an unbounded domain has no gap. Set problem.bounds to get one."
            return replace(result, notes=(*result.notes, STATIONARY + ending))
        if result.details.get("gap_unknown"):
            return result
        if math.isnan(result.gap):
            target = searched(step.problem, measure, step.rng)
            random = "samples" in result.details
            result = replace(
                result, gap=target.gap, gap_kind="estimated" if random else target.kind
            )
        return replace(result, notes=(*result.notes, STATIONARY + ": judge that by the gap."))

    def _inexact(self, step: Step, kind: str) -> bool:
        return kind == "estimated" or self.blurred(step)


def _exact_norm(step: Step, measure: Measure) -> float:
    slopes = exact_slopes(step, step.problem, measure, measure.atoms)
    return norm(measure, unblocked(step.problem.domain, measure.atoms, slopes))


def exact_slopes(step: Step, problem: Problem, measure: Measure, points: Points) -> Points:
    """The problem's own ∇h at the points, counted."""
    return counted(step, gradient_of(problem, measure))(points)[1]
