"""Newton's method on a design's weights and points together."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fwcli.core.arrays import Array, Points, Values, solve_definite, squared_distances
from fwcli.core.measure import Measure
from fwcli.engine.simplex import minimize_quadratic
from fwcli.problems.design.basis import Basis, information
from fwcli.problems.design.criteria import Criterion
from fwcli.problems.design.search import uphill

# Five steps are usual. The next iteration carries on, so more would only delay new points.
MOST_STEPS = 40
# A point's own pull moves it no further than this share of the region in a step.
REACH = 0.25
# J is known to about this share of itself; the last steps gain less and must still be taken.
ROUNDING = 1e-13
# Convergence is quadratic once a step promises less than NEAR. It ends when the next step would
# promise less than SETTLED, and so move no point by more than about the square root of that.
NEAR = 1e-2
SETTLED = 1e-20
# A design whose sensitivity is this level at its points needs no Hessian to show that it is done.
STILL = 1e-11
# Damping grows or shrinks by this factor, and grows at most so many times in one step.
DAMPING_FACTOR = 4.0
MOST_REJECTIONS = 12
# The way back into a valley is damped so much more that it does not also move along it.
RETURN_DAMPING = 30.0
# Points whose regressors differ by less than a share are one point, unless J then rises by more
# than a share: its last digit for near points, its rounding error for all but equal ones.
MERGES = ((1e-3, 2e-15), (1e-6, 1e-10))
# Merged points pool at their centre if they lie within this share of the region.
CLOSE = 1e-2


class _Step(NamedTuple):
    change: Values  # of the weights
    moves: Points  # along the moving axes, in the unit box
    promise: float  # the fall in J, to first order
    size: float  # the squared length that damping acts on


class _Iterate:
    """A design with what the criterion makes of it."""

    def __init__(self, basis: Basis, criterion: Criterion, measure: Measure, fixed: bool) -> None:
        self.basis, self.criterion, self.measure, self.fixed = basis, criterion, measure, fixed
        self.features = basis.features(measure.atoms)
        self.matrix = information(self.features, measure.weights)
        self.height = criterion.value(self.matrix)

    def at(self, measure: Measure) -> _Iterate:
        return _Iterate(self.basis, self.criterion, measure, self.fixed)

    def after(self, step: _Step) -> _Iterate:
        weights = np.maximum(self.measure.weights + step.change, 0)
        kept = weights > 0
        atoms = self.basis.region.moved(self.measure.atoms[kept], step.moves[kept])
        return self.at(Measure.unchecked(atoms, weights[kept] / weights.sum()))

    def merged(self) -> _Iterate:
        for likeness, rise in MERGES:
            fewer = _merged(self.basis, self.measure, self.features, likeness)
            if len(fewer) == len(self.measure):
                break
            if (pooled := self.at(fewer)).height - self.height <= rise * (1 + abs(self.height)):
                return pooled
        return self


class _Quadratic:
    """J to second order in the weights and the points.

    The Hessian is the criterion's, which is positive, plus a block for each point from the bend
    of the sensitivity, which is made so unless the optimum is `near`. The terms left out vanish
    there.
    """

    def __init__(self, at: _Iterate, near: bool) -> None:
        local, (atoms, weights) = (
            at.criterion.local(at.matrix),
            (at.measure.atoms, at.measure.weights),
        )
        assert local is not None  # J is finite here
        terrain = at.basis.terrain(atoms, local.root)
        hill = uphill(at.basis.region, atoms, terrain, np.full(len(atoms), REACH))
        self.split = 0 if at.fixed else len(atoms)
        self.weights, self.slope = weights, local.level - terrain.heights
        steepest = np.abs(np.append(self.slope[: self.split], hill.slopes)).max(initial=0)
        self.still = steepest <= STILL * local.level
        if self.still:
            return
        self.atom, _ = free = np.nonzero(hill.axes.any(axis=1))
        self.directions, self.mass = hill.axes.mT[free], weights[self.atom]
        self.pull, own = self.mass * hill.slopes[free], self.mass * hill.bends[free]
        self.bends = [np.where(hill.convex[free], -own, own), own] if near else [own]
        tangents = np.einsum("al,salqp->saqp", self.directions, terrain.features[:, self.atom, 1:])
        first = at.features[:, : self.split]
        left = np.concatenate([first, at.features[:, self.atom]], axis=1)
        right = np.concatenate([first, 2 * self.mass[:, None, None] * tangents], axis=1)
        self.hessian = at.criterion.curvature(local, left, right if len(self.atom) else left)

    def step(self, damping: float) -> _Step:
        """The minimum, with damping·(Σ change²/weight + Σ weight·move²)/2 added."""
        weights, split, hessian = self.weights, self.split, self.hessian
        coupling = hessian[split:, :split]
        diagonals = [bends + damping * self.mass for bends in self.bends]
        solved = _solve(hessian[split:, split:], diagonals, np.column_stack([self.pull, coupling]))
        change = np.zeros(len(weights))
        if split:  # the moves are eliminated, which leaves a programme on the simplex
            reduced = hessian[:split, :split] - coupling.T @ solved[:, 1:]
            slope = self.slope + coupling.T @ solved[:, 0]
            goal = minimize_quadratic(slope, reduced + np.diag(damping / weights), weights)
            change = goal - weights
        lengths = solved[:, 0] - solved[:, 1:] @ change[:split]
        moves = np.zeros((len(weights), self.directions.shape[1]))
        np.add.at(moves, self.atom, self.directions * lengths[:, None])
        size = change @ (change / weights) + self.mass @ lengths**2
        return _Step(change, moves, float(self.pull @ lengths - self.slope @ change), float(size))


def slide(basis: Basis, criterion: Criterion, measure: Measure, fixed: bool = False) -> Measure:
    """A design no worse, whose points sit on peaks of its sensitivity, one to a peak.

    With `fixed`, the weights stay, apart from adding up where points meet. Steps are damped, as by
    Levenberg and Marquardt, since near a singular optimum J is a narrow and curved valley.
    """
    here, previous, damping = _Iterate(basis, criterion, measure, fixed), np.inf, 0.0
    noise = ROUNDING * max(1, abs(here.height))
    for _ in range(MOST_STEPS if np.isfinite(here.height) else 0):
        moved, promise, damping = _advance(here, _Quadratic(here, previous < NEAR), damping, noise)
        rate = min(promise / previous, 1) ** 2 if 0 < previous < NEAR else NEAR**2
        last = promise * rate < SETTLED or previous / 2 < promise < noise
        here, previous = moved.merged(), promise
        if last and here is moved:
            break
    return here.measure


def _advance(
    here: _Iterate, model: _Quadratic, damping: float, noise: float
) -> tuple[_Iterate, float, float]:
    """The next iterate, what its step promised, and the next damping. On a kink it stays put."""
    for _ in range(0 if model.still else MOST_REJECTIONS):
        step = model.step(damping)
        if not step.size > 0:
            break
        trial = here.after(step)
        gain = here.height - trial.height + noise
        # A step that has left the valley goes back down to its floor before it is judged.
        astray = -np.inf < gain < 0.1 * step.promise and step.promise < NEAR
        if astray and not (back := _Quadratic(trial, near=False)).still:
            trial = trial.after(back.step(RETURN_DAMPING * max(damping, step.promise / step.size)))
            gain = here.height - trial.height + noise
        if gain >= 1e-3 * step.promise > 0:
            return (
                trial,
                step.promise,
                damping / DAMPING_FACTOR if gain > 0.3 * step.promise else damping,
            )
        damping = max(DAMPING_FACTOR * damping, abs(step.promise) / step.size)
    return here, 0.0, 0.0


def _solve(matrix: Array, diagonals: list[Values], sides: Array) -> Array:
    """Solve with the first of the diagonals whose addition makes the matrix positive."""
    if not len(matrix):
        return sides
    for diagonal in diagonals:
        solved = solve_definite(matrix + np.diag(diagonal), sides)
        if solved is not None:
            return solved
    return np.linalg.lstsq(matrix + np.diag(diagonals[-1]), sides)[0]


def _merged(basis: Basis, measure: Measure, features: Array, likeness: float) -> Measure:
    """Points with the same regressors pooled: at their centre if close, else at the heaviest.

    Nearness is judged by the regressors because on a log scale distinct doses may be a millionth
    of the range apart.
    """
    region, order = basis.region, np.argsort(-measure.weights, kind="stable")
    rows = features.swapaxes(0, 1).reshape(len(measure), -1)[order]
    near = squared_distances(rows, rows) <= likeness**2 * np.square(rows).sum(axis=1)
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
