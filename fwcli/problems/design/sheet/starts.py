"""Where an exchange sets out from, and the settings that it is offered."""

from __future__ import annotations

import math

import numpy as np

from fwcli.core.arrays import Array, Points, Values
from fwcli.core.measure import Measure
from fwcli.problems.design.models.basis import heights
from fwcli.problems.design.sheet.space import Space
from fwcli.problems.regions.candidates import Candidates

# A continuous factor's nodes: its ends, the optimum's settings, and some in between. Those of the
# optimum are at most so many, and settings closer than this share of their size count as one.
OPTIMAL_NODES = 7
SAME_NODE = 0.05
SPREAD_NODES = 5
# A factor with more levels is thinned to so many.
MOST_LEVELS = 24
# A table that holds a smaller share of the combinations of its levels has no coordinate moves.
SPARSE = 0.05
# Random settings that starts are drawn from, beside the optimum's.
STOCK = 512
# Whole runs on offer: beside coordinate moves, and where they are the only moves.
FEW_OFFERS = 32
MANY_OFFERS = 384
NEIGHBOURS = 8


def apportion(weights: Values, runs: int) -> Array:
    """Pukelsheim and Rieder's efficient rounding. Too few runs go to the heaviest points."""
    if runs < len(weights):
        return 1 * (np.argsort(np.argsort(-weights, kind="stable")) < runs)
    counts = np.ceil((runs - len(weights) / 2) * weights).astype(int)
    while counts.sum() < runs:
        counts[np.argmin(counts / weights)] += 1
    while counts.sum() > runs:
        counts[np.argmax((counts - 1) / weights)] -= 1
    return counts


class Starts:
    def __init__(self, space: Space, optimum: Measure, rng: np.random.Generator) -> None:
        self.space, self.optimum, self.rng = space, optimum, rng
        self.region = region = space.basis.region
        self.nodes = {a: n for a in range(region.dim) if len(n := self._nodes(a)) > 1}
        spread = region.sample(STOCK, rng)
        if isinstance(region, Candidates):
            grid = math.prod(map(len, region.levels.values()))
            self.nodes = self.nodes if len(region.points) / grid >= SPARSE else {}
        elif not region.slices:
            for axis, nodes in self.nodes.items():
                spread[:, axis] = rng.choice(nodes, STOCK)
        points, met = space.lattice.nearest(np.vstack([optimum.atoms, spread]))
        self.stock = points[met]
        self.optimal = np.append(optimum.weights, np.zeros(STOCK))[met]

    def _nodes(self, axis: int) -> Values:
        region, basis = self.region, self.space.basis
        settings = self.optimum.atoms[np.argsort(-self.optimum.weights, kind="stable"), axis]
        if (levels := region.levels.get(axis)) is not None:
            if len(levels) <= MOST_LEVELS:
                return levels
            thinned = levels[np.linspace(0, len(levels) - 1, MOST_LEVELS).astype(int)]
            return np.union1d(thinned, settings[:OPTIMAL_NODES])
        low, high, degrees = region.lower[axis], region.upper[axis], basis.model.degrees
        count = SPREAD_NODES if degrees is None else 1 + int(degrees[:, axis].max())
        nodes = [low, high]
        for value in [*settings, *np.linspace(low, high, count)]:
            room = SAME_NODE * min(value - low, high - value)
            room = room if degrees is None else SAME_NODE * (high - low)
            if len(nodes) < OPTIMAL_NODES + count and np.abs(nodes - value).min() > room:
                nodes.append(value)
        return np.unique(nodes)

    def pool(self, sheet: Points, alone: bool) -> Points:
        """Whole runs to offer: the optimum's, those that would add most here, and others."""
        space, region, rng = self.space, self.region, self.rng
        most = MANY_OFFERS if alone or not space.plan.repeats else FEW_OFFERS
        listed = isinstance(region, Candidates)
        points = space.basis.survey.points
        if listed and len(points) <= most:
            return points
        at = space.score.standing(space.information(sheet[None]))
        gains = heights(space.basis.surveyed, (at.inverse_root @ at.weighing)[:, 0])
        if not space.plan.repeats:
            gains[space.spare(sheet)[:-1] <= 0] = 0
        parts = [self.stock[self.optimal > 0], points[np.argsort(-gains)[:most]], self.stock]
        if isinstance(region, Candidates):
            count = min(NEIGHBOURS, len(points))
            parts.append(points[region.nearest(sheet[space.layout.free], count).ravel()])
        drawn = np.vstack([rng.permutation(part)[: most // len(parts)] for part in parts])
        found, met = space.lattice.nearest(drawn)
        return np.unique(found[met], axis=0)

    def rounded(self, atoms: Points) -> Points | None:
        """The sheet with these new runs, if the plan allows it; otherwise a random one."""
        space, sheet = self.space, self.space.blank.copy()
        sheet[space.layout.free] = self.rng.permutation(atoms) if space.plots else atoms
        found = None if space.hard else space.on_lattice(sheet, space.lattice)
        if found is not None and space.legal(found):
            return found
        return self._filled(sheet, space.plots if space.hard else [space.layout.free], 1.0)

    def renewed(self, sheet: Points, share: float) -> Points:
        """With this share of its single runs, or of its whole plots, drawn anew."""
        space, rng = self.space, self.rng
        if space.hard:
            chosen = rng.permutation(len(space.plots))[: math.ceil(share * len(space.plots))]
            groups = [space.plots[plot] for plot in chosen]
        else:
            free = space.layout.free
            singles = rng.permutation(free[space.layout.counts[free] == 1])
            groups = [singles[: math.ceil(share * len(singles))]]
        found = self._filled(sheet.copy(), groups, rng.random())
        return sheet if found is None else found

    def _filled(self, sheet: Points, groups: list[Array], trust: float) -> Points | None:
        """With these rows drawn, a share `trust` from the optimum. None if candidates run out."""
        space, rng, hard = self.space, self.rng, self.space.hard
        odds = trust * self.optimal + (1 - trust + 1 / STOCK) / len(self.stock)
        if not space.plan.repeats:
            return self._unrepeated(sheet, groups)
        for rows in groups:
            points = self.stock.copy()
            points[:, hard] = points[rng.choice(len(odds), p=odds / odds.sum()), hard]
            fitting = odds * space.lattice.allowed(points) if hard else odds
            sheet[rows] = points[rng.choice(len(odds), len(rows), p=fitting / fitting.sum())]
        return sheet

    def _unrepeated(self, sheet: Points, groups: list[Array]) -> Points | None:
        space, points = self.space, self.space.basis.survey.points
        kinds = space.lattice.factors.kinds(space.hard)
        spare = space.spare(np.delete(sheet, np.concatenate(groups), axis=0))[:-1].clip(0)
        for rows in sorted(groups, key=len, reverse=True):
            ample = np.flatnonzero(np.bincount(kinds, spare) >= len(rows))
            if not len(ample):
                return None
            left = np.repeat(np.arange(len(points)), spare * (kinds == self.rng.choice(ample)))
            chosen = self.rng.choice(left, len(rows), replace=False)
            sheet[rows] = points[chosen]
            np.subtract.at(spare, chosen, 1)
        return sheet
