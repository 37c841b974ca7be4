"""Newton's equations in weights and positions: by Cholesky's method, or conjugate gradients.

A step has a row per atom: the change of weight, then weight times shift, in widths. The Hessian is
a Gram matrix plus the Hessian of h over the weight for each atom, as core/expansion.py derives.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Array, Values, solve_definite
from fwcli.core.expansion import Gram
from fwcli.engine.newton.merge import grouped

# Per solve. A step that is only roughly Newton's still descends, and the next one corrects it.
CONJUGATE_STEPS = 40
# They end once the residual is this share of the slope, or the first while the slope is steep.
ROUGH_ACCURACY, FINE_ACCURACY, STEEP = 0.15, 0.02, 1e-3


class Hessian(Protocol):
    def solve(self, slope: Array, step: Array, free: Array, damping: float) -> Array | None:
        """The step with its free entries replaced by the damped model's best, if it has one."""
        ...


def _metric(diagonal: Array, mass: Values, unit: float) -> Array:
    """What damping adds to the diagonal, per unit of it."""
    metric = np.abs(diagonal)
    metric[:, 1:] += unit / mass[:, None]
    return metric + np.maximum(metric[:, :1], unit)


def _mirrored(hessians: Array) -> Array:
    """With each eigenvalue made positive. Where the diagonal dominates, they are so already."""
    doubtful = (2 * np.einsum("jcc->jc", hessians) < np.abs(hessians).sum(axis=2)).any(axis=1)
    values, vectors = np.linalg.eigh(hessians[doubtful])
    hessians = hessians.copy()
    hessians[doubtful] = (vectors * np.abs(values)[:, None]) @ vectors.mT
    return hessians


class Dense:
    """The Gram matrix is in widths, between the `used` variables. Only they may be free.

    The atoms' own Hessians are mirrored if the Hessian is not definite with them as they are.
    """

    def __init__(
        self, gram: Array, used: Array, hessians: Array, mass: Values, unit: float
    ) -> None:
        self.matrix, self.used = gram, used
        diagonal, places = np.zeros(used.shape), np.cumsum(used).reshape(used.shape) - 1
        diagonal[used] = gram.diagonal()
        self.metric = _metric(diagonal, mass, unit)
        atom, row, column = own = np.nonzero(used[:, 1:, None] & used[:, None, 1:])
        self.own, self.entries = own, (places[atom, 1 + row], places[atom, 1 + column])
        self.hessians: Array | None = hessians / mass[:, None, None]
        gram[self.entries] += self.hessians[own]
        self.weighs = np.zeros(len(gram))  # 1 for a weight, 0 for a shift
        self.weighs[places[used[:, 0], 0]] = 1
        # The weights' sum is held, so this changes no step, but it makes the matrix definite.
        gram += unit * self.weighs[:, None] * self.weighs

    def solve(self, slope: Array, step: Array, free: Array, damping: float) -> Array | None:
        live, step = free[self.used], np.where(free, 0, step)
        sides = np.empty((np.count_nonzero(live), 2), order="F")
        sides[:, 0], sides[:, 1] = -slope[free], self.weighs[live]
        if len(sides) == len(live):
            matrix = self.matrix.copy()
        else:
            rows = self.matrix[live]
            sides[:, 0] -= rows @ step[self.used]
            matrix = np.compress(live, rows, axis=1)
        matrix.ravel()[:: len(matrix) + 1] += damping * self.metric[free]
        if (solved := solve_definite(matrix, sides)) is None:
            if (hessians := self.hessians) is None:
                return None
            hessians = hessians * (self.used[:, 1:, None] & self.used[:, None, 1:])
            self.hessians = None
            self.matrix[self.entries] += (_mirrored(hessians) - hessians)[self.own]
            return self.solve(slope, step, free, damping)
        excess, give = self.weighs[live] @ solved
        excess += step[:, 0].sum()
        step[free] = solved[:, 0] - solved[:, 1] * (excess / give if give else 0)
        return step


class Iterative:
    """Each atom's own Hessian is made definite, so that one on a ridge does not hold back all.

    The worst conditioning is between near atoms, so the preconditioner inverts their blocks.
    """

    def __init__(
        self, gram: Gram, units: Array, hessians: Array, mass: Values, unit: float, atoms: Array
    ) -> None:
        count, size = units.shape
        self.gram, self.units, self.unit = gram, units, unit
        self.groups = grouped(atoms, np.maximum(units[:, 1:], 1e-100), gram.group_size)
        stretch = self._by_group(units)
        self.blocks = gram.blocks(self.groups) * stretch[:, None] * stretch[:, :, None]
        diagonal = self._by_atom(np.einsum("gii->gi", self.blocks))
        self.metric = _metric(diagonal, mass, unit)
        self.hessians = np.zeros((count, size, size))
        self.hessians[:, 1:, 1:] = _mirrored(hessians / mass[:, None, None])

    def _by_group(self, array: Array) -> Array:
        padded = np.concatenate([array, np.zeros_like(array[:1])])
        return padded[self.groups].reshape(len(self.groups), -1)

    def _by_atom(self, array: Array) -> Array:
        rows = np.empty((len(self.units) + 1, self.units.shape[1]))
        rows[self.groups] = array.reshape(*self.groups.shape, -1)
        return rows[:-1]

    def _inverses(self, own: Array, free: Array) -> Array:
        (count, members), size = self.groups.shape, own.shape[1]
        blocks, slots = self.blocks.copy(), np.arange(members)
        tiles = self._by_group(own).reshape(count, members, size, size).swapaxes(0, 1)
        blocks.reshape(count, members, size, members, size)[:, slots, :, slots] += tiles
        used = self._by_group(free)
        blocks = np.where(used[:, None] & used[:, :, None], blocks, np.eye(members * size))
        return np.linalg.inv(blocks)

    def solve(self, slope: Array, step: Array, free: Array, damping: float) -> Array | None:
        own = self.hessians + damping * self.metric[:, :, None] * np.eye(slope.shape[1])
        try:
            inverses = self._inverses(own, free)
        except np.linalg.LinAlgError:
            return None

        def times(move: Array) -> Array:
            pull = self.gram.times(move * self.units) * self.units
            return (pull + (own @ move[:, :, None])[:, :, 0]) * free

        def precondition(residual: Array) -> Array:
            return self._by_atom(inverses @ self._by_group(residual)[:, :, None])

        residual = -slope * free
        accuracy = ROUGH_ACCURACY if np.abs(residual).max() > STEEP * self.unit else FINE_ACCURACY
        enough = accuracy**2 * np.vdot(residual, precondition(residual))
        residual -= times(step) if step.any() else 0
        direction = precondition(residual)
        size = np.vdot(residual, direction)
        for _ in range(CONJUGATE_STEPS):
            if 0 <= size <= enough or clock.expired():
                break
            image = times(direction)
            if not (size > 0 and (curvature := np.vdot(direction, image)) > 0):
                return None
            step, residual = (
                step + size / curvature * direction,
                residual - size / curvature * image,
            )
            guess = precondition(residual)
            size, last = np.vdot(residual, guess), size
            direction = guess + size / last * direction
        return step
