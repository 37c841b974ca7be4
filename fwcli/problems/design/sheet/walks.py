"""Rounds of the exchange, sized to the problem.

Effort is counted and not timed, so that a seed gives one sheet. Its unit is about a nanosecond.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from fwcli.core.arrays import Array, Points, Values
from fwcli.problems.design.sheet.exchange import SELDOM, TRIED, Exchange
from fwcli.problems.design.sheet.lattice import Lattice
from fwcli.problems.design.sheet.lines import Lines
from fwcli.problems.design.sheet.space import Space
from fwcli.problems.design.sheet.starts import FEW_OFFERS, MANY_OFFERS

# What a step costs whatever its size, what one walk's step may cost, and all the walks' together.
STEP_OVERHEAD = 4e5
WALK_STEP = 2e6
BATCH_STEP = 1.5e6
# What choosing the whole runs on offer costs, for each number in the survey.
POOLING = 20
MOST_WALKS = 24
FEWEST_IN_PLAY = 8
# Steps without a gain after which walks end, for each setting in play, and the least and most.
PATIENCE = 0.4
LEAST_PATIENCE, MOST_PATIENCE = 3, 80
# A walk takes at most so many steps for each setting in play, beside a few times its patience.
LONGEST = 1.5


class Walks:
    """`count` walks at a time, in which `played` rows move, so that all do in `sweep` rounds."""

    def __init__(
        self, space: Space, nodes: Mapping[int, Values], goal: float, rng: np.random.Generator
    ) -> None:
        self.space, self.nodes, self.goal, self.rng = space, nodes, goal, rng
        self.lines = Lines(space.lattice, nodes, space.hard, nudging=False)
        self._turns = rng.permutation(space.layout.free)
        rows, (per_row, fixed) = len(self._turns), self._costs()
        self.played = int(np.clip(WALK_STEP / per_row, min(rows, FEWEST_IN_PLAY), rows))
        self.sweep = math.ceil(rows / self.played)
        self._cost = self.played * per_row + fixed
        self.count = int(np.clip(BATCH_STEP / self._cost, 1, MOST_WALKS))
        self._settings = self.played * max(len(nodes), 1)
        patience = PATIENCE * self._settings if self.sweep == 1 else 0
        self._patience = int(np.clip(patience, LEAST_PATIENCE, MOST_PATIENCE))
        self.descent = self.sweep * self._settings * (STEP_OVERHEAD + self._cost)
        self.effort = 0.0

    def _costs(self) -> tuple[float, float]:
        """Of one walk's step: for each row in play, and apart from those."""
        space, basis = self.space, self.space.basis
        size, lines = space.criterion.targets.shape[1], len(self.lines)
        width = len(basis.shares) * basis.responses
        pool = min(
            FEW_OFFERS if lines and space.plan.repeats else MANY_OFFERS, basis.surveyed.shape[1]
        )
        swaps = min(len(self._turns), MANY_OFFERS) * bool(space.plots)
        moves = lines + (pool + 2 * swaps) / (SELDOM if lines else 1)
        move = width * (0.1 * size**2 + 5 * size + 60) * (1 if space.score.volume else 2)
        factoring = width * (size**3 + 0.2 * len(space.blank) * size**2 + 5000)
        in_full = TRIED * (4 * space.criterion.kinked + bool(space.hard) / SELDOM)
        neighbours = 3 * lines * size * (basis.region.dim + width)
        per_row = moves * move * (1 if basis.responses == 1 else 8)
        return per_row, factoring * (1 + in_full) + neighbours

    def charge_polish(self, steps: int) -> None:
        """Each step evaluates the model's slopes and curvatures at every row."""
        basis = self.space.basis
        jet = basis.surveyed[:, 0].size * (1 + len(basis.region.moving)) ** 2
        rows = self.count * len(self.space.blank)
        steps *= 1 + 4 * self.space.score.kinked
        self.effort += steps * (STEP_OVERHEAD + rows * (1000 + jet * (2 + 0.1 * basis.size)))

    def walked(
        self, sheets: Array, pool: Points, patience: int = 0, lines: Lines | None = None
    ) -> tuple[Array, Values]:
        """After one round, with the next rows in turn. The patience is by default the full one."""
        play, self._turns = np.sort(self._turns[: self.played]), np.roll(self._turns, -self.played)
        exchange = Exchange(self.space, lines or self.lines, pool, sheets, play, self.rng)
        patience = patience or self._patience
        found = exchange.walk(int(LONGEST * self._settings) + 4 * patience, patience, self.goal)
        self.effort += (exchange.now + 3) * (STEP_OVERHEAD + len(sheets) * self._cost)
        self.effort += POOLING * self.space.basis.surveyed.size * bool(len(pool))
        return found

    def improved(self, sheets: Array, lines: Lines | None = None, thorough: bool = False) -> Array:
        """After rounds of coordinate moves and swaps that give every row a turn."""
        for _ in range(self.sweep):
            sheets = self.walked(sheets, sheets[0, :0], 0 if thorough else LEAST_PATIENCE, lines)[0]
        return sheets

    def nudged(self, sheets: Array, lattice: Lattice, thorough: bool = False) -> Array:
        """Those sheets that can be put on the lattice, improved on it."""
        stepped = (self.space.on_lattice(sheet, lattice) for sheet in sheets)
        if not (kept := [sheet for sheet in stepped if sheet is not None]):
            return sheets[:0]
        lines = Lines(lattice, self.nodes, self.space.hard, nudging=True)
        return self.improved(np.array(kept), lines, thorough)
