"""Newton's method on a design's weights and points together."""

from __future__ import annotations

import numpy as np
import scipy

from fwcli.core.arrays import Array, Points, Values, squared_distances
from fwcli.core.measure import Measure
from fwcli.problems.design.basis import Basis, information
from fwcli.problems.design.criteria import Criterion, Local
from fwcli.problems.design.search import uphill
from fwcli.updates.simplex import minimize_quadratic

# Ten steps are usual. The next iteration carries on, so more would only delay new points.
MOST_STEPS = 50
# No point moves further than this share of the region in a step.
REACH = 0.25
# J is known to about this much; the last steps gain less and must still be taken.
ROUNDING = 1e-13
# Convergence is quadratic once a step promises less than NEAR. It ends when the next step would
# promise less than SETTLED, and so move no point by more than about the square root of that.
NEAR = 1e-2
SETTLED = 1e-20
STILL = 1e-11
# Points whose regressors differ by less than this share, and that lie close, are one point.
SAME_REGRESSORS = 1e-3
CLOSE = 1e-2
SHORTEST_SHARE = 1e-6


def slide(basis: Basis, criterion: Criterion, measure: Measure, fixed: bool = False) -> Measure:
    """A design no worse, whose points sit on peaks of its sensitivity, one to a peak.

    With `fixed`, the weights stay, apart from adding up where points meet.
    """
    matrix = basis.information(measure)
    height, previous = criterion.value(matrix), np.inf
    for _ in range(MOST_STEPS):
        if (local := criterion.local(matrix)) is None:
            break
        change, moves, promise = _direction(
            basis, criterion, local, measure, fixed, previous < NEAR
        )
        noise = ROUNDING * max(1, abs(height))
        rate = min(promise / previous, 1) ** 2 if 0 < previous < NEAR else NEAR**2
        foreseen = promise * rate
        share, last = 1.0, foreseen < SETTLED or previous / 2 < promise < noise
        while share > SHORTEST_SHARE:
            weights = np.maximum(measure.weights + share * change, 0)
            kept = weights > 0
            atoms = basis.region.moved(measure.atoms[kept], share * moves[kept])
            trial = Measure.unchecked(atoms, weights[kept] / weights.sum())
            features = basis.features(atoms)
            trial_matrix = information(features, trial.weights)
            if (lower := criterion.value(trial_matrix)) <= height - 1e-3 * share * promise + noise:
                break
            share *= 0.5 if share > 0.1 else 0.2
        else:  # a point is on a kink; others may still have met
            trial, trial_matrix, lower, last = measure, matrix, height, True
            features = basis.features(measure.atoms)
        fewer = _merged(basis, trial, features)
        if len(fewer) < len(trial):
            merged_matrix = basis.information(fewer)
            if (merged := criterion.value(merged_matrix)) <= height + noise:
                trial, trial_matrix, lower, last = fewer, merged_matrix, merged, False
        measure, matrix, height, previous = trial, trial_matrix, lower, promise
        if last:
            break
    return measure


def _direction(
    basis: Basis, criterion: Criterion, local: Local, measure: Measure, fixed: bool, near: bool
) -> tuple[Values, Points, float]:
    """The change of the weights, the moves of the points, and the fall in J that they promise.

    The Hessian is the criterion's, which is positive, plus a block for each point from the bend
    of the sensitivity, which is made so unless the optimum is `near`. The terms left out vanish
    there.
    """
    weights, count = measure.weights, len(measure)
    terrain = basis.terrain(measure.atoms, local.root)
    axes, slopes, bends, convex = uphill(
        basis.region, measure.atoms, terrain, np.full(count, REACH)
    )
    slope = local.level - terrain.heights
    # Points that sit on their peaks already, under the right weights, need no Hessian to say so.
    if max(np.abs(slope).max(), np.abs(slopes).max(initial=0)) <= STILL * local.level:
        return np.zeros(count), 0 * slopes, 0.0
    atom, axis = np.nonzero(axes.any(axis=1))
    directions, features = axes[atom, :, axis], terrain.features[:, :, 0]
    tangents = np.einsum("al,salp->sap", directions, terrain.features[:, atom, 1:])
    first = count if fixed else 0
    left = np.concatenate([features, features[:, atom]], axis=1)[:, first:]
    right = np.concatenate([features, 2 * weights[atom, None] * tangents], axis=1)[:, first:]
    hessian = criterion.curvature(local, left, right if len(atom) else left)
    split = count - first
    pull = weights[atom] * slopes[atom, axis]
    coupling = hessian[split:, :split]
    own = weights[atom] * bends[atom, axis]
    choices = [np.where(convex[atom, axis], -own, own), own] if near else [own]
    solved = _solve(hessian[split:, split:], choices, np.column_stack([pull, coupling]))
    change = np.zeros(count)
    if not fixed:  # the moves are eliminated, which leaves a programme on the simplex
        reduced = hessian[:split, :split] - coupling.T @ solved[:, 1:]
        goal = minimize_quadratic(slope + coupling.T @ solved[:, 0], reduced, weights)
        change = goal - weights
    lengths = solved[:, 0] - solved[:, 1:] @ change[:split]
    moves = np.zeros(slopes.shape)
    np.add.at(moves, atom, directions * lengths[:, None])
    return change, moves, float(pull @ lengths - slope @ change)


def _solve(matrix: Array, diagonals: list[Values], sides: Array) -> Array:
    """Solve with the first of the diagonals whose addition makes the matrix positive."""
    if not len(matrix):
        return sides
    for diagonal in diagonals:
        _, solved, failed = scipy.linalg.lapack.dposv(matrix + np.diag(diagonal), sides, lower=True)
        if not failed:
            return solved
    return np.linalg.lstsq(matrix + np.diag(diagonals[-1]), sides)[0]


def _merged(basis: Basis, measure: Measure, features: Array) -> Measure:
    """Points with the same regressors pooled: at their centre if close, else at the heaviest.

    Nearness is judged by the regressors because on a log scale distinct doses may be a millionth
    of the range apart.
    """
    region, order = basis.region, np.argsort(-measure.weights, kind="stable")
    rows = features.swapaxes(0, 1).reshape(len(measure), -1)[order]
    near = squared_distances(rows, rows) <= SAME_REGRESSORS**2 * np.square(rows).sum(axis=1)
    np.fill_diagonal(near, True)
    leader = near.argmax(axis=1)
    leaders, group = np.unique(leader, return_inverse=True)
    if len(leaders) == len(measure) or not len(region.moving):
        return measure
    atoms, weights = measure.atoms[order], measure.weights[order]
    offsets = ((atoms - atoms[leader]) / region.sides)[:, region.moving]
    close = np.abs(offsets).max(axis=1) < CLOSE
    mass, shift = np.bincount(group, weights), np.zeros((len(leaders), len(region.moving)))
    np.add.at(shift, group, (weights * close)[:, None] * offsets)
    return Measure.unchecked(region.moved(atoms[leaders], shift / mass[:, None]), mass)
