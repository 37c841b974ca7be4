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
MOST_STARTS = 60
FEWEST_STARTS = 4
WORK = 4e8
KINKED_COST = 100  # an eigenvalue for each candidate, in place of an update
# Starts take turns at renewing these shares of the best design's runs.
RENEWED = (0.25, 1.0, 0.5, 1.0)
# The best few starts have their points moved off the candidates.
POLISHED = 4
KINK_SMOOTHINGS = (1e-1, 1e-2, 1e-2)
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
    support = Measure(optimum.atoms[heaviest], optimum.weights[heaviest])
    points = np.vstack([support.atoms, basis.survey.points[offered]])
    features = basis.features(points)

    def value(design: Measure) -> float:
        return criterion.value(basis.information(design))

    cost = min(runs, len(support) + basis.size) * features.size * basis.size
    cost *= KINKED_COST if criterion.kinked else 1
    # The rounding itself is kept, since it estimates whatever a singular optimum does.
    designs, best_possible = [_rounded(support, runs)], value(optimum)
    best, lowest = designs[0], value(designs[0])
    for attempt in range(int(np.clip(WORK / cost, FEWEST_STARTS, MOST_STARTS))):
        if lowest <= best_possible + UNNOTICED:
            break
        renewed = RENEWED[attempt % len(RENEWED)]
        start = _shaken(best, support, runs, renewed, rng) if attempt else best
        designs.append(_exchange(basis, criterion, points, features, start, runs))
        if (height := value(designs[-1])) <= lowest + WORTHWHILE:
            best, lowest = designs[-1], height
    designs = sorted({round(value(design), 7): design for design in designs}.values(), key=value)
    moved = [_polished(basis, stand_in, design) for design in designs[:POLISHED]]
    best = min([designs[0], *moved], key=value)
    plain = Measure(_shortened(basis, best.atoms), best.weights)
    return (plain if value(plain) <= value(best) + UNNOTICED else best).tidied()


def _polished(basis: Basis, stand_in: Criterion, design: Measure) -> Measure:
    """With its points moved. A kink is smoothed anew, since other eigenvalues matter here."""
    if not stand_in.kinked:
        return newton.slide(basis, stand_in, design, fixed=True)
    for epsilon in KINK_SMOOTHINGS:
        stand_in = stand_in.staged(epsilon, basis.information(design))
        design = newton.slide(basis, stand_in, design, fixed=True)
    return design


def runs_of(design: Measure, runs: int) -> Array:
    """The number of runs at each point of an exact design."""
    return np.rint(runs * design.weights).astype(int)


def _rounded(support: Measure, runs: int) -> Measure:
    """With fewer runs than points, the first points, which are the heaviest."""
    if runs < len(support):
        return Measure(support.atoms[:runs])
    return Measure(support.atoms, apportion(support.weights, runs))


def _shaken(
    design: Measure, support: Measure, runs: int, share: float, rng: np.random.Generator
) -> Measure:
    """The design with some runs drawn anew from the optimum; of many runs, only a few."""
    counts = runs_of(design, runs)
    renewed = min(math.ceil(share * runs), 2 * len(support))
    counts -= rng.multivariate_hypergeometric(counts, renewed)
    drawn = rng.multinomial(renewed, support.weights)
    return Measure(np.vstack([design.atoms, support.atoms]), np.append(counts, drawn)).tidied()


def _exchange(
    basis: Basis, criterion: Criterion, points: Points, features: Array, start: Measure, runs: int
) -> Measure:
    """Replace each run in turn by the best candidate, until none helps (modified Fedorov).

    Where the survey is only a scatter, a run may also change one coordinate.
    """
    region, share = basis.region, 1 / runs
    scattered = basis.survey.shape is None and not isinstance(region, Candidates)
    atoms, rows, counts = start.atoms, basis.features(start.atoms), runs_of(start, runs)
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
