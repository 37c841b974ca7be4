"""The exact flow of any linear system: the matrix exponential, by scaling and squaring.

It needs no eigenvalues, so rates may coincide, be complex, or differ by many decades. Matrices have
the shape (keys, size, size, n): the value, the slopes and the curvatures, for each trajectory.
"""

from __future__ import annotations

import math

import numpy as np

from fwcli.core.arrays import Array
from fwcli.formulas.language.expression import ZERO, symbol
from fwcli.formulas.ode.jets import Jets, part
from fwcli.formulas.ode.layout import SPAN, Layout, Stretch, Stuck

# Taylor's polynomial of this degree is exact to rounding for matrices of this norm.
DEGREE, NORM = 12, 0.25
# Squaring e^M − I keeps the digits of slow rates, and squaring e^M those of levels that have
# decayed. The last so many squarings are of the second kind.
PLAIN_SQUARINGS = 8
BLOWS_UP = "blows up or is undefined"


class Exponential:
    def __init__(self, layout: Layout) -> None:
        self._layout, equations, states = layout, layout.equations, layout.states
        entries = {
            (states.index(t), states.index(s)): a for (t, s), a in equations.jacobian.items()
        }
        for row, state in enumerate(states):  # inflows come from one more state, which stays at 1
            if (inflow := equations.inflows.get(state, ZERO) + layout.infusion(state)) is not ZERO:
                entries[row, len(states)] = inflow
        self._size = max([len(states), *(column + 1 for _, column in entries)])
        formulas = {f"`{place}": symbol(SPAN) * entry for place, entry in entries.items()}
        self._jets = Jets(formulas, layout.names, layout.order, layout.carried)
        self._places = {
            part(f"`{place}", key): (at, *place)
            for at, key in enumerate(layout.keys)
            for place in entries
        }
        self._slopes = slice(1, 1 + len(layout.names))
        self._pairs = np.triu_indices(len(layout.names)) if layout.order == 2 else None

    def __call__(self, stretch: Stretch) -> None:
        layout, count = self._layout, stretch.states.shape[1]
        size = len(layout.states)
        matrix = np.zeros((len(layout.keys), self._size, self._size, count))
        for label, values in self._jets(stretch.inputs).items():
            matrix[self._places[label]] = values
        for lost in np.flatnonzero(~np.isfinite(matrix[0]).all(axis=(0, 1)))[:1]:
            raise Stuck(BLOWS_UP, lost, 0.0)
        before = np.zeros((len(layout.keys), self._size, 1, count))
        before[:, :size, 0], before[0, size:] = layout.dense(stretch.states), 1
        norms = np.abs(matrix[0, :size, :size]).sum(axis=0).max(axis=0)
        after = self._product(self._exponential(matrix, norms), before)
        for lost in np.flatnonzero(~np.isfinite(after[0]).all(axis=(0, 1)))[:1]:
            raise Stuck(BLOWS_UP, lost, 1.0)
        stretch.states = after[layout.key_of, layout.state_of, 0]

    def _product(self, left: Array, right: Array) -> Array:
        """By Leibniz's rule."""
        found = np.einsum("cikn,kjn->cijn", left, right[0])
        found[1:] += np.einsum("ikn,ckjn->cijn", left[0], right[1:])
        if self._pairs is not None:
            cross = np.einsum("aikn,bkjn->abijn", left[self._slopes], right[self._slopes])
            found[self._slopes.stop :] += cross[self._pairs] + cross[self._pairs[::-1]]
        return np.asarray(found)

    def _exponential(self, matrix: Array, norms: Array) -> Array:
        squarings = np.ceil(np.log2(np.maximum(norms / NORM, 1))).astype(int)
        powers = [matrix * 0.5**squarings]
        for _ in range(2):
            powers.append(self._product(powers[-1], powers[0]))
        found = np.zeros(0)
        for done in range(DEGREE - 3, -1, -3):  # Paterson and Stockmeyer's scheme, for e^M − I
            terms = sum(power / math.factorial(done + k + 1) for k, power in enumerate(powers))
            found = np.asarray(terms + self._product(powers[-1], found) if found.size else terms)
        for left in range(squarings.max(), PLAIN_SQUARINGS, -1):
            some = found[..., (chosen := squarings >= left)]
            found[..., chosen] = 2 * some + self._product(some, some)
        found[0] += np.eye(self._size)[:, :, None]
        for left in range(min(squarings.max(), PLAIN_SQUARINGS), 0, -1):
            some = np.compress(chosen := squarings >= left, found, axis=-1)
            found[..., chosen] = self._product(some, some)
        return found
