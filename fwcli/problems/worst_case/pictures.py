"""Where the rows moved, as tables and as a picture."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fwcli.core.arrays import Array, Points, Values
from fwcli.core.view import Excerpt, Layer, View
from fwcli.problems.worst_case.ball import Ball

# More arrows than this hide one another; the rows that are drawn are evenly spaced.
MOST_ARROWS = 300
# Points per axis of the loss, which reaches this share of the picture beyond the rows.
CURVE, FIELD, MARGIN = 401, 81, 0.08
# Rows in the table of the longest moves.
LONGEST = 100
TITLE = "Where the rows move"


@dataclass(frozen=True)
class Moved:
    ball: Ball
    shares: Values
    places: Points  # of the atoms
    rows: Array
    weights: Values

    def by_row(self) -> dict[str, Values]:
        """A row that is split shows its farthest part, and that part's share of it."""
        ball, everyone = self.ball, np.arange(len(self.shares))
        places, shares = ball.table[:, : ball.dim].copy(), np.ones(len(everyone))
        order = np.argsort(ball.costs(self.places, self.rows), kind="stable")
        places[self.rows[order]] = self.places[order]
        shares[self.rows[order]] = (self.weights / self.shares[self.rows])[order]
        moved = {f"moved_{n}": own for n, own in zip(ball.bounds.names, places.T, strict=True)}
        about = {
            "moved_share": np.minimum(shares, 1),
            "distance": ball.costs(places, everyone) ** (1 / ball.order),
            "loss": ball.heights(ball.table[:, : ball.dim], everyone),
            "moved_loss": ball.heights(places, everyone),
        }
        return _joined(moved, about)

    def farthest(self, numbers: Array) -> Excerpt:
        ball, moves = self.ball, self.by_row()
        order = np.argsort(-moves["distance"], kind="stable")[:LONGEST]
        data = dict(zip(ball.loss.names, ball.table.T, strict=True))
        columns = _joined({"row" + "_" * ("row" in data): numbers} | data, moves)
        title = "The rows that move farthest"
        return Excerpt(title, {name: own[order] for name, own in columns.items()}, table="moves")

    def views(self) -> list[View]:
        ball, names = self.ball, self.ball.bounds.names
        ranked = np.argsort(ball.table[:, 0], kind="stable")
        some = ranked[np.unique(np.linspace(0, len(ranked) - 1, MOST_ARROWS).astype(int))]
        drawn = np.isin(self.rows, some)
        rows, ends = self.rows[drawn], self.places[drawn]
        starts = ball.table[rows, : ball.dim]
        both = np.r_[starts, ends, ball.table[some, : ball.dim]]
        margin = MARGIN * (np.ptp(both, axis=0) + ball.step * ball.scales)
        window = ball.bounds.project(np.array([both.min(0) - margin, both.max(0) + margin]))
        caption = "Each arrow takes a row, or part of one, to its place in the worst case."
        if len(some) < len(ranked):
            caption += f" {len(some)} of the {len(ranked):,} rows are drawn."
        if ball.dim > 1:
            layers = self._loss(window) + _arrows(starts, ends)
            return [View("atoms", TITLE, names[0], names[1], layers, caption=caption)]
        levels = np.cumsum(self.shares[ranked])[np.argsort(ranked)][rows]
        layers = _arrows(np.c_[starts, levels], np.c_[ends, levels])
        moves = View("atoms", TITLE, names[0], "share of the rows", layers, caption=caption)
        if not (loss := self._loss(window)):
            return [moves]
        panels = [
            replace(moves, title="The moves"),
            View("loss", "The loss", names[0], "loss", loss),
        ]
        return [View("atoms", TITLE, "", "", [], panels=panels, caption=caption)]

    def _loss(self, window: Points) -> list[Layer]:
        """Only where the picture's axes are all that it depends on."""
        ball, first = self.ball, np.zeros(1, int)
        if ball.dim > 2 or ball.table.shape[1] > ball.dim:
            return []
        if ball.dim == 1:
            line = np.linspace(window[0], window[1], CURVE)
            return [Layer("line", line[:, 0], ball.heights(line, first), colour="black")]
        xs, ys = np.linspace(window[0], window[1], FIELD).T
        heights = ball.heights(np.stack(np.meshgrid(xs, ys), axis=-1), first)
        return [Layer("field", xs, ys, heights, "loss")]


def _joined(first: dict[str, Values], second: dict[str, Values]) -> dict[str, Values]:
    """The user's names come first, and one of ours that is taken gets an underscore."""
    return first | {name + "_" * (name in first): own for name, own in second.items()}


def _arrows(starts: Points, ends: Points) -> list[Layer]:
    moving = (starts != ends).any(axis=1)
    return [
        Layer("arrows", starts[moving, 0], starts[moving, 1], ends[moving, :2], "", "grey"),
        Layer("points", starts[:, 0], starts[:, 1], None, "data", "black"),
        Layer("points", ends[moving, 0], ends[moving, 1], None, "moved to", "red"),
    ]
