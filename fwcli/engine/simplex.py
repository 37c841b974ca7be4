"""A quadratic programme on the simplex, warm-started from the current weights."""

from __future__ import annotations

import numpy as np

from fwcli.core.arrays import Array, Values, solve_definite

# Added to the Hessian's diagonal, relatively: just above the rounding error of a Gram matrix.
RIDGE = 1e-13
# A multiplier this small beside the terms that it is the sum of is rounding error.
ROUNDING = 4e-16


def minimize_quadratic(slope: Values, curvature: Array, weights: Values) -> Values:
    """The v on the simplex that minimises slope·d + ½ dᵀ·curvature·d, where d = v − weights.

    An active-set method on the increment d, so that a step of 1e-10 keeps its digits. Negative
    curvature is mirrored, which makes d a descent direction for a non-convex J too.
    """
    if len(weights) == 1:
        return weights
    slope = slope - slope @ weights
    model = _Model(slope, positive_definite(curvature, slope, weights), weights)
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
        if not entering.any():
            break
        free = free | entering
    moved = np.maximum(weights + move, 0)
    return moved / moved.sum()


def positive_definite(curvature: Array, slope: Values, weights: Values) -> Array:
    """A positive definite matrix that acts like the curvature on vectors that sum to zero."""
    pulled = curvature @ weights
    centred = curvature - pulled - pulled[:, None] + weights @ pulled
    diagonal = np.abs(centred.diagonal())
    level = max(weights @ diagonal, 1e-6 * np.abs(slope).max(), 1e-150)
    ridge = np.diag(RIDGE * (diagonal + np.abs(curvature.diagonal()) + level))
    hessian = centred + level + ridge
    if solve_definite(hessian, weights) is not None:
        return hessian
    scale = np.sqrt(diagonal + level)
    values, vectors = np.linalg.eigh(centred / scale / scale[:, None])
    vectors = vectors * scale[:, None]
    return (vectors * np.abs(values)) @ vectors.T + level + len(weights) * ridge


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
            room = np.maximum(self.weights + move, 0)[overdrawn]
            shares = room / (room - (self.weights + goal)[overdrawn])
            move = move + shares.min() * (goal - move)
            free[overdrawn[shares <= shares.min()]] = False
            goal = self.on_face(free)
        return goal, free
