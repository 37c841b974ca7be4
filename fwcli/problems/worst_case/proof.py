"""A proved bound on every row's best move, for a formula in one or two moving columns."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fwcli.core.arrays import Points, Values
from fwcli.core.domain import Box
from fwcli.formulas import add, call, number, symbol
from fwcli.formulas.bounds import rowwise
from fwcli.formulas.bounds.floor import tail
from fwcli.formulas.language.expression import HALF, substituted
from fwcli.problems.scalar import NO_FORMULA
from fwcli.problems.worst_case.ball import Ball

# Each set of values in the held columns needs a bound at infinity of its own.
MOST_TAILS = 32
# With more distinct rows the proof would run out of cells, and so is not begun.
MOST_ROWS = rowwise.MOST_CELLS // 200


class Proof(NamedTuple):
    tops: Values  # of loss − price·cost, by row
    places: Points  # where that was highest


def proved(ball: Ball, price: float, places: Points, tolerance: float) -> Proof | str:
    """Given a good place for each row. Text is the reason that there is no proof."""
    loss, names, dim = ball.loss.expression, ball.loss.names, ball.dim
    if loss is None:
        return NO_FORMULA
    if dim > 2 or (dim > 1 and not ball.bounds.bounded):
        return "a proof takes one moving column, or two with finite bounds"
    table, first, inverse = np.unique(ball.table, True, True, axis=0)
    if len(table) > MOST_ROWS:
        return f"a proof takes at most {MOST_ROWS:,} distinct rows"
    homes = [f"home of {name}" for name in names[:dim]]
    ways = [
        (symbol(n) - symbol(h)) / float(s)
        for n, h, s in zip(names, homes, ball.scales, strict=False)
    ]
    cost = add(*(way**2 for way in ways))
    cost = cost if ball.order == 2 else call("abs", ways[0]) if dim == 1 else cost**HALF
    net, columns = loss - price * cost, dict(zip(homes + names[dim:], table.T, strict=True))
    known = ball.nets(price, places[first], first)
    ends, beyond = (
        [ball.bounds.lower.copy(), ball.bounds.upper.copy()],
        np.full(len(table), -np.inf),
    )
    kinds, kind = np.unique(table[:, dim:], return_inverse=True, axis=0)
    for side, end in zip((-1, 1), ends, strict=True):
        if np.isfinite(end).all():
            continue
        if len(kinds) > MOST_TAILS:
            return "the held columns take too many values for a bound at infinity. Set bounds"
        # Beyond all rows, no move costs less than the outermost row's.
        end[0] = outermost = side * (side * table[:, 0]).max()
        for index, held in enumerate(kinds):
            own = kind.ravel() == index
            fixed = dict(zip([homes[0], *names[1:]], map(number, [outermost, *held]), strict=True))
            lengths = np.abs(outermost - table[own, 0]) / ball.scales[0]
            spent = price * lengths**ball.order  # to reach that row, which the cost exceeds by
            wanted = float((known[own] + spent).min()) + tolerance / 2
            if (
                found := tail(substituted(net, fixed), Box(outermost, outermost), side, wanted)
            ) is None:
                return "the loss could not be bounded at infinity"
            end[0] = side * max(side * end[0], found[0])
            beyond[own] = np.maximum(beyond[own], found[1] - spent)
    box = Box(ends[0], ends[1], names[:dim])
    bounds = rowwise.ceilings(net, box, columns, places[first], tolerance, ball.scales)
    if bounds is None:
        return "the proof ran out of its budget"
    return Proof(np.maximum(bounds[0], beyond)[inverse.ravel()], bounds[1][inverse.ravel()])
