"""Which row of a table of candidates each run uses, where several rows have the same factors."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fwcli.core.arrays import Array, Points
from fwcli.core.problem import Columns
from fwcli.problems.design.sheet.lattice import Lattice


def specimens(lattice: Lattice, points: Points, given: Array, known: Columns, once: bool) -> Array:
    """Rows of `Factors.cells`; −1 for an existing run that is no candidate.

    The `given` points take the rows that agree best with their own cells, `known`. With `once`,
    no row is taken twice while another is left.
    """
    factors, candidates = lattice.factors, lattice.listed(points)
    assert factors.owners is not None
    firsts = np.searchsorted(factors.owners, candidates)
    rows, taken = np.where(candidates < 0, -1, firsts), set[int]()
    shared = [(factors.cells[name], known[name]) for name in known if name in factors.cells]
    order: Sequence[int] = [*np.flatnonzero(given), *(np.flatnonzero(~given) if once else ())]
    for turn, run in enumerate(order):
        if candidates[run] < 0:
            continue
        copies = range(firsts[run], firsts[run] + factors.copies[candidates[run]])
        left = (row for row in copies if row not in taken)
        if given[run]:
            agreed = {
                r: sum(str(ours[r]) == str(its[turn]) for ours, its in shared) for r in copies
            }
            rows[run] = max(copies, key=lambda row: (agreed[row], row not in taken))
        else:
            rows[run] = next(left, copies[0])
        taken.add(int(rows[run]))
    return rows
