"""What is known of the curvature of J, and the steps that it suggests."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace

import numpy as np

from fwcli.core.arrays import Array, Memory, Values
from fwcli.engine.quasi_newton import lbfgs
from fwcli.engine.weights.simplex import minimize_quadratic
from fwcli.influence.noise import Precision
from fwcli.updates.blind.stencil import Stencil

# Up to this many variables the model is a full matrix; beyond, it is limited-memory BFGS.
DENSE = 120
# Secant pairs kept.
HISTORY = 20
# How far one step may take a weight, and a coordinate, along which J hardly bends.
WEIGHT_REACH, PLACE_REACH = 1.0, 0.2
# Levenberg-Marquardt dampings, tried in turn. Each costs one call.
DAMPINGS = (0.0, 1e-4, 1e-3, 1e-2, 0.1, 0.5, 2.0, 8.0, 40.0, 300.0, 3e3, 1e5)

LENGTH = "blind.length"  # in memory just when there is Knowledge to recall


@dataclass(frozen=True)
class Knowledge:
    """Curvature that outlives a step and an iteration. It follows the atoms as they come and go.

    The Hessian is kept as correlations, because its diagonal comes free with every gradient.
    """

    length: Array  # (k, width): difference steps, NaN where none is known
    correlation: Array  # (n, n) over the flattened variables, or (0, 0) if never measured
    moves: Array  # (pairs, k, width)
    changes: Array  # the same: how the slope changed over each move
    debt: Array  # calls spent on gradients since the correlations were measured

    @classmethod
    def recall(cls, memory: Memory, count: int, width: int) -> Knowledge:
        if LENGTH in memory:
            return cls(*(memory[f"blind.{field.name}"] for field in fields(cls)))
        none = np.empty((0, count, width))
        return cls(np.full((count, width), np.nan), np.empty((0, 0)), none, none, np.array(0))

    def store(self, memory: Memory) -> None:
        for field in fields(self):
            memory[f"blind.{field.name}"] = np.ascontiguousarray(getattr(self, field.name))

    def following(self, origin: Array) -> Knowledge:
        """For atoms that were those at these indices, or are new where the index is −1."""
        width, known = self.length.shape[1], (origin >= 0)[:, None]
        correlation = np.empty((0, 0))
        if self.correlation.size and len(origin) * width <= DENSE:
            flat = (np.maximum(origin, 0)[:, None] * width + np.arange(width)).ravel()
            old = np.repeat(known, width)
            kept = self.correlation[np.ix_(flat, flat)]
            correlation = np.where(old & old[:, None], kept, np.eye(len(flat)))
        recent = slice(None) if known.all() else slice(0)  # pairs say nothing of a new atom
        return Knowledge(
            np.where(known, self.length[origin], np.nan),
            correlation,
            self.moves[recent, origin],
            self.changes[recent, origin],
            self.debt,
        )

    def with_pair(self, move: Array, change: Array) -> Knowledge:
        moves = np.concatenate([self.moves, move[None]])[-HISTORY:]
        changes = np.concatenate([self.changes, change[None]])[-HISTORY:]
        return replace(self, moves=moves, changes=changes)

    def with_hessian(self, hessian: Array, stencil: Stencil, precision: Precision) -> Knowledge:
        unit = _units(stencil, precision).ravel()
        correlation = hessian / unit / unit[:, None]
        return Knowledge(self.length, correlation, self.moves[:0], self.changes[:0], np.array(0))


def _units(stencil: Stencil, precision: Precision) -> Array:
    """Square roots of the curvatures, none less than noise could make it."""
    return np.sqrt(np.maximum(np.abs(stencil.curvature), 3 * precision.noise / stencil.offset**2))


class Model:
    """A convex quadratic around one measure, in variables scaled to unit curvature."""

    def __init__(
        self, stencil: Stencil, knowledge: Knowledge, weights: Values, precision: Precision
    ) -> None:
        self.stencil, self.knowledge, self.weights = stencil, knowledge, weights
        self.precision = precision
        slope = stencil.slope
        self.is_weight = np.broadcast_to(np.arange(slope.shape[1]) == 0, slope.shape).ravel()
        reach = np.where(self.is_weight, WEIGHT_REACH, PLACE_REACH)
        self.measured = _units(stencil, precision).ravel()
        self.unit = np.maximum(self.measured, np.sqrt(np.abs(slope).ravel() / reach))
        self.slope = slope.ravel() / self.unit
        blocked = ((stencil.below <= 0) & (slope > 0)) | ((stencil.above <= 0) & (slope < 0))
        self.free = (stencil.usable & ~blocked).ravel()

    def proposals(self) -> Iterator[tuple[Array, float]]:
        """Ever more cautious moves, each with the fall in J that it promises."""
        scaled = self._dense() if len(self.slope) <= DENSE else self._limited()
        for move, promise in scaled:
            yield (move / self.unit).reshape(self.stencil.slope.shape), promise

    def _pairs(self) -> tuple[Array, Array]:
        """The scaled secant pairs that show positive curvature among the free variables."""
        size = len(self.slope)
        moves = self.knowledge.moves.reshape(-1, size) * self.unit * self.free
        changes = self.knowledge.changes.reshape(-1, size) / self.unit * self.free
        lengths = np.linalg.norm(moves, axis=1) * np.linalg.norm(changes, axis=1)
        convex = (moves * changes).sum(axis=1) > 1e-4 * lengths
        return moves[convex], changes[convex]

    def _limited(self) -> Iterator[tuple[Array, float]]:
        slope = self.slope * self.free
        direction = -lbfgs(slope, zip(*self._pairs(), strict=True))
        lowest = -self.stencil.below.ravel() * self.unit
        highest = np.minimum(self.stencil.above.ravel(), PLACE_REACH) * self.unit
        for share in 0.4 ** np.arange(len(DAMPINGS)):
            move = np.clip(share * direction, lowest, highest)
            if move[self.is_weight] @ (1 / self.unit[self.is_weight]) > -0.9:  # some mass is left
                yield move, -float(slope @ move) * (1 - share / 2)

    def _dense(self) -> Iterator[tuple[Array, float]]:
        matrix = self._matrix()
        for damping in DAMPINGS:
            move = self._constrained(matrix + damping * np.eye(len(matrix)))
            yield move, -float(move @ (self.slope + matrix @ move / 2))

    def _matrix(self) -> Array:
        matrix = np.eye(len(self.slope))
        if self.knowledge.correlation.size:
            share = self.measured / self.unit * self.free
            matrix = self.knowledge.correlation * share * share[:, None] + np.diag(1 - share**2)
            # Scaling all weights changes nothing, which is no reason to think J flat.
            total = self.is_weight / self.unit
            matrix += np.outer(total, total) / (total @ total)
            values, vectors = np.linalg.eigh(matrix)
            blur = 2 * self.precision.noise / self.precision.bend
            matrix = (vectors * np.maximum(np.abs(values), blur)) @ vectors.T
        # BFGS on the Hessian itself, which the quadratic programme needs, and not on its inverse.
        for move, change in zip(*self._pairs(), strict=True):
            pulled = matrix @ move
            matrix += np.outer(change, change) / (change @ move)
            matrix -= np.outer(pulled, pulled) / (pulled @ move)
        return matrix + 1e-10 * np.diag(matrix.diagonal())

    def _constrained(self, matrix: Array) -> Array:
        """The model's minimum: places are eliminated, and those that leave the box are pinned."""
        weight = self.is_weight
        loose = self.free & ~weight
        lowest = -self.stencil.below.ravel() * self.unit
        highest = self.stencil.above.ravel() * self.unit
        unit, move = self.unit[weight], np.zeros(len(self.slope))
        while True:
            slope = self.slope + matrix @ np.where(loose | weight, 0, move)
            coupling = matrix[np.ix_(loose, weight)]
            sides = np.column_stack([slope[loose], coupling])
            solved = np.linalg.solve(matrix[np.ix_(loose, loose)], sides)
            reduced = matrix[np.ix_(weight, weight)] - coupling.T @ solved[:, 1:]
            pull = slope[weight] - coupling.T @ solved[:, 0]
            best = minimize_quadratic(pull * unit, reduced * unit * unit[:, None], self.weights)
            move[weight] = (best - self.weights) * unit
            move[loose] = -solved[:, 0] - solved[:, 1:] @ move[weight]
            outside = loose & ((move < lowest) | (move > highest))
            if not outside.any():
                return move
            move[outside] = np.clip(move, lowest, highest)[outside]
            loose = loose & ~outside
