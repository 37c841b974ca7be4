"""A tabu search from several sheets at once.

Each step makes the best move, even if it is a loss, but may not soon touch the same setting again.
So it walks out of the local optima at which an ordinary exchange stops. A move changes one factor
of a run, replaces a whole run, swaps runs between blocks, or resets a factor in a whole plot.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Array, Points, Values
from fwcli.problems.design.sheet.lines import Lines
from fwcli.problems.design.sheet.score import Moves, Standing
from fwcli.problems.design.sheet.space import Space

# A smaller gain in J is rounding error, which the ridge magnifies.
WORTHWHILE = 1e-8
# A changed setting rests for a random number of steps: up to this share of the settings in play,
# and at most so many.
REST_SHARE = 0.25
LONGEST_REST = 24
# Beside coordinate moves, the other kinds are tried only at every so many steps.
SELDOM = 4
# Moves that the low-rank formula cannot score are made in full, so many for each sheet and step.
TRIED = 12

Option = tuple[Values, Array]  # J after each sheet's best move of one kind, and the moved sheets


class Exchange:
    """Only the rows in `play` move, but for whole plots. `pool` offers whole runs."""

    def __init__(
        self,
        space: Space,
        lines: Lines,
        pool: Points,
        sheets: Array,
        play: Array,
        rng: np.random.Generator,
    ) -> None:
        self.space, self.pool, self.play, self.rng = space, pool, play, rng
        hard = np.isin(lines.axes, space.hard)
        self.easy, self.hard = lines.only(~hard), lines.only(hard)
        settings = len(play) * len(set(lines.axes) or {0})
        self.longest_rest = int(np.clip(REST_SHARE * settings, 2, LONGEST_REST))
        self.sheets, self.rows = sheets.copy(), space.features(sheets)
        self.best, self.lowest = sheets.copy(), np.full(len(sheets), np.inf)
        self.each = np.arange(len(sheets))
        self.rests = np.zeros(sheets.shape, int)  # the step at which each setting is free again
        self.now = 0
        self.pool_rows = space.features(pool)[:, None, None] if len(pool) else None
        if self.easy:
            self.near, self.open, self.near_rows = self._around(sheets[:, play])

    def _around(self, points: Array) -> tuple[Array, Array, Array]:
        near, possible = self.easy.around(points.reshape(-1, points.shape[-1]))
        near = near.reshape(*points.shape[:-1], -1, points.shape[-1])
        possible = possible.reshape(near.shape[:-1])
        # The model need not be defined outside the region.
        near = np.where(possible[..., None], near, points[..., None, :])
        return near, possible, self.space.features(near)

    def walk(self, steps: int, patience: int, goal: float) -> tuple[Array, Values]:
        """The best sheet that each walk met, and its J.

        All stop when one reaches the goal, or when none has gained for `patience` steps.
        """
        layout, last = self.space.layout, 0
        for self.now in range(steps + 1):
            weighed = layout.weighed(self.rows)
            at = self.space.score.standing(layout.information(self.rows, weighed))
            better = at.values < self.lowest - WORTHWHILE
            self.best[better], self.lowest[better] = self.sheets[better], at.values[better]
            last = min(self.now + patience, steps) if better.any() else last
            if self.now >= last or self.lowest.min() <= goal or clock.expired():
                break
            if options := list(self._options(at, weighed)):
                values, moved = (np.array(part) for part in zip(*options, strict=True))
                chosen = values.argmin(axis=0), self.each
                stuck = np.isinf(values[chosen])[:, None, None]
                self._become(np.where(stuck, self.sheets, moved[chosen]))
        return self.best, self.lowest

    def _become(self, sheets: Array) -> None:
        changed = sheets != self.sheets
        touched = changed.any(axis=2)
        if not touched.any():
            return
        until = self.now + 1 + self.rng.integers(1, self.longest_rest + 1, (len(sheets), 1, 1))
        self.sheets, self.rests = sheets, np.where(changed, until, self.rests)
        self.rows[:, touched] = self.space.features(sheets[touched])
        if self.easy and (stale := touched[:, self.play]).any():
            around = self._around(sheets[:, self.play][stale])
            self.near[stale], self.open[stale], self.near_rows[:, stale] = around

    def _options(self, at: Standing, weighed: Array) -> Iterator[Option]:
        space, play = self.space, self.play
        rows, weighed = self.rows[:, :, play, None], weighed[:, :, play, None]
        own, resting = space.layout.own[play, None], self.rests[:, play] > self.now
        stirred, due = (
            np.asarray(resting.any(axis=2, keepdims=True)),
            self.now % SELDOM == 0 or not self.easy,
        )
        if self.easy:
            moves = Moves(self.near_rows, rows, weighed, own)
            barred = resting[:, :, self.easy.axes]
            yield self._best(at, moves, self.near, self.open & self._unspent(self.near), barred)
        if self.pool_rows is not None and due:
            offers = self.pool[None, None]
            possible = self._fitting(offers) & self._unspent(offers)
            yield self._best(
                at, Moves(self.pool_rows, rows, weighed, own), offers, possible, stirred
            )
        if (block := space.layout.block) is not None and due:
            offers, apart = self.sheets[:, None, play], own + own.T - 2 * space.layout.shared
            moves = Moves(rows.swapaxes(2, 3), rows, weighed - weighed.swapaxes(2, 3), apart)
            possible = self._fitting(offers) & (block[play, None] < block[play])
            yield self._best(at, moves, offers, possible, stirred | stirred.mT, swapping=True)
        if self.hard and due:
            yield self._plots()

    def _fitting(self, offers: Array) -> Array:
        """Whether an offer differs from a run, but not in a factor that is hard to change."""
        differs = offers != self.sheets[:, self.play, None]
        return differs.any(axis=3) & ~differs[..., self.space.hard].any(axis=3)

    def _unspent(self, offers: Array) -> Array | bool:
        if self.space.plan.repeats:
            return True
        lattice = self.space.lattice
        copies, rows = lattice.factors.copies, lattice.listed(offers)
        apart = (len(copies) + 1) * self.each[:, None]  # so that one search serves all sheets
        used, keys = (
            np.sort(lattice.listed(self.sheets) + apart, axis=None),
            rows + apart[..., None],
        )
        return np.searchsorted(used, keys, "right") - np.searchsorted(used, keys) < copies[rows]

    def _best(
        self,
        at: Standing,
        moves: Moves,
        offers: Array,
        possible: Array,
        barred: Array,
        swapping: bool = False,
    ) -> Option:
        """A barred move is still made if it beats all that its walk has met."""
        kinked = self.space.criterion.kinked
        values = at.values[:, None, None] + self.space.score.changes(at, moves)
        record = values < (-np.inf if kinked else self.lowest[:, None, None] - WORTHWHILE)
        flat = np.where(possible & (record | ~barred), values, np.inf).reshape(len(values), -1)
        picks = np.argsort(flat, axis=1)[:, :TRIED] if kinked else flat.argmin(axis=1)[:, None]
        sheet, trial = self.each[:, None], np.arange(picks.shape[1])
        run, offer = np.divmod(picks, values.shape[2])
        offers = np.broadcast_to(offers, (*values.shape, offers.shape[-1]))
        trials = np.repeat(self.sheets[:, None], len(trial), axis=1)
        trials[sheet, trial, self.play[run]] = offers[sheet, run, offer]
        if swapping:
            trials[sheet, trial, self.play[offer]] = self.sheets[sheet, self.play[run]]
        found = flat[sheet, picks]
        return self._tried(trials, np.isfinite(found)) if kinked else (found[:, 0], trials[:, 0])

    def _plots(self) -> Option:
        """Random plots, each with one hard factor reset in all of its runs."""
        space, sheets = self.space, self.sheets
        pairs = self.rng.permutation(len(space.plots) * len(self.hard))[:TRIED]
        near, met = self.hard.around(sheets.reshape(-1, sheets.shape[2]))
        near, met = (
            near.reshape(*sheets.shape[:2], *near.shape[1:]),
            met.reshape(*sheets.shape[:2], -1),
        )
        trials = np.repeat(sheets[:, None], len(pairs), axis=1)
        possible = np.zeros(trials.shape[:2], bool)
        for trial, (plot, slot) in enumerate(zip(*np.divmod(pairs, len(self.hard)), strict=True)):
            rows, axis = space.plots[plot], self.hard.axes[slot]
            moved = near[:, rows, slot]
            # Walls may stop the runs at different places. All then go as far as the first.
            first = np.abs(moved - sheets[:, rows])[:, :, axis].argmin(axis=1)
            moved[:, :, axis] = moved[self.each, first, axis][:, None]
            trials[:, trial, rows], rested = moved, self.rests[:, rows[0], axis] <= self.now
            possible[:, trial] = rested & (met[:, rows, slot] & space.lattice.allowed(moved)).all(
                axis=1
            )
        if not space.plan.repeats:
            possible &= np.array([list(map(space.legal, some)) for some in trials])
        return self._tried(trials, possible)

    def _tried(self, trials: Array, possible: Array) -> Option:
        """The best of each sheet's trials, which are evaluated in full."""
        space, count = self.space, trials.shape[1]
        changed = (trials != self.sheets[:, None]).any(axis=3) & possible[..., None]
        rows = np.repeat(self.rows[:, :, None], count, axis=2)
        if changed.any():
            rows[:, changed] = space.features(trials[changed])
        information = space.layout.information(rows.reshape(len(rows), -1, *rows.shape[3:]))
        values = np.where(possible, space.score.values(information).reshape(-1, count), np.inf)
        best = self.each, values.argmin(axis=1)
        return values[best], trials[best]
