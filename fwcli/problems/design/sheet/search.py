"""The search for a sheet: round the optimum, exchange from many starts, polish, and round."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Array, Points, Values
from fwcli.core.measure import Measure
from fwcli.core.settings import logger
from fwcli.problems.design.models.basis import Basis
from fwcli.problems.design.models.factors import Factors
from fwcli.problems.design.sheet import digits
from fwcli.problems.design.sheet.lattice import Lattice
from fwcli.problems.design.sheet.plan import Plan, Sheet
from fwcli.problems.design.sheet.polish import polished
from fwcli.problems.design.sheet.score import Score
from fwcli.problems.design.sheet.space import Space
from fwcli.problems.design.sheet.starts import Starts, apportion
from fwcli.problems.design.sheet.walks import Walks

# A sheet within this share of efficiency of the bound meets it.
MET = 1e-6
# With so many runs to each point of the optimum, equal runs move in bundles.
BUNDLED = 6
# The search may spend this effort, or as much as a few descents need, up to a limit.
WORK = 2e9
DESCENTS = 2
MOST_WORK = 4e10
# It ends early once so many walks from unrelated starts have found its best value, or so many
# walks in a row have found no better one.
AGREEMENT = 16
FRUITLESS = 150
SAME_VALUE = 1e-6
# Walks that have stopped gaining take turns: a new start, or this share of the best sheet renewed.
KICK = 0.2
# Every walk's sheet is polished for a few steps, and the best few sheets to the end.
BRIEFLY = 16
FINALISTS = 4
FULLY = 300
# Digits at which factors are nudged if constraints keep the polish from moving them.
NUDGED_DIGITS = (1, 2, 3)


@dataclass(frozen=True)
class Found:
    space: Space
    points: Points  # a setting for each row of the layout
    value: float  # J
    met: bool  # whether J meets the bound
    met_unrounded: bool
    hurried: bool  # by stop.seconds

    @property
    def sheet(self) -> Sheet:
        return Sheet(self.points, self.space.layout)


def best_sheet(
    basis: Basis,
    score: Score,
    factors: Factors,
    plan: Plan,
    optimum: Measure,
    floor: float,
    rng: np.random.Generator,
) -> Found | None:
    """The best sheet found, given a lower bound on J; None if none has a finite J."""
    atoms, counts = _bundles(optimum, plan)
    space = Space(basis, score, Lattice(factors, plan.steps), plan, plan.layout(counts))
    search = _Search(space, Starts(space, optimum, rng), floor + space.criterion.order * MET, rng)
    sheet = search.starts.rounded(atoms)
    if sheet is not None and space.value(sheet) > search.goal:
        # The rounding itself stays in, since it estimates whatever a singular optimum does.
        sheet = min([sheet, *search.refined(search.explored(sheet))], key=space.value)
    if sheet is None or math.isinf(unrounded := space.value(sheet)):
        fix = "problem.runs" + ", or ease the blocks and steps" * bool(plan.blocks or plan.steps)
        logger.warning(
            "No sheet of %d runs was found that estimates what the criterion asks for. Raise %s.",
            plan.runs,
            "stop.seconds" if clock.expired() else fix,
        )
        return None
    sheet = search.shortened(sheet)
    value = space.value(sheet)
    return Found(
        space, sheet, value, value <= search.goal, unrounded <= search.goal, clock.expired()
    )


def _bundles(optimum: Measure, plan: Plan) -> tuple[Points, Array]:
    """The rounded optimum as rows, and the runs in each: of many runs a half, a quarter, … one."""
    counts = apportion(optimum.weights, plan.runs)
    if plan.blocks or not plan.repeats or plan.runs < BUNDLED * len(optimum):
        return np.repeat(optimum.atoms, counts, axis=0), np.ones(plan.runs, int)
    left = counts[:, None] >> np.arange(int(counts.max()).bit_length() + 1)
    sizes = -np.diff(left, axis=1)
    return optimum.atoms[np.nonzero(sizes)[0]], sizes[sizes > 0]


class _Search:
    def __init__(self, space: Space, starts: Starts, goal: float, rng: np.random.Generator) -> None:
        self.space, self.starts, self.goal = space, starts, goal
        self.walks = Walks(space, starts.nodes, goal, rng)
        moving = space.basis.region.moving.tolist()
        # Projection onto a wall would part the runs of a plot, or take a factor off its steps.
        walled = {*moving} & {*space.lattice.walled}
        self.moving = [axis for axis in moving if not (axis in walled and axis in space.hard)]
        self.hindered = bool(walled & {*space.hard, *space.plan.steps})

    def _done(self, values: Values) -> bool:
        return values.min() <= self.goal or clock.expired()

    def explored(self, first: Points) -> Array:
        """The best few distinct sheets."""
        starts, walks = self.starts, self.walks
        budget = min(max(WORK, DESCENTS * walks.descent), MOST_WORK)
        sheets = np.array([first, *(starts.renewed(first, 1) for _ in range(walks.count - 1))])
        values, idle = np.full(walks.count, np.inf), np.zeros(walks.count, int)
        unrelated, kicks = np.ones(walks.count, bool), itertools.cycle((True, False))
        record = _Record(first)
        for turn in itertools.count():
            pool, before = starts.pool(record.best, not len(walks.lines)), values
            sheets, values = self._eased(*walks.walked(sheets, pool))
            record.add(sheets, values)
            idle = np.where(values < before - SAME_VALUE, 0, idle + 1)
            ended = np.flatnonzero((idle >= walks.sweep) | (walks.sweep == 1))
            record.ends += values[ended[unrelated[ended]]].tolist()
            if self.moving and walks.sweep == 1 and turn % 2 == 0 and not self._done(values):
                record.add(*self._off_the_nodes(first))
            if walks.effort >= budget or record.settled(walks.sweep) or self._done(values):
                break
            for walk in ended:
                unrelated[walk] = not next(kicks)
                sheets[walk] = starts.renewed(record.best, 1 if unrelated[walk] else KICK)
                values[walk], idle[walk] = np.inf, 0
        return np.array(list(record.leaders.values()))

    def _off_the_nodes(self, first: Points) -> tuple[Array, Values]:
        """Plain descents from new starts: the best sheet may lie far from the best on nodes."""
        sheets = np.array([self.starts.renewed(first, 1) for _ in range(self.walks.count)])
        sheets, _ = self._eased(sheets, self.space.values(sheets))
        return self._eased(*self.walks.walked(sheets, first[:0], patience=1))

    def _eased(self, sheets: Array, values: Values) -> tuple[Array, Values]:
        """Briefly polished, and back on the user's steps, wherever that is a gain."""
        space = self.space
        if not self.moving or self._done(values):
            return sheets, values
        self.walks.charge_polish(BRIEFLY)
        moved = polished(space, sheets, self.moving, BRIEFLY)
        for index in range(len(sheets)) if space.plan.steps else ():
            stepped = space.on_lattice(moved[index], space.lattice)
            moved[index] = sheets[index] if stepped is None else stepped
        found = space.values(moved)
        return np.where((found < values)[:, None, None], moved, sheets), np.minimum(found, values)

    def refined(self, sheets: Array) -> Array:
        """These sheets, and the same with their continuous factors at their best."""
        space, walks = self.space, self.walks
        if not len(space.basis.region.moving) or self._done(space.values(sheets)):
            return sheets
        found, loose = sheets[: walks.count], digits.unstepped(space)
        found = polished(space, walks.improved(found), self.moving, FULLY)
        if space.plan.steps:
            found = walks.nudged(np.concatenate([found, sheets[:1]]), space.lattice, thorough=True)
            found = polished(space, found, [a for a in self.moving if a in loose], FULLY)
        for count in NUDGED_DIGITS if self.hindered and loose else ():
            lattice = digits.decimal_lattice(space, dict.fromkeys(loose, count))
            found = np.concatenate([found, walks.nudged(found, lattice, thorough=True)])
            found = found[np.argsort(space.values(found), kind="stable")[:FINALISTS]]
        return np.concatenate([sheets, found])

    def shortened(self, sheet: Points) -> Points:
        """With the fewest digits that the efficiency can afford."""
        space = self.space
        if not digits.unstepped(space):
            return sheet
        limit = digits.ceiling(space, sheet)
        if (found := digits.fewest_decimals(space, sheet, limit)) is None:
            return sheet
        rounded, lattice = found
        if space.value(rounded) > space.value(sheet) + SAME_VALUE:
            # So small a gain is not worth the loss of a replicate.
            distinct = len(np.unique(rounded, axis=0))
            nudged = self.walks.nudged(rounded[None], lattice)
            kept = [other for other in nudged if len(np.unique(other, axis=0)) <= distinct]
            rounded = min([rounded, *kept], key=space.value)
        return digits.fewest_figures(space, rounded, limit)


class _Record:
    """The best distinct sheets so far, by their values, and the evidence that none is better."""

    def __init__(self, first: Points) -> None:
        self.best, self.lowest, self.fruitless = first, math.inf, 0
        self.leaders: dict[float, Points] = {}
        self.ends: list[float] = []  # of the walks from unrelated starts

    def add(self, sheets: Array, values: Values) -> None:
        gained = values.min() < self.lowest - SAME_VALUE
        self.fruitless = 0 if gained else self.fruitless + len(sheets)
        for index in np.argsort(values, kind="stable"):
            self.leaders.setdefault(round(float(values[index]), 7), sheets[index].copy())
        self.leaders = {value: self.leaders[value] for value in sorted(self.leaders)[:FINALISTS]}
        self.lowest, self.best = next(iter(self.leaders.items()))

    def settled(self, sweep: int) -> bool:
        agreeing = sum(end <= self.lowest + SAME_VALUE for end in self.ends)
        return agreeing >= AGREEMENT or self.fruitless >= FRUITLESS * sweep
