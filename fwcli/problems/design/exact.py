"""From weights to a whole number of runs: rounding, exchange, and moving the points."""

from __future__ import annotations

import math

import numpy as np

from fwcli.core.arrays import Array, Points, Values
from fwcli.core.measure import Measure
from fwcli.problems.design import newton
from fwcli.problems.design.basis import Basis, heights, information
from fwcli.problems.design.criteria import Criterion
from fwcli.problems.design.region import Candidates

# Added to M while exchanging, so that taking a run from a saturated design leaves it regular.
RIDGE = 1e-8
# An exchange that gains less in J than this is rounding error, which the ridge magnifies.
WORTHWHILE = 1e-6
# Survey points offered in an exchange, beside the optimum's own: those of highest sensitivity.
OFFERED = 600
MOST_PASSES = 50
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
    count = int(np.clip(WORK / cost / (30 if criterion.kinked else 1), FEWEST_STARTS, MOST_STARTS))
    designs, best_possible = [], value(optimum)
    for start in range(count):
        counts = np.zeros(len(points), int)
        counts[: len(weights)] = _start(weights, runs, None if start == 0 else rng)
        if start == 0:  # the rounding itself, which keeps a singular optimum's estimability
            designs.append(Measure(points, counts).tidied())
        designs.append(_exchange(basis, criterion, points, features, counts))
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


def _exchange(
    basis: Basis, criterion: Criterion, points: Points, features: Array, counts: Array
) -> Measure:
    """Replace each run in turn by the best candidate, until none helps (modified Fedorov).

    Where the survey is only a scatter, a run may also change one coordinate.
    """
    region, share, used = basis.region, 1 / counts.sum(), np.flatnonzero(counts)
    scattered = basis.survey.shape is None and not isinstance(region, Candidates)
    atoms, rows, counts = points[used], features[:, used], counts[used]
    ridge = RIDGE * np.eye(basis.size)
    for _ in range(MOST_PASSES):
        exchanged = False
        for index in np.flatnonzero(counts):
            near = _neighbours(basis, atoms[index]) if scattered else points[:0]
            trials = np.vstack([atoms[index], points, near])
            offers = [
                rows[:, index, None],
                features,
                *([basis.features(near)] if scattered else []),
            ]
            offered = np.concatenate(offers, axis=1)
            counts[index] -= 1
            rest = information(rows, share * counts) + ridge
            values = criterion.after_adding(rest, offered, share)
            best = np.argmax(values <= values.min() + WORTHWHILE)  # a tie keeps the run
            exchanged |= bool(best)
            if (same := np.flatnonzero((atoms == trials[best]).all(axis=1))).size:
                counts[same[0]] += 1
            else:
                atoms, counts = np.vstack([atoms, trials[best]]), np.append(counts, 1)
                rows = np.concatenate([rows, offered[:, best, None]], axis=1)
        if not exchanged:
            break
    return Measure(atoms, counts).tidied()


def _neighbours(basis: Basis, point: Values) -> Points:
    nodes = basis.survey.nodes
    axes = np.repeat(np.arange(len(nodes)), list(map(len, nodes)))
    near = np.tile(point, (len(axes), 1))
    near[np.arange(len(axes)), axes] = np.concatenate(nodes)
    return basis.region.project(near)


def _shortened(basis: Basis, points: Points) -> Points:
    """The settings without the digits that no one could dial in, but still inside the region."""
    region, short = basis.region, points.copy()
    for axis in region.moving:
        places = DIGITS - math.floor(math.log10(region.sides[axis]))
        short[:, axis] = [round(value, places) + 0.0 for value in points[:, axis].tolist()]
    inside = (region.project(short) == short).all(axis=1, keepdims=True)
    return np.where(inside, short, points)
