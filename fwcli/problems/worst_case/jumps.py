"""Moves that end on a jump of the loss, such as the edge of an event, slide along that edge.

An ascent stops where it meets a jump, since no slope shows which way the edge runs. Here the edge
is found by bisection, and the move follows the part of its slope that lies along it.
"""

from __future__ import annotations

import math

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Array, Points, Values
from fwcli.core.rounding import LONG_ROUNDING
from fwcli.problems.scalar import DIFFERENCE
from fwcli.problems.worst_case.ball import Ball, unit

# An ascent by differences stops within this share of the radius from a jump.
BESIDE = 4 * DIFFERENCE
# A fall is a jump if it is so many times the change over the next such step.
ABRUPT = 100.0
# The edge's normal is from points this share of the move apart, which may lie so much deeper.
APART, OBLIQUE = 1e-6, 30.0
# An edge is found to so many bits of the span searched. With few rows, each call of the loss
# gives several bits, by taking about so many points.
BITS, POINTS = 32, 2048
# A flat edge takes one step. A corner is approached by halving them, down to this share of a move.
MOST_SLIDES, SHORTEST = 60, 1e-6


def drops(ball: Ball, rows: Array, places: Points) -> Values:
    """How far the loss jumps down just homeward of each place; 0 where it does not."""
    back = _back(ball, rows, places) * ball.scales
    here, first, second = (ball.heights(places + steps * back, rows) for steps in range(3))
    least = ABRUPT * np.abs(first - second) + LONG_ROUNDING * np.abs(here)
    return np.where(here - first > least, here - first, 0.0)


def _back(ball: Ball, rows: Array, places: Points) -> Points:
    ways = (ball.table[rows, : ball.dim] - places) / ball.scales
    lengths = np.linalg.norm(ways, axis=1, keepdims=True)
    return unit(ways) * np.minimum(BESIDE * ball.step + APART * lengths, lengths)


def slid(ball: Ball, price: float, rows: Array, places: Points) -> Points:
    """The places, with those on a jump moved along it for as long as that pays."""
    places, jumps = places.copy(), drops(ball, rows, places)
    live, shares = np.flatnonzero(jumps), np.ones(len(rows))
    if len(live):
        edge = _Edge(ball, rows[live], places[live], jumps[live])
        places[live] = edge.reached(0 * edge.ways, -_back(ball, edge.rows, edge.here))
    for _ in range(MOST_SLIDES):
        if not len(live) or clock.expired():
            break
        edge = _Edge(ball, rows[live], places[live], jumps[live])
        trial, length, promise = edge.step(price, shares[live])
        gain = ball.nets(price, trial, edge.rows) - ball.nets(price, edge.here, edge.rows)
        places[live[gain > 0]] = trial[gain > 0]
        # The best step gains half of what its slope promises, as on a parabola.
        shares[live] *= 0.5 / np.clip(1 - gain / (promise + 1e-300), 0.25, 1.5)
        live = live[length > SHORTEST]
    return places


class _Edge:
    """The jumps at some rows' places. Shifts from there are in units of the columns' scales."""

    def __init__(self, ball: Ball, rows: Array, here: Points, jumps: Values) -> None:
        self.ball, self.rows, self.here = ball, rows, here
        self.ways = (here - ball.table[rows, : ball.dim]) / ball.scales
        self.middle = ball.heights(here, rows) - jumps / 2
        # Differences must not straddle the jump.
        inside = here - OBLIQUE * _back(ball, rows, here) * ball.scales
        self.slopes = ball.slopes(ball.bounds.project(inside), rows)[1] * ball.scales

    def _at(self, shifts: Array) -> Array:
        return self.ball.bounds.project(self.here + shifts * self.ball.scales)

    def depths(self, starts: Array, span: Points) -> Array:
        """From each start, the share of the span, from −1 to 1, at which the loss has jumped."""
        bits = max(int(math.log2(POINTS / starts.size)), 1)
        low, width = -np.ones((*starts.shape[:-1], 1)), 2.0
        ticks = np.arange(1, 2**bits).reshape(-1, *[1] * low.ndim)
        for _ in range(-(-BITS // bits)):
            width /= 2**bits
            shifts = starts + (low + width * ticks) * span
            rises = self.ball.heights(self._at(shifts), self.rows) - np.vecdot(self.slopes, shifts)
            low = low + width * np.logical_and.accumulate(~(rises > self.middle)).sum(0)[..., None]
        return np.asarray(low + width)

    def reached(self, start: Points, span: Points) -> Points:
        return self._at(start + self.depths(start, span) * span)

    def step(self, price: float, shares: Values) -> tuple[Points, Values, Values]:
        """A point further along, its distance as a share of the move, and the gain promised."""
        ball, ways = self.ball, self.ways
        lengths = np.linalg.norm(ways, axis=1, keepdims=True)
        sideways = APART * lengths * np.eye(1 + ball.dim, ball.dim, -1)[:, None]
        depths = self.depths(sideways, OBLIQUE * APART * ways)[..., 0]
        normals = unit((depths[0] - depths[1:]).T)
        # With a share of 1 the step is exact for a linear loss and a flat edge.
        curvature = price / lengths if ball.order == 1 else 2 * price
        slopes = self.slopes - curvature * ways
        slopes -= np.vecdot(slopes, normals)[:, None] * normals
        step = shares[:, None] * slopes / curvature
        step /= np.maximum(np.linalg.norm(step, axis=1, keepdims=True) / lengths, 1)
        sizes = np.linalg.norm(step, axis=1, keepdims=True)
        trial = self.reached(step, (sizes + APART * lengths) * normals)
        return trial, (sizes / lengths)[:, 0], np.vecdot(slopes, step)
