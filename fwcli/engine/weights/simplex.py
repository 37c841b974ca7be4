"""A quadratic programme on the simplex, warm-started from the current weights."""

from __future__ import annotations

import contextlib

import numpy as np
import scipy

from fwcli.core import clock
from fwcli.core.arrays import Array, Values, solve_definite
from fwcli.core.rounding import EPSILON
from fwcli.engine.blas import quiet_scipy

# Added to the Hessian's diagonal, relatively: just above the rounding error of a Gram matrix.
RIDGE = 1e-13
# A multiplier this small beside the terms that it is the sum of is rounding error.
ROUNDING = 2 * EPSILON
# From this many atoms on, one factorisation serves every face that empties at most this share.
MANY_ATOMS, MOST_EMPTIED = 200, 0.45
# … provided that it leaves the face's slopes level to this share, which a near-singular one won't.
LEVEL = 1e-9


def minimize_quadratic(slope: Values, curvature: Array, weights: Values) -> Values:
    """The v on the simplex that minimises slope·d + ½ dᵀ·curvature·d, where d = v − weights.

    An active-set method on the increment d, so that a step of 1e-10 keeps its digits. Negative
    curvature is mirrored, which makes d a descent direction for a non-convex J too.
    """
    if len(weights) == 1:
        return weights
    slope = slope - slope @ weights
    hessian, factor = positive_definite(curvature, slope, weights)
    parts = slope, hessian, weights
    model = _Model(*parts) if factor is None else _Factorised(*parts, factor)
    move = np.zeros(len(weights))
    free = (weights > 0) | (slope < 0)
    height = 0.0
    for sweep in range(3 * len(weights) + 10):
        trial, face = model.descend(move, height, free)
        lower = model.height(trial)
        if lower >= height and sweep:
            break
        if lower < height:
            move, height, free = trial, lower, face
        else:
            free = weights > 0
        pull = model.hessian @ move
        multipliers = slope + pull - (slope + pull) @ (weights + move)
        entering = ~free & (multipliers < -ROUNDING * (np.abs(slope) + np.abs(pull)))
        if not entering.any() or clock.expired():
            break
        free = free | entering
    moved = np.maximum(weights + move, 0)
    return moved / moved.sum()


def positive_definite(
    curvature: Array, slope: Values, weights: Values
) -> tuple[Array, Array | None]:
    """A positive definite matrix that acts like the curvature on vectors that sum to zero.

    With many atoms, also its lower Cholesky factor, where that came for free.
    """
    pulled = curvature @ weights
    hessian = curvature - pulled
    hessian -= (pulled - weights @ pulled)[:, None]
    diagonal = np.abs(hessian.diagonal())
    level = max(weights @ diagonal, 1e-6 * np.abs(slope).max(), 1e-150)
    ridge = RIDGE * (diagonal + np.abs(curvature.diagonal()) + level)
    hessian += level
    hessian.flat[:: len(weights) + 1] += ridge
    with contextlib.suppress(np.linalg.LinAlgError):
        factor = np.linalg.cholesky(hessian, upper=True).T
        return hessian, factor if len(weights) >= MANY_ATOMS else None
    scale = np.sqrt(diagonal + level)
    centred = curvature - pulled - pulled[:, None] + weights @ pulled
    values, vectors = np.linalg.eigh(centred / scale / scale[:, None])
    vectors = vectors * scale[:, None]
    return (vectors * np.abs(values)) @ vectors.T + level + np.diag(len(weights) * ridge), None


class _Model:
    def __init__(self, slope: Values, hessian: Array, weights: Values) -> None:
        self.slope, self.hessian, self.weights = slope, hessian, weights

    def height(self, move: Values) -> float:
        return float(move @ (self.slope + 0.5 * (self.hessian @ move)))

    def on_face(self, free: Array) -> Values:
        """The best move that empties every atom but the free ones, whatever their signs."""
        index = np.flatnonzero(free)
        move = np.where(free, 0.0, -self.weights)
        rows = self.hessian[index]
        sides = np.ones((len(index), 2), order="F")
        sides[:, 0] = self.slope[index] + rows @ move
        sides[:, 0] -= sides[self.weights[index].argmax(), 0]
        if (solved := solve_definite(rows[:, index], sides)) is None:
            solved = np.linalg.lstsq(rows[:, index], sides)[0]
        pushed, level = solved.T
        move[index] = level * ((pushed.sum() - move.sum()) / level.sum()) - pushed
        move[index[self.weights[index].argmax()]] -= move.sum()
        return move

    def descend(self, move: Values, height: float, free: Array) -> tuple[Values, Array]:
        """The minimum on a face of the free atoms that lies inside the simplex, and that face."""
        goal = self.on_face(free)
        face, bold = free, goal
        while (negative := self.weights + bold < 0).any():  # dropping all at once usually works
            face = face & ~negative
            bold = self.on_face(face)
        if bold is goal or self.height(bold) < height:
            return bold, face
        free = free.copy()
        while (overdrawn := np.flatnonzero(self.weights + goal < 0)).size:
            if clock.expired():
                return move, free
            room = np.maximum(self.weights + move, 0)[overdrawn]
            shares = room / (room - (self.weights + goal)[overdrawn])
            move = move + shares.min() * (goal - move)
            free[overdrawn[shares <= shares.min()]] = False
            goal = self.on_face(free)
        return goal, free


class _Factorised(_Model):
    """Each emptied atom is a constraint on the whole problem, which borders its one factor L."""

    def __init__(self, slope: Values, hessian: Array, weights: Values, factor: Array) -> None:
        super().__init__(slope, hessian, weights)
        self.factor, self.known = factor, np.arange(0)
        # L⁻¹ times the slope, the ones, and the unit vector of each known atom; and their products.
        self.border = self._solve(np.column_stack([slope, np.ones(len(slope))]))
        self.gram = self.border.T @ self.border

    @quiet_scipy()
    def _solve(self, sides: Array, transposed: bool = False) -> Array:
        return scipy.linalg.lapack.dtrtrs(self.factor, sides, lower=True, trans=transposed)[0]

    def on_face(self, free: Array) -> Values:
        emptied = np.flatnonzero(~free)
        if len(emptied) > MOST_EMPTIED * len(free):
            return super().on_face(free)
        if len(new := np.setdiff1d(emptied, self.known)):
            more = self._solve((new[:, None] == np.arange(len(free))).T.astype(float))
            across = self.border.T @ more
            self.gram = np.block([[self.gram, across], [across.T, more.T @ more]])
            self.border, self.known = np.hstack([self.border, more]), np.append(self.known, new)
        binding = ~free[self.known]
        used = np.append(1, 2 + np.flatnonzero(binding))
        sides = np.append(0, self.weights[self.known[binding]]) - self.gram[used, 0]
        if (multipliers := solve_definite(self.gram[np.ix_(used, used)], sides)) is None:
            return super().on_face(free)
        shares = np.zeros(len(self.gram))
        shares[0], shares[used] = 1, multipliers
        move = np.where(free, -self._solve(self.border @ shares, True), -self.weights)
        move[np.where(free, self.weights, -1).argmax()] -= move.sum()
        slope, pull = self.slope[free], (self.hessian @ move)[free]
        level = np.ptp(slope + pull) <= LEVEL * (np.ptp(slope) + np.ptp(pull))
        return move if level else super().on_face(free)
