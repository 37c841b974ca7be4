"""Among sheets that are equally efficient, the one with the least aliasing.

Few moves keep a sheet's efficiency, so the exchange is guided by a larger model, in which the
left-out terms have a prior (DuMouchel and Jones, 1994). The criterion then charges for aliasing.
Of the sheets that it meets, only those count that are as efficient as the one in hand.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Array, Points
from fwcli.core.measure import Measure
from fwcli.problems.design.criteria.smooth import Determinant
from fwcli.problems.design.rating.aliasing import Aliasing
from fwcli.problems.design.rating.coding import Matrix
from fwcli.problems.design.sheet.plan import Sheet
from fwcli.problems.design.sheet.score import Score
from fwcli.problems.design.sheet.search import Found
from fwcli.problems.design.sheet.space import Space
from fwcli.problems.design.sheet.starts import Starts
from fwcli.problems.design.sheet.walks import Walks

# Sheets whose J differs by less are equally efficient: it is rounding.
TIE = 1e-11
# The prior's precision for each run. With the first, an alias costs about what a correlation within
# the model does. The second is for sheets that could shed aliases only by losing efficiency.
PRECISIONS = (1.0, 16.0)
# The search ends after so many rounds without a gain, or this effort, which is about a second.
FRUITLESS, WORK = 6, 1e9
# A longer sheet is searched as copies of a shorter one, if its runs divide so.
MOST_ROWS = 128
# A move costs the square of the larger model's size. Beyond this, too few could be made.
MOST_COLUMNS = 300


class _Larger(Space):
    """The same sheets, judged with the left-out terms beside the model's."""

    def __init__(self, space: Space, left_out: Matrix, precision: float, jointly: bool) -> None:
        """`jointly` asks for the precision of those terms too, which parts them from each other."""
        criterion, count = space.criterion, len(left_out.terms)
        targets = np.pad(criterion.targets, ((0, 0), (0, count), (0, 0)))
        if jointly:
            whole = np.eye(targets.shape[1])
            criterion = Determinant(np.tile(whole, (len(targets), 1, 1)), criterion.shares)
        else:
            criterion = replace(criterion, targets=targets)
        prior = np.repeat([0, precision], [space.basis.size, count])
        super().__init__(
            space.basis, Score(criterion, prior=prior), space.lattice, space.plan, space.layout
        )
        self._left_out = left_out

    def features(self, points: Array) -> Array:
        own = super().features(points)
        more = self.scale * self._left_out(points.reshape(-1, points.shape[-1]))
        more = np.broadcast_to(more.reshape(*own.shape[1:-1], -1), (*own.shape[:-1], more.shape[1]))
        return np.concatenate([own, more], axis=-1)


def least_aliased(
    found: Found, aliasing: Aliasing, optimum: Measure, rng: np.random.Generator
) -> Found:
    space, left_out = found.space, aliasing.left_out
    # With as many terms as runs, the model's columns span every other, whatever the sheet.
    saturated = space.layout.counts.sum() <= space.basis.size
    if left_out is None or saturated or space.basis.size + len(left_out.terms) > MOST_COLUMNS:
        return found
    least = aliasing.measure(found.sheet)
    if not any(least) or (copies := _copies(space)) is None:
        return found
    plan, ceiling = space.plan, found.value + TIE
    counts = np.full(plan.runs // copies, copies)
    whole = Space(space.basis, space.score, space.lattice, plan, plan.layout(counts))
    plan = replace(plan, runs=len(counts))
    short = Space(space.basis, space.score, space.lattice, plan, plan.layout(counts // copies))
    first = found.points if (space.layout.counts == 1).all() and copies == 1 else None
    fruitless = 0
    for sheets in _rounds(short, left_out, optimum, first, rng):
        fruitless += 1
        for sheet in sheets:
            if (value := whole.value(sheet)) <= ceiling:
                measure = aliasing.measure(Sheet(sheet, whole.layout))
                if value < ceiling - 2 * TIE or measure < least:
                    found = replace(found, space=whole, points=sheet, value=value)
                    least, ceiling, fruitless = measure, min(ceiling, value + TIE), 0
        if not any(least) or fruitless >= (FRUITLESS if least[0] else len(PRECISIONS) + 1):
            break
    return found


def _copies(space: Space) -> int | None:
    """How many runs each row is to stand for; None if the sheet cannot be made short enough."""
    plan = space.plan
    if plan.runs <= MOST_ROWS or (space.layout.counts == 1).all():
        return 1
    divisors = (n for n in range(MOST_ROWS, space.basis.size, -1) if plan.runs % n == 0)
    # Orthogonal sheets have a multiple of a high power of two, or of their numbers of levels.
    rows = max(divisors, key=lambda n: np.gcd(n, 2**7 * 3**4), default=None)
    return None if rows is None or plan.existing is not None else plan.runs // rows


def _rounds(
    space: Space, left_out: Matrix, optimum: Measure, first: Points | None, rng: np.random.Generator
) -> Iterator[Array]:
    """The ends of walks under each guide in turn, until the effort is spent."""
    starts = Starts(space, optimum, rng)
    if first is None:
        first = starts.rounded(rng.choice(optimum.atoms, space.plan.runs, p=optimum.weights))
    assert first is not None  # only without repeats can candidates run out, and then it is given
    guides = [(PRECISIONS[0], False), (PRECISIONS[0], True), (PRECISIONS[1], False)]
    guided = [
        Walks(_Larger(space, left_out, *guide), starts.nodes, -np.inf, rng) for guide in guides
    ]
    for walks in itertools.cycle(guided):
        sheets = np.array([first, *(starts.renewed(first, 1) for _ in range(walks.count - 1))])
        for turn in range(walks.sweep):
            if sum(each.effort for each in guided) >= WORK or clock.expired():
                yield from [sheets] * bool(turn)
                return
            sheets = walks.walked(sheets, starts.pool(first, not len(walks.lines)))[0]
        yield sheets
