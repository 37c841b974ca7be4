"""From weights to a whole number of runs: rounding, exchange, and moving the points."""

from __future__ import annotations

import math

import numpy as np

from fwcli.core.arrays import Array, Points, Values
from fwcli.core.measure import Measure
from fwcli.problems.design import newton
from fwcli.problems.design.basis import Basis, heights, information
from fwcli.problems.design.criteria import Criterion

# Added to M while exchanging, so that taking a run from a saturated design leaves it regular.
RIDGE = 1e-9
# An exchange that gains less in J than this is rounding error, which the ridge magnifies.
WORTHWHILE = 1e-9
# Survey points offered in an exchange, beside the optimum's own: those of highest sensitivity.
OFFERED = 600
MOST_PASSES = 30
# Random starts: so many, or fewer if each would take more than its share of the multiplications.
MOST_STARTS = 40
FEWEST_STARTS = 4
WORK = 5e8
# The best few starts have their points moved off the candidates.
POLISHED = 3
# Settings are shown to so many digits of their range, where the criterion cannot tell.
DIGITS = 6
UNNOTICED = 1e-8


def apportion(weights: Values, runs: int) -> Array:
    """Pukelsheim and Rieder's efficient rounding, for at least as many runs as weights."""
    counts = np.ceil((runs - len(weights) / 2) * weights).astype(int)
    while counts.sum() < runs:
        counts[np.argmin(counts / weights)] += 1
    while counts.sum() > runs:
        counts[np.argmax((counts - 1) / weights)] -= 1
    return counts


def exact_design(
    basis: Basis,
    criterion: Criterion,
    stand_in: Criterion,
    optimum: Measure,
    runs: int,
    rng: np.random.Generator,
) -> Measure:
    """A design whose weights are multiples of 1/runs: a local optimum, not a proved one."""
    local = stand_in.local(basis.information(optimum))
    assert local is not None
    offered = np.argsort(-heights(basis.surveyed, local.root))[:OFFERED]
    heaviest = np.argsort(-optimum.weights, kind="stable")[:OFFERED]
    points = np.vstack([optimum.atoms[heaviest], basis.survey.points[offered]])
    weights = optimum.weights[heaviest] / optimum.weights[heaviest].sum()
    features = basis.features(points)

    def value(design: Measure) -> float:
        return criterion.value(basis.information(design))

    cost = min(runs, len(weights) + basis.size) * features.size * basis.size
    count = int(np.clip(WORK / cost / (10 if criterion.kinked else 1), FEWEST_STARTS, MOST_STARTS))
    designs, best_possible = [], value(optimum)
    for start in range(count):
        counts = np.zeros(len(points), int)
        counts[: len(weights)] = _start(weights, runs, None if start == 0 else rng)
        if start == 0:  # the rounding itself, which keeps a singular optimum's estimability
            designs.append(Measure(points, counts).tidied())
        designs.append(Measure(points, _exchange(criterion, features, counts)).tidied())
        if value(designs[-1]) <= best_possible + WORTHWHILE:
            break
    designs.sort(key=value)
    moved = [newton.slide(basis, stand_in, design, fixed=True) for design in designs[:POLISHED]]
    best = min([designs[0], *moved], key=value)
    plain = Measure(_shortened(basis, best.atoms), best.weights)
    return (plain if value(plain) <= value(best) + UNNOTICED else best).tidied()


def _start(weights: Values, runs: int, rng: np.random.Generator | None) -> Array:
    """The rounded weights, or with a generator a random rounding of them."""
    if rng is None and runs >= len(weights):
        return apportion(weights, runs)
    if rng is None:
        return (np.arange(len(weights)) < runs).astype(int)
    whole = np.floor(runs * weights - rng.random(len(weights))).clip(0).astype(int)
    return whole + rng.multinomial(runs - whole.sum(), weights)


def _exchange(criterion: Criterion, features: Array, counts: Array) -> Array:
    """Replace each run in turn by the best candidate, until none helps (modified Fedorov)."""
    counts, share = counts.copy(), 1 / counts.sum()
    ridge = RIDGE * np.eye(features.shape[2])
    for _ in range(MOST_PASSES):
        before = counts.copy()
        for row in np.flatnonzero(counts):
            counts[row] -= 1
            used = np.flatnonzero(counts)
            rest = information(features[:, used], share * counts[used]) + ridge
            values = criterion.after_adding(rest, features, share)
            best = np.argmax(values <= values.min() + WORTHWHILE)  # the optimum's points come first
            counts[best if values[best] < values[row] - WORTHWHILE else row] += 1
        if (counts == before).all():
            break
    return counts


def _shortened(basis: Basis, points: Points) -> Points:
    """The settings without the digits that no one could dial in, but still inside the region."""
    region, short = basis.region, points.copy()
    for axis in region.moving:
        places = DIGITS - math.floor(math.log10(region.sides[axis]))
        short[:, axis] = [round(value, places) + 0.0 for value in points[:, axis].tolist()]
    inside = (region.project(short) == short).all(axis=1, keepdims=True)
    return np.where(inside, short, points)
