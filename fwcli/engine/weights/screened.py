"""The quadratic programme on the simplex for thousands of atoms, given only the Hessian's shape.

Where the Hessian falls off from its diagonal like exp(−distance), near atoms screen the far ones,
so its inverse is almost sparse: Vecchia (1988). The programme's dual needs only that inverse.
"""

from __future__ import annotations

import numpy as np
import scipy

from fwcli.core import clock
from fwcli.core.arrays import Array, Points, Values, blocks, summed

# Each atom is regressed on so many of the nearest before it.
NEIGHBOURS = 10
# This share of the diagonal is each atom's own, so that two in one place leave it definite.
NUGGET = 1e-4
# Guesses at which atoms are emptied. They end once fewer than this share of the atoms change sides.
MOST_GUESSES, SETTLED = 12, 5e-4


class Screened:
    """The Hessian √(d_j·d_l)·exp(−‖x_j − x_l‖ / length), with a length that may vary slowly."""

    def __init__(self, atoms: Points, diagonal: Values, lengths: Values) -> None:
        count = len(atoms)
        order = np.random.default_rng(0).permutation(count)  # so the first span all the others
        atoms, lengths = atoms[order], lengths[order]
        near, earlier = _predecessors(atoms)
        rows, own = np.ones((count, 1 + NEIGHBOURS)), np.arange(NEIGHBOURS)
        for run in blocks(count, NEIGHBOURS**2):
            clock.check()
            ways = np.moveaxis(atoms[near[run]] - atoms[run, None], 2, 0) / lengths[run, None]
            among = np.exp(-np.sqrt(summed(np.square(w[:, None] - w[:, :, None]) for w in ways)))
            among *= earlier[run, None] & earlier[run, :, None]
            among[:, own, own] = 1 + NUGGET
            towards = np.exp(-np.sqrt(summed(ways**2))) * earlier[run]
            rows[run, 1:] = -np.linalg.solve(among, towards[:, :, None])[:, :, 0]
            rows[run] /= np.sqrt(1 + NUGGET + np.vecdot(rows[run, 1:], towards))[:, None]
        columns = order[np.column_stack([np.arange(count), near])].ravel()
        firsts = np.arange(count + 1) * (1 + NEIGHBOURS)
        root = scipy.sparse.csr_array((rows.ravel() / np.sqrt(diagonal[columns]), columns, firsts))
        self.inverse = (root.T @ root).tocsr()

    def minimize(self, slope: Values, weights: Values) -> Values:
        """As `minimize_quadratic`, roughly, by a primal-dual active-set method."""
        inverse, emptied = self.inverse, (weights == 0) & (slope >= 0)
        pulled, level = inverse @ slope, inverse @ np.ones(len(slope))
        for _ in range(MOST_GUESSES):
            clock.check()
            # The multipliers of the emptied atoms, as a function of that of the weights' sum.
            prices, index = np.zeros((len(slope), 2)), np.flatnonzero(emptied)
            if len(index):
                factors = scipy.sparse.linalg.splu(
                    inverse[index][:, index].tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0
                )
                prices[index] = factors.solve(np.column_stack([pulled - weights, -level])[index])
            shift = (pulled.sum() - level @ prices[:, 0]) / (level @ (1 + prices[:, 1]))
            price = prices @ [1, shift]
            goal = np.where(emptied, 0, weights + inverse @ price + shift * level - pulled)
            emptied, before = np.where(emptied, price > 0, goal < 0), emptied
            if np.mean(emptied != before) <= SETTLED:
                break
        goal = np.maximum(goal, 0)
        return goal / goal.sum()


def _predecessors(atoms: Points) -> tuple[Array, Array]:
    """For each atom, near ones that come before it; and which places hold such a one."""
    near, first = np.empty((len(atoms), NEIGHBOURS), dtype=int), 0
    while first < len(atoms):
        last = min(len(atoms), max(3 * first // 2, 4 * NEIGHBOURS))
        found = scipy.spatial.cKDTree(atoms[:last]).query(atoms[first:last], 2 * NEIGHBOURS)[1]
        later = found >= np.arange(first, last)[:, None]
        chosen = np.argsort(later, axis=1, kind="stable")[:, :NEIGHBOURS]
        near[first:last], first = np.take_along_axis(found, chosen, axis=1), last
    return near % len(atoms), near < np.arange(len(atoms))[:, None]
