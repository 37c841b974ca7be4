"""D as the prover takes it: a part for each class of width. docs/gap.md gives the argument."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Array, Points, Values
from fwcli.core.domain import Domain
from fwcli.core.errors import BudgetSpent
from fwcli.core.rounding import EPSILON
from fwcli.engine.proof import prover
from fwcli.engine.proof.terms import Piecewise
from fwcli.engine.rows.family import DEPTH, Block, Family, exponential
from fwcli.engine.rows.ratio import Ratio, Term, total

# With one class of width, the first cells are this many widths wide, unless that makes more than …
FIRST_WIDTHS = 4
# … this many.
FIRST_CELLS = 16


def bound(
    ratio: Ratio, domain: Domain, tolerance: float, budget: float, *more: Piecewise
) -> prover.Bound:
    """Bound max D, with any more terms added, in at most about `budget` likelihood evaluations."""
    left = [budget]
    bands = itertools.groupby(ratio.shares, lambda share: share[0].band)
    parts = [_Band(list(shares), left) for _, shares in bands]
    low, high = domain.lower[0], domain.upper[0]
    count = (high - low) / (FIRST_WIDTHS * ratio.family.scales[:, 0].min())
    cuts = np.linspace(low, high, math.ceil(min(count, FIRST_CELLS if len(parts) == 1 else 1)) + 1)
    # D averages 1 under the measure.
    found = prover.bound([*parts, *more], domain, 1.0, tolerance, cuts=[cuts])
    # What a block adds beyond its reach, where it is left out.
    beyond = math.exp(-DEPTH) * sum(np.abs(c).sum() for block, c in ratio.shares if block.reach)
    return replace(found, upper=found.upper + ratio.error + beyond)


class _Band:
    """On each cell, the sum over the blocks that reach it."""

    def __init__(self, shares: Sequence[tuple[Block, Values]], budget: list[float]) -> None:
        self.shares, self.budget = shares, budget
        self.sizes = [(block, np.abs(c)) for block, c in shares]
        self.signed = any(c.min() < 0 for _, c in shares)
        self.terms = max(len(c) for _, c in shares) + len(shares)

    def _rounding(self, rows: Family) -> float:
        """Of each φ, of a block's sum, and of the sum over blocks."""
        return EPSILON * (rows.rounding + self.terms)

    def _total(
        self, term: Term, cost: int, centres: Points, real: Points, more: Points, signed: bool
    ) -> Array:
        def paid(rows: Family, c: Values, cells: Points) -> Array:
            self.budget[0] -= len(cells) * len(c) * cost
            if self.budget[0] < 0:
                raise BudgetSpent
            clock.check()
            return term(rows, c, cells)

        boxes = np.nextafter(centres - real, -np.inf), np.nextafter(centres + real, np.inf)
        cells = np.stack([centres, real, more], axis=1)
        return total(self.shares if signed else self.sizes, paid, cells, boxes, cost)

    def envelope(self, centres: Points, real: Points, imaginary: Points) -> Values:
        def term(rows: Family, sizes: Values, cells: Array) -> Values:
            logs = rows.log_envelope(*cells.swapaxes(0, 1))
            return exponential(logs) @ sizes * (1 + self._rounding(rows))

        return self._total(term, 1, centres, real, imaginary, signed=False)

    def ceiling(self, centres: Points, halves: Points) -> Values:
        return self.envelope(centres, halves, np.zeros(halves.shape))

    def on_meshes(self, centres: Points, halves: Points, nodes: Values) -> tuple[Array, Values]:
        size, dim = len(nodes), centres.shape[1]

        def term(rows: Family, c: Values, cells: Array) -> Array:
            """The values on each cell, and then their error."""
            middles, sides = cells[:, 0], cells[:, 1]
            if dim == 1:
                ratios = rows.ratio((sides * nodes).reshape(-1, 1), np.repeat(middles, size, 0))
                values = (ratios @ c).reshape(-1, size)
                sizes = (ratios @ np.abs(c)).reshape(-1, size) if self.signed else values
            else:
                meshes = [
                    (list(s[:, None] * nodes), m) for m, s in zip(middles, sides, strict=True)
                ]
                values = np.array([rows.on_mesh(*mesh, c) for mesh in meshes])
                sizes = values = values.reshape(len(cells), size**dim)
                if c.min() < 0:
                    sizes = exponential(rows.log_envelope(middles, sides, 0 * sides)) @ np.abs(c)
                    sizes = sizes[:, None]
            return np.column_stack([values, self._rounding(rows) * sizes.max(axis=1, initial=0)])

        cost = self.shares[0][0].family.mesh_cost(size)
        found = self._total(term, cost, centres, halves, halves, signed=True)
        return found[:, :-1].reshape((-1,) + (size,) * dim), found[:, -1]
