"""The best weights on very many atoms, re-fitted after each new one without a new factorisation.

Newton's method costs the cube of the number of atoms at every step. Here the inverse Hessian is
kept from one fit to the next. An atom that enters or leaves changes it by rank one, and BFGS
updates follow the change in the loss's curvature, so a step costs three matrix-vector products.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fwcli.core.arrays import Array, Memory, Points, Values, squared_distances
from fwcli.core.domain import widths
from fwcli.core.linear import LinearLoss
from fwcli.core.measure import Measure
from fwcli.core.rounding import SUM_ROUNDING
from fwcli.engine.quasi_newton import bfgs_factor
from fwcli.engine.weights.simplex import positive_definite

# A fit takes about ten steps. After this many, a new factorisation is the cheaper way.
MOST_STEPS = 100
# Updates wait as thin factors until there are this many, and are then added in by one product.
MOST_PENDING = 64
# Atoms without weight are first looked at when the others are fitted to this share of the gap.
FIRST_LOOK = 0.03
# A line search ends when the slope has fallen to this share of its first value.
FLAT = 0.01
# Beside a logarithm's pole each trial of a line search only doubles the step.
MOST_TRIALS = 60

_KEYS = ("hull.atoms", "hull.held", "hull.base", "hull.left", "hull.right")


class Table:
    """φ at each atom, a row each. Rows are computed singly, so no bit depends on their history."""

    def __init__(self, problem: LinearLoss, atoms: Points) -> None:
        self.problem, self.atoms = problem, atoms[:0]
        self._rows = np.empty((2 * len(atoms), problem.width))
        for atom in atoms:
            self.append(atom)

    @property
    def rows(self) -> Array:
        return self._rows[: len(self.atoms)]

    def append(self, atom: Values) -> None:
        if len(self.atoms) == len(self._rows):
            self._rows = np.concatenate([self._rows, np.empty_like(self._rows)])
        self._rows[len(self.atoms)] = self.problem.features(atom[None])[0]
        self.atoms = np.vstack([self.atoms, atom])

    def swap(self, first: int, second: int) -> None:
        self.atoms = self.atoms.copy()
        for array in (self.atoms, self._rows):
            array[[first, second]] = array[[second, first]]


@dataclass
class _Inverse:
    """base + leftᵀ·right + rightᵀ·left: the inverse Hessian on moves that sum to zero."""

    base: Array  # square, and no larger than the factors are wide
    left: Array
    right: Array

    def times(self, vector: Values) -> Values:
        image = (self.right @ vector) @ self.left + (self.left @ vector) @ self.right
        image[: len(self.base)] += self.base @ vector[: len(self.base)]
        return image

    def column(self, index: int) -> Values:
        image = self.right[:, index] @ self.left + self.left[:, index] @ self.right
        if index < len(self.base):
            image[: len(self.base)] += self.base[index]
        return image

    def add(self, left: Values, right: Values) -> None:
        self.left, self.right = np.vstack([self.left, left]), np.vstack([self.right, right])
        if len(self.left) >= MOST_PENDING:
            whole = np.vstack([self.left, self.right]).T @ np.vstack([self.right, self.left])
            whole[: len(self.base), : len(self.base)] += self.base
            self.base, self.left, self.right = whole, self.left[:0], self.right[:0]

    def widen(self) -> None:
        self.left, self.right = (np.pad(part, ((0, 0), (0, 1))) for part in (self.left, self.right))


class Hull:
    """Every atom chosen so far. Those with weight are among the table's first rows, its slots."""

    def __init__(self, table: Table, weights: Values, mean: Values, inverse: _Inverse) -> None:
        self.problem, self.table = table.problem, table
        self.weights, self.mean, self.inverse = weights, mean, inverse
        self.slope = self.pull = np.zeros(len(weights))  # h, and inverse·h, on atoms with weight

    @classmethod
    def factorised(cls, problem: LinearLoss, measure: Measure, idle: Points) -> Hull:
        table = Table(problem, np.concatenate([measure.atoms, idle]))
        mean, rows = problem.mean(measure), table.rows[: len(measure)]
        slope = rows @ problem.loss_slope(mean)
        curvature = problem.loss_curvature(mean, rows)
        base = np.linalg.inv(positive_definite(curvature, slope, measure.weights)[0])
        level = base.sum(axis=0)
        base = (base + base.T) / 2 - np.outer(level, level / level.sum())
        return cls(table, measure.weights.copy(), mean, _Inverse(base, base[:0], base[:0]))

    @classmethod
    def recalled(
        cls, problem: LinearLoss, measure: Measure, memory: Memory, table: Table | None
    ) -> Hull | None:
        """Take the hull out of the memory; None unless one is there, and is this measure's."""
        if _KEYS[0] not in memory:
            return None
        atoms, held, *factors = map(memory.pop, _KEYS)
        if not np.array_equal(atoms[: len(held)][held], measure.atoms):
            return None
        if table is None or table.problem is not problem or table.atoms is not atoms:
            table = Table(problem, atoms)
        weights = np.zeros(len(held))
        weights[held] = measure.weights
        return cls(table, weights, problem.mean(measure), _Inverse(*factors))

    @property
    def memory(self) -> Memory:
        inverse = self.inverse
        arrays = self.table.atoms, self.weights > 0, inverse.base, inverse.left, inverse.right
        return dict(zip(_KEYS, arrays, strict=True))

    @property
    def measure(self) -> Measure:
        held = np.flatnonzero(self.weights)
        measure = Measure.unchecked(self.table.atoms[held], self.weights[held])
        measure.integral(self.problem, lambda _: self.mean)
        return measure

    @property
    def idle(self) -> Points:
        return np.delete(self.table.atoms, np.flatnonzero(self.weights), axis=0)

    @property
    def _slots(self) -> Array:
        return self.table.rows[: len(self.weights)]

    def refit(self, atom: Values, gap: float, tolerance: float, spend: Callable[[], None]) -> bool:
        """Add the atom, and fit until h ≥ −tolerance at every atom. False if that fails."""
        if not (self.table.atoms == atom).all(axis=1).any():
            self.table.append(atom)
        entering: int | None = int((self.table.atoms == atom).all(axis=1).argmax())
        height, goal = self.problem.loss(self.mean), max(FIRST_LOOK * gap, tolerance)
        for _ in range(MOST_STEPS):
            spend()
            if entering is not None:
                self._admit(self._slot(entering))
            elif not self._descend():
                return False
            entering = None
            if np.abs(self.slope).max() <= goal:
                values = self._influence(self.table.rows)
                values[np.flatnonzero(self.weights)] = 0
                if values.min() < -goal:
                    entering = int(values.argmin())
                elif goal == tolerance:
                    self.weights /= self.weights.sum()
                    self.mean = self.weights @ self._slots
                    return self.problem.loss(self.mean) <= height + SUM_ROUNDING * abs(height)
                else:
                    goal = tolerance
        return False

    def _influence(self, rows: Array) -> Values:
        slope = self.problem.loss_slope(self.mean)
        return rows @ slope - self.mean @ slope

    def _slot(self, index: int) -> int:
        """Bring a row of the table among the slots, in place of an atom without weight."""
        if index < len(self.weights):
            return index
        if self.weights.all():
            self.weights = np.append(self.weights, 0.0)
            self.inverse.widen()
        self.table.swap(index, slot := int(self.weights.argmin()))
        return slot

    def _admit(self, index: int) -> None:
        """Give an atom weight from its nearest neighbour, and the inverse that direction."""
        held = self.weights > 0
        if not held[index]:
            places = self.table.atoms[: len(held)] / widths(self.problem.domain)
            distances = squared_distances(places, places[index, None])[:, 0]
            nearest = np.where(held, distances, np.inf).argmin()
            move = np.zeros(len(held))
            move[index], move[nearest] = self.weights[nearest], -self.weights[nearest]
            change = self.weights[nearest] * (self._slots[index] - self._slots[nearest])
            if (length := self._line_search(change, 1.0, 0.0)) > 0:
                self.weights, self.mean = self.weights + length * move, self.mean + length * change
                curvature = self.problem.loss_curvature(self.mean, change[None]).item()
                self.inverse.add(move, move / (2 * curvature))
                held[index] = True
        self._observe(held)
        for emptied in np.flatnonzero(held & (self.weights <= 0)).tolist():
            self._release(emptied)

    def _observe(self, held: Array) -> None:
        self.slope = self._influence(self._slots) * held
        self.pull = self.inverse.times(self.slope) * held

    def _descend(self) -> bool:
        """One BFGS step, cut short where an atom runs out of weight."""
        move = self.pull.sum() * self.weights - self.pull
        change = move @ self._slots
        room = np.divide(self.weights, -move, out=np.full(len(move), np.inf), where=move < 0)
        length = self._line_search(change, room.min(), 1.0)
        if not length > 0:
            return False
        move, held = length * move, self.weights > 0
        self.weights, self.mean = self.weights + move, self.mean + length * change
        slope, pull = self.slope, self.pull
        self._observe(held)
        rise, image = self.slope - slope, self.pull - pull
        if (other := bfgs_factor(move, rise, image)).any():
            self.inverse.add(move, other)
            self.pull += move * (other @ self.slope) + other * (move @ self.slope)
        for index in np.flatnonzero(held & ((room <= length) | (self.weights <= 0))).tolist():
            self._release(index)
        return True

    def _release(self, index: int) -> None:
        column = self.inverse.column(index)
        if column[index] > 0:
            self.inverse.add(column, column / (-2 * column[index]))
            self.pull -= column * (self.pull[index] / column[index])
        self.weights[index] = self.slope[index] = 0
        self.pull *= self.weights > 0

    def _line_search(self, change: Values, longest: float, first: float) -> float:
        """About the best t ≤ longest for ℓ(z + t·change), by Newton's method in a bracket."""
        problem = self.problem
        descent = float(change @ problem.loss_slope(self.mean))
        if not descent < 0:
            return 0.0
        low, high, length = 0.0, np.inf, min(first, longest)
        for _ in range(MOST_TRIALS):
            mean = self.mean + length * change
            with np.errstate(all="ignore"):
                rate = float(change @ problem.loss_slope(mean))
                if abs(rate) <= -FLAT * descent or (rate < 0 and length == longest):
                    return length
                low, high = (length, high) if rate < 0 else (low, length)
                length -= rate / problem.loss_curvature(mean, change[None])[0, 0]
            length = min(length, longest) if low < length < high else (low + min(high, longest)) / 2
        return low
