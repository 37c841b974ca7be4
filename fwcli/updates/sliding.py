"""Add every local minimum of h, re-fit the weights, move the atoms, and merge those that meet."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy

from fwcli.core.arrays import Array
from fwcli.core.domain import Box, widths
from fwcli.core.measure import Measure
from fwcli.core.parts import Estimate, Step, Target, Update
from fwcli.core.problem import HasExpansion, HasGradient, HasInfluence, Problem, offers
from fwcli.core.rounding import SUM_ROUNDING
from fwcli.engine.blas import quiet_scipy
from fwcli.engine.newton.correction import Correction, with_atoms
from fwcli.engine.newton.merge import merged
from fwcli.engine.weights.refit import refit
from fwcli.updates.corrective import EXACT_SHARE, INNER_SHARE

# New atoms per iteration, unless the measure has more: a Newton step costs their cube.
MOST_NEW_ATOMS = 100
# L-BFGS steps per slide. The next iteration carries on, so more only delays new atoms.
SLIDE_STEPS = 60
# Distances at which merging is tried, as shares of the domain, boldest first.
MERGE_RADII = (1e-2, 1e-3, 1e-5)


class HasDenseStart(Protocol):
    def dense_start(self, rng: np.random.Generator) -> Measure:
        """A start with many atoms, for `algo=sliding`, which can merge and drop them."""
        ...


class HasCorrection(Protocol):
    def correct(
        self, measure: Measure, tolerance: float, spend: Callable[[], None]
    ) -> Measure | None:
        """The whole sliding step, given new atoms of no weight. None leaves it to the algorithm."""
        ...


class HasSlide(Protocol):
    def slide(self, measure: Measure, tolerance: float) -> Measure:
        """A measure no worse, with atoms moved and merged. `algo=sliding` prefers this."""
        ...


@dataclass(frozen=True)
class Sliding(Update):
    patience = 6
    coarse_first = True

    def start(self, problem: Problem, rng: np.random.Generator) -> Measure:
        return problem.dense_start(rng) if offers(problem, HasDenseStart) else problem.start(rng)

    def apply(self, step: Step, measure: Measure, influence: Estimate, target: Target) -> Measure:
        problem = influence.problem
        assert offers(problem, HasInfluence)
        tolerance = INNER_SHARE * step.tolerance or EXACT_SHARE * min(target.gap, 1.0)
        entering = target.points[target.values < 0][: max(MOST_NEW_ATOMS, len(measure))]
        grown = with_atoms(measure, entering)
        if offers(problem, HasCorrection) and (
            own := problem.correct(grown, tolerance, step.spend)
        ):
            return own
        modelled = None if offers(problem, HasSlide) else problem
        if offers(modelled, HasExpansion) and (
            better := Correction(modelled, tolerance, step.spend).apply(measure, entering)
        ):
            return better

        def reweigh(candidate: Measure) -> Measure:
            return refit(problem, candidate, tolerance, step.spend).pruned()

        def improve(candidate: Measure) -> Measure:
            movable = isinstance(problem.domain, Box) and offers(problem, HasGradient)
            return reweigh(slide(step, candidate) if movable else candidate)

        if offers(problem, HasSlide):
            return problem.slide(reweigh(grown), tolerance)
        return _thinned(step, improve(reweigh(grown)), improve)


def _thinned(step: Step, measure: Measure, improve: Callable[[Measure], Measure]) -> Measure:
    """The measure with near atoms merged and then improved, wherever J is no worse for it."""
    height, tried = None, len(measure)
    for radius in MERGE_RADII:
        fewer = merged(measure, radius * widths(step.problem.domain))
        if len(fewer) in (len(measure), tried):
            continue
        tried = len(fewer)
        fewer = Measure.unchecked(step.problem.domain.project(fewer.atoms), fewer.weights)
        height = step.value(measure) if height is None else height
        if np.isfinite(step.value(fewer)):
            lower = step.value(fewer := improve(fewer))
            if lower <= height + SUM_ROUNDING * abs(height):
                measure, height = fewer, lower
    return measure


@quiet_scipy()
def slide(step: Step, measure: Measure) -> Measure:
    """L-BFGS on positions scaled by √weight and on √weight, which evens out the curvature.

    It serves problems that have a gradient but no second-order model for Newton's method.
    """
    problem, count = step.problem, len(measure)
    assert offers(problem, HasGradient)
    domain, roots = problem.domain, np.sqrt(measure.weights)
    stretch = widths(domain) / roots[:, None] / 10
    best, lowest = measure, step.value(measure)
    first = lowest

    def evaluate(variables: Array) -> tuple[float, Array]:
        nonlocal best, lowest
        root, shift = variables[:count], variables[count:].reshape(count, -1)
        total = root @ root
        if total > 0:
            atoms = domain.project(measure.atoms + shift * stretch)
            trial = Measure.unchecked(atoms, root**2 / total)
            height = step.value(kept := trial.pruned())
        if not (total > 0 and np.isfinite(height)):
            return abs(first) + 1, np.zeros_like(variables)
        values, slopes = problem.gradient(kept)(atoms)
        if height < lowest:
            best, lowest = kept, height
        along = trial.weights[:, None] * slopes * stretch
        return height - first, np.nan_to_num(np.append(2 * root * values / total, along))

    lower = np.append(np.zeros(count), (domain.lower - measure.atoms) / stretch)
    upper = np.append(np.full(count, np.inf), (domain.upper - measure.atoms) / stretch)
    scipy.optimize.minimize(
        evaluate,
        np.append(roots, np.zeros(measure.atoms.size)),
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(np.minimum(lower, 0), np.maximum(upper, 0)),
        options={"maxiter": SLIDE_STEPS, "maxfun": 2 * SLIDE_STEPS, "ftol": 0, "gtol": 0},
    )
    return best
