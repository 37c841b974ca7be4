"""A start near the optimum, by the multiplicative algorithm on fixed points."""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Array, Points, Values, mesh_of
from fwcli.core.measure import Measure
from fwcli.core.problem import HasExpansion
from fwcli.core.rounding import LONG_ROUNDING
from fwcli.engine.newton.correction import Correction
from fwcli.engine.quasi_newton import lbfgs
from fwcli.engine.weights.refit import refit
from fwcli.engine.weights.thinning import thinned
from fwcli.problems.design.criteria.smooth import Criterion, Determinant
from fwcli.problems.design.models.basis import Basis, heights, information, without_twins
from fwcli.problems.design.search import summits
from fwcli.problems.regions.candidates import Candidates

# Enough for the sensitivity to have about one summit for each point of the optimum.
SURVEY_STEPS = 4
# Up to so many points, Newton's method finds the best weights sooner than this algorithm.
FEW_POINTS = 300
# A start with more points is thinned. One with fewer keeps its symmetry, which reads better.
THINNED_FROM = 150
# A shortlist gains so many rows per regressor in each round, and takes so many steps. It is made
# of a list that is so many times longer.
SHORTLIST, SHORTLIST_ROUNDS, SHORTLIST_STEPS, LONG_LIST = 200, 2, 40, 20
# On three levels, so many points are drawn per regressor squared: about thrice what is needed.
DRAWN = 1.0
# Thinning more than this takes over a gigabyte. It allows 15 factors.
MOST_DRAWN = 20_000
# The steps taken on each draw in turn. The early ones only settle how often each level is drawn.
DRAW_STEPS = (8, 8, 1000)
# Rare levels are drawn more often than they are used, by this power, so that no pair is missed.
TEMPER = 0.7
# A point that is left with less than this share of the mean weight is on its way out.
FADED = 1e-12
# Pairs of steps that L-BFGS remembers.
MEMORY = 8
# The start is optimal once the sensitivity is level to this share; rounding allows little more.
LEVEL = 1e-11
# Summits have yet to move, so their weights need level it only to this share.
ROUGHLY = 1e-2


def near_optimum(
    problem: HasExpansion, basis: Basis, criterion: Criterion, rng: np.random.Generator
) -> Measure | None:
    """None if no such start makes a design."""
    found = _on_three_levels(basis, criterion, rng) if criterion.smooth else None
    if criterion.smooth and isinstance(basis.region, Candidates):
        found = _on_shortlist(basis, criterion)
    tolerance = enough = LEVEL * criterion.order
    if found is None and basis.survey.shape is not None:
        found, enough = _on_summits(basis, criterion), ROUGHLY * criterion.order
    if found is None or not criterion.smooth or clock.expired():
        return found
    if len(found) <= FEW_POINTS:
        found = refit(problem, found, enough).pruned()
    if len(found) > THINNED_FROM and basis.width == basis.size:
        weights = thinned(basis.features(found.atoms)[0, :, 0], found.weights, rng)
        return Measure(found.atoms, weights).pruned()
    # A start within the gap would end the run, and a gap of 1e-8 fixes points to only 1e-4.
    return Correction(problem, tolerance).apply(found, found.atoms[:0])


def _on_summits(basis: Basis, criterion: Criterion) -> Measure | None:
    """The summits of the survey's lattice after a few steps, if they make a design."""
    weights = np.ones(len(basis.survey.points))
    for _ in range(SURVEY_STEPS):
        if (local := criterion.local(information(basis.surveyed, weights / weights.sum()))) is None:
            return None
        surveyed = heights(basis.surveyed, local.root)
        weights *= surveyed ** _power(criterion)
    rows = summits(basis, surveyed)[: basis.size**2]
    if not basis.serves(rows).all():
        return None
    found = Measure(basis.survey.points[rows], surveyed[rows] + surveyed.max() / 100)
    return without_twins(basis, found)


def _on_shortlist(basis: Basis, criterion: Criterion) -> Measure | None:
    """Of a long list, the best among the rows of highest sensitivity: it saves passes."""
    count = SHORTLIST * basis.size
    if len(basis.survey.points) <= LONG_LIST * count:
        return None
    # The first round goes by equal weights on all rows, whose information is the identity.
    matrix = np.broadcast_to(np.eye(basis.size), basis.whitener.shape)
    rows = np.arange(0, len(basis.survey.points), len(basis.survey.points) // count)
    for _ in range(SHORTLIST_ROUNDS):
        if (local := criterion.local(matrix)) is None:
            return None
        rows = np.union1d(
            rows, np.argpartition(-heights(basis.surveyed, local.root), count)[:count]
        )
        features = basis.surveyed[:, rows]
        if (fitted := _balanced(criterion, features, np.ones(len(rows)), SHORTLIST_STEPS)) is None:
            return None
        weights, matrix = fitted, information(features, fitted)
    heaviest = np.argsort(-weights)[: min(2 * math.comb(basis.size + 1, 2), FEW_POINTS)]
    found = Measure(basis.survey.points[rows[heaviest]], weights[heaviest]).pruned()
    return found if basis.serves(rows[heaviest]).all() else None


def _on_three_levels(
    basis: Basis, criterion: Criterion, rng: np.random.Generator
) -> Measure | None:
    """The optimum among the ends and middles of the ranges, for a quadratic.

    By symmetry that is mostly the optimum of all. In many factors it has thousands of points, and a
    great many sets of them will do, so any large enough one is taken.
    """
    region, degrees = basis.region, basis.model.degrees
    if degrees is None or region.slices or degrees[:, region.moving].max(initial=0) != 2:
        return None
    if DRAWN * basis.size**2 > MOST_DRAWN:
        return None
    counts = degrees.max(axis=0) + 1
    ranges = zip(region.lower, region.upper, counts, strict=True)
    nodes = [region.levels.get(axis, np.linspace(*ends)) for axis, ends in enumerate(ranges)]
    if math.prod(map(len, nodes)) <= DRAWN * basis.size**2:
        points = mesh_of(nodes)
        steps = SURVEY_STEPS if len(points) <= FEW_POINTS else DRAW_STEPS[-1]
        weights = _balanced(criterion, basis.features(points), np.ones(len(points)), steps)
    else:
        points, weights = _drawn(basis, criterion, nodes, rng)
    if weights is None:
        return None
    return Measure(points, weights * (weights * len(weights) > FADED)).pruned()


def _drawn(
    basis: Basis, criterion: Criterion, nodes: list[Values], rng: np.random.Generator
) -> tuple[Points, Values | None]:
    """Random combinations of the nodes, each about as frequent as the best weights make it."""
    shares = [np.full(len(values), 1 / len(values)) for values in nodes]
    for steps in DRAW_STEPS:
        drawn = [rng.choice(len(p), int(DRAWN * basis.size**2), p=p) for p in shares]
        codes, counts = np.unique(np.column_stack(drawn), axis=0, return_counts=True)
        points = np.column_stack([values[c] for values, c in zip(nodes, codes.T, strict=True)])
        if (weights := _balanced(criterion, basis.features(points), counts, steps)) is None:
            break
        used = [np.bincount(c, weights, len(p)) for c, p in zip(codes.T, shares, strict=True)]
        shares = [share**TEMPER / (share**TEMPER).sum() for share in used]
    return points, weights


def _power(criterion: Criterion) -> float:
    """The longest multiplicative step that always descends."""
    return 1.0 if isinstance(criterion, Determinant) else 0.5


def _balanced(criterion: Criterion, features: Array, weights: Values, steps: int) -> Values | None:
    """Multiplicative steps, which L-BFGS stretches while that lowers J. None if M is singular."""
    logs, lowest = np.log(weights / weights.sum()), math.inf
    pull = move = np.zeros(len(logs))
    history: deque[tuple[Values, Values]] = deque(maxlen=MEMORY)
    for _ in range(steps):
        trial = np.exp(logs + move)
        trial /= trial.sum()
        matrix = information(features, trial)
        height, local = criterion.value(matrix), criterion.local(matrix)
        if local is None or not height <= lowest + LONG_ROUNDING * abs(lowest):
            if not history:
                break
            history.clear()
            move = pull
            continue
        before, weights, lowest = pull, trial, height
        pull = np.log(np.maximum(heights(features, local.root) / local.level, 1e-300))
        if pull.max() < LEVEL or clock.expired():
            break
        logs, pull = np.log(np.maximum(weights, 1e-300)), pull.clip(-1) * _power(criterion)
        history.append((move - weights @ move, before - pull))
        move = lbfgs(pull, history, weights, rescaled=True).clip(-1, 1)
    return weights if lowest < math.inf else None
