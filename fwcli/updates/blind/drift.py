"""The update for a random J: add and split atoms, walk, and pool those that have met.

Every change in the number of atoms is first tried on fresh seeds.
"""

from __future__ import annotations

import contextlib
import math

import numpy as np
import scipy

from fwcli.core.arrays import Values
from fwcli.core.domain import widths
from fwcli.core.errors import BudgetSpent
from fwcli.core.measure import Measure
from fwcli.core.parts import Step, Target
from fwcli.engine.newton.merge import merged
from fwcli.engine.search.dips import nearest
from fwcli.influence.noise import Precision
from fwcli.influence.trials import CLEAR, effort, least_survey, mean_and_error, repeats, trials
from fwcli.updates.blind.walk import Walk

# Shares of the mass that are offered to the points where h is below zero.
ENTRIES = (1.0, 0.5, 0.2, 0.05, 0.01)
# An iteration is not begun with fewer calls than this, for each coordinate and the weight.
FEWEST_CALLS = 20
# It takes all the calls that are left unless they are this many times its own.
LAST = 2.25
# Splitting stops at this many atoms times ∛(calls / dimension), where noise costs what they gain.
ATOMS = 2.0
# Halves part by this share of the way to the nearest atom, and by at most so many arms.
PARTING, WIDEST_PARTING = 0.25, 3.0
# Atoms within this share of an arm are pooled, and one this much lighter than the mean is dropped.
MET, LIGHT = 0.5, 0.05


def drift(
    step: Step, measure: Measure, target: Target, precision: Precision, slide: bool
) -> Measure:
    step.afford(least_survey(step, measure) + FEWEST_CALLS * (1 + measure.dim))
    calls, spent = effort(step), step.counts["objective_calls"]
    last = step.calls_left < LAST * calls
    walk = Walk(step, measure, precision, slide)
    measure = _admitted(step, measure, target)
    if slide:
        measure = _split(step, measure, walk)
    closing = repeats(step, 2)
    left = step.calls_left - least_survey(step, measure) - 2 * closing
    calls = int(left if last else min(left, calls + spent - step.counts["objective_calls"]))
    measure = walk.run(_ordered(step, measure), calls // walk.cost)
    with contextlib.suppress(BudgetSpent):
        measure = _thinned(step, measure, walk, closing)
    return measure


def _rises(
    step: Step, measure: Measure, others: list[Measure], count: int = 0
) -> tuple[Values, Values]:
    """The mean rise of J from the measure to each of the others, and its error."""
    values = trials(step, [measure, *others], count or repeats(step, 1 + len(others)))
    with np.errstate(invalid="ignore"):
        return mean_and_error(values[:, 1:] - values[:, :1])


def _admitted(step: Step, measure: Measure, target: Target) -> Measure:
    if not len(target.points):
        return measure
    towards = Measure(target.points, target.values**2)
    mixtures = [measure.mix(towards, share) for share in ENTRIES]
    rises, errors = _rises(step, measure, [mixture.pruned() for mixture in mixtures])
    worst = rises + CLEAR * errors
    return mixtures[worst.argmin()].tidied() if worst.min() < 0 else measure


def _split(step: Step, measure: Measure, walk: Walk) -> Measure:
    """With its heavier atoms halved, if that lowers J: the optimum may have a density."""
    count = len(measure)
    most = int(ATOMS * math.cbrt(step.counts["objective_calls"] / measure.dim))
    splits = min(most - count, (count + 1) // 2)
    if splits < 1:
        return measure
    heavy = np.argsort(-measure.weights, kind="stable")[:splits]
    copies = 1 + np.isin(np.arange(count), heavy)
    arms = np.minimum(PARTING * nearest(measure.atoms / walk.reach)[1], WIDEST_PARTING)
    shift = step.rng.standard_normal((splits, measure.dim))
    shift *= arms[heavy, None] * walk.reach / np.linalg.norm(shift, axis=1, keepdims=True)
    atoms, firsts = np.repeat(measure.atoms, copies, axis=0), (np.cumsum(copies) - copies)[heavy]
    atoms[firsts] += shift
    atoms[firsts + 1] -= shift
    finer = Measure(walk.domain.project(atoms), np.repeat(measure.weights / copies, copies))
    return finer if _rises(step, measure, [finer])[0][0] < -walk.loose_noise else measure


def _thinned(step: Step, measure: Measure, walk: Walk, count: int) -> Measure:
    """Without light atoms, and with those pooled that noise cannot tell apart, unless J rises."""
    fewer = merged(measure, MET * walk.reach)
    kept = fewer.weights > LIGHT / len(fewer)
    fewer = Measure(walk.domain.project(fewer.atoms[kept]), fewer.weights[kept])
    if len(fewer) == len(measure):
        return measure
    rise, error = _rises(step, measure, [fewer], count)
    return fewer if rise[0] <= CLEAR * error[0] else measure


def _ordered(step: Step, measure: Measure) -> Measure:
    """Neighbours side by side, so that a simulation's draws change little with the weights."""
    if len(measure) < 3:
        return measure
    hierarchy, unit = scipy.cluster.hierarchy, measure.atoms / widths(step.problem.domain)
    apart = scipy.spatial.distance.pdist(unit)
    order = hierarchy.leaves_list(hierarchy.linkage(apart, "average", optimal_ordering=True))
    return Measure.unchecked(measure.atoms[order], measure.weights[order])
