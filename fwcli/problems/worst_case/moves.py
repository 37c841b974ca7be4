"""Each row's best move at a price λ: the z that maximises loss(z) − λ·cost(z, row)."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Array, Points, Values, blocks
from fwcli.core.domain import Box, even_shares
from fwcli.core.errors import InputError
from fwcli.core.rounding import LONG_ROUNDING, SUM_ROUNDING
from fwcli.engine.search.descent import quasi_newton
from fwcli.problems.scalar import UNSLOWED, is_pole
from fwcli.problems.worst_case import jumps
from fwcli.problems.worst_case.ball import Ball, unit

# Rays are tried at distances that double from this share of the radius, to so many times the
# data's extent. A row gets at most so many of those.
NEAREST, NEAR, MOST_RUNGS = 2.0**-6, 2.0**6, 32
# Then they grow by this factor, to so many times the extent. Mass that should go to infinity stops
# there, which costs about the inverse of that share of the radius.
STRIDE, FARTHEST = 8.0, 2.0**33
# They also pass every finite bound up to this, beyond which squares would overflow.
WIDEST = 1e100
# Within so many times the extent a loss must be finite; beyond, it may have overflowed.
DEFINED = 4.0
# The rows that speak for all in choosing rays and in judging growth, and the points that all try.
SAMPLE, COMMON = 128, 48
# Ascents for each row: the best start may be beside the row, and the best end far from it.
ASCENTS = 2
# Rows in one batch of ascents, which keep a matrix each.
BATCH = 1 << 20


class Peaks(NamedTuple):
    rows: Array
    places: Points


class Moves:
    """`growth` is the least price at which no row runs off to infinity."""

    def __init__(self, ball: Ball) -> None:
        self.ball, rows = ball, np.arange(len(ball.table))
        self.homes = homes = ball.table[:, : ball.dim]
        self.nominal, slopes = ball.slopes(homes, rows)
        self._uphill = unit(slopes * ball.scales)
        self.sample = np.unique(np.linspace(0, len(rows) - 1, SAMPLE).astype(int))
        size = float(np.abs(homes / ball.scales).max()) or ball.step
        nearest, extent = NEAREST * min(size, ball.step), max(size, ball.step)
        count = min(round(math.log2(NEAR * extent / nearest)) + 1, MOST_RUNGS)
        near = np.geomspace(nearest, NEAR * extent, count)
        self._lengths = min(size, ball.step) * ball.scales
        ends = np.abs([ball.bounds.lower, ball.bounds.upper]) / ball.scales
        farthest = max(FARTHEST * extent, STRIDE**4 * ends[ends < WIDEST].max(initial=0))
        far = near[-1] * STRIDE ** np.arange(1, round(math.log(farthest / near[-1], STRIDE)) + 1)
        margin = DEFINED * ball.step * ball.scales
        low, high = ball.bounds.project(np.array([homes.min(0) - margin, homes.max(0) + margin]))
        self.common = low + (high - low) * even_shares(COMMON, ball.dim)
        self._rays = self._shared_rays(far[len(far) // 2])
        self._rungs, self.growth = near[:2], 0.0
        if ball.radius:
            self.sample = np.union1d(self.sample, self._extreme_rows(DEFINED * extent, far[-1]))
            self._rungs, self.growth = self._reach(np.append(near, far), DEFINED * extent)
        reach = self._rungs[-1] * ball.scales
        ends = ball.bounds.project(np.array([homes.min(0) - reach, homes.max(0) + reach]))
        self.window = Box(ends[0], ends[1], ball.bounds.names)

    def _shared_rays(self, far: float) -> Points:
        """Where the loss is flat at a row, it may yet rise the way that it does elsewhere."""
        ball = self.ball
        if ball.dim == 1 or not ball.radius:
            return np.r_[np.eye(ball.dim), -np.eye(ball.dim)]
        rows = np.resize(self.sample, COMMON)
        slopes = ball.slopes(self.common, rows)[1] * ball.scales
        usual = np.linalg.svd(np.r_[self._uphill[self.sample], unit(slopes)], False)[2][:2]
        rays = np.r_[usual, np.eye(ball.dim)] if ball.dim <= 3 else usual
        # Mass that escapes goes the way in which the loss is steepest far from the data.
        ways = far * ball.scales * unit(even_shares(COMMON, ball.dim) - 0.5)
        slopes = ball.slopes(ball.bounds.project(self.homes[rows] + ways), rows)[1] * ball.scales
        slopes /= np.abs(slopes).max() or 1.0
        steepest = unit(slopes[[np.vecdot(slopes, slopes).argmax()]])
        new = steepest.any() and np.abs(rays @ steepest[0]).max() < 1 - LONG_ROUNDING
        return np.r_[rays, -rays, steepest[: int(new)]]

    def _ladders(self, rows: Array, rays: Points, rungs: Values) -> Array:
        """Shape (rows, rays, rungs, dim). Off a line, each row's own uphill ray is the last."""
        ball, ways = self.ball, np.broadcast_to(rays, (len(rows), *rays.shape[-2:]))
        if ball.dim > 1:
            ways = np.concatenate([ways, self._uphill[rows, None]], axis=1)
        # In memory each column is in one piece, as the loss takes it.
        places = np.multiply.outer(np.moveaxis(ways * ball.scales, -1, 0), rungs, order="C")
        places += self.homes[rows].T[:, :, None, None]
        for own, low, high in zip(places, ball.bounds.lower, ball.bounds.upper, strict=True):
            if np.isfinite([low, high]).any():
                np.clip(own, low, high, out=own)
        return np.moveaxis(places, 0, -1)

    def _extreme_rows(self, *lengths: float) -> Array:
        """Held columns give each row a loss of its own. These gain most, or are not defined."""
        ball, rungs = self.ball, np.array(lengths)
        if ball.table.shape[1] == ball.dim:
            return self.sample[:0]
        rows, gains = np.unique(ball.table[:, ball.dim :], True, axis=0)[1], []
        for block in blocks(len(rows), 2 * (len(self._rays) + 1) * ball.dim):
            own = rows[block, None, None]
            heights = ball.heights(self._ladders(rows[block], self._rays, rungs), own)
            gains.append((heights - self.nominal[own]).max(axis=1))
        return np.asarray(rows[np.concatenate(gains).argmax(axis=0)])  # NaN counts as greatest

    def _reach(self, rungs: Values, defined: float) -> tuple[Values, float]:
        """The rungs on which the loss is finite, and its growth. Refuses what has no limit."""
        ball, rows = self.ball, self.sample[:, None, None]
        # Each row has scattered rays of its own, so that together they meet a narrow cone.
        fixed = np.r_[self._rays, np.eye(ball.dim), -np.eye(ball.dim)]
        shape = len(rows), (4 * ball.dim - 4) * -(-SAMPLE // len(rows)), ball.dim
        scattered = unit(np.random.default_rng(0).standard_normal(shape))
        rays = np.concatenate([np.tile(fixed, (len(rows), 1, 1)), scattered], axis=1)
        places = self._ladders(self.sample, rays, rungs)
        heights = ball.heights(places, rows)
        for at in np.argwhere(~(heights < np.inf) & (rungs <= defined))[:1]:
            self._refuse(places[*at], self.sample[at[0]], heights[*at])
        self._share_finds(places, heights - self.nominal[rows])
        rungs = rungs[np.logical_and.accumulate((heights < np.inf).all(axis=(0, 1)))]
        last = rungs[-1] / STRIDE ** np.arange(2.0, -1, -1)
        places = self._ladders(self.sample, rays, last)
        gains = ball.heights(places, rows) - self.nominal[rows]
        costs = ball.costs(places, rows)
        ratios = np.where(costs > (last / STRIDE) ** ball.order, gains / (costs + 1e-300), 0)
        if ball.bounds.bounded or not (ratios > 0).any():
            return rungs, 0.0
        # The loss outgrows the cost if their ratio still rises as it did a stride before.
        first, second, third = np.fmax.reduce(ratios, axis=(0, 1), initial=0)
        if third - second > max(UNSLOWED * (second - first), math.sqrt(LONG_ROUNDING) * third):
            at = np.unravel_index(np.nanargmax(ratios[..., -1]), ratios.shape[:2])
            raise self.infinite(places[*at, -1], self.sample[at[0]])
        # What it has yet to gain is taken as twice the rest of a geometric series.
        rate = np.clip(
            (third - second) / max(second - first, LONG_ROUNDING * third, 1e-300),
            1 / STRIDE,
            UNSLOWED,
        )
        rest = 2 * (third - second) * rate / (1 - rate)
        return rungs, float(third + max(rest, LONG_ROUNDING * third))

    def _share_finds(self, places: Array, gains: Array) -> None:
        """Where a row gains on none of the shared rays, its best other place is for all to try."""
        ball, own = self.ball, np.arange(len(places))
        ratios = gains / (ball.costs(places, self.sample[:, None, None]) + 1e-300)
        ratios = np.where(np.isfinite(ratios), ratios, 0).reshape(len(own), -1)
        lost = ~(gains[:, : len(self._rays)] > 0).any(axis=(1, 2)) & (ratios > 0).any(axis=1)
        best = places.reshape(len(own), -1, ball.dim)[own, ratios.argmax(axis=1)]
        self.common = np.r_[self.common, best[lost][:COMMON]]

    def _refuse(self, place: Values, row: int, height: float) -> None:
        where = self.ball.where(place, row)
        if height == np.inf:
            raise InputError(
                f"The worst case is infinite, since problem.loss is infinite {where}. Set "
                "problem.bounds. If the loss only overflows there, write it so that it does not."
            )
        raise InputError(
            f"problem.loss is not defined {where}, where a row may move. Keep the rows from "
            "there with problem.bounds."
        )

    def infinite(self, place: Values, row: int) -> InputError:
        where = self.ball.where(place, row)
        other = ", or try problem.order=2" if self.ball.order == 1 else ""
        return InputError(
            "The worst case is infinite: a little mass gains more loss than any price for its "
            f"move, as it does {where}. Set problem.bounds{other}."
        )

    @functools.cached_property
    def usual_price(self) -> float:
        """What the sampled rows gain for a move of one radius, by its cost."""
        ball, rows = self.ball, self.sample
        ladders = self._ladders(rows, self._rays, self._rungs).reshape(len(rows), -1, ball.dim)
        places = np.concatenate([ladders, np.tile(self.common, (len(rows), 1, 1))], axis=1)
        gains = ball.heights(places, rows[:, None]) - self.nominal[rows, None]
        costs = np.maximum(ball.costs(places, rows[:, None]), ball.step**ball.order)
        return float(np.fmax.reduce(gains / costs, axis=1, initial=0).mean())

    def scan(self, price: float) -> Peaks:
        """Each row's best few local maxima, by ascents from the best points on its rays."""
        rows, width = np.arange(len(self.homes)), (len(self._rays) + 1) * len(self._rungs) + COMMON
        found = [self._starts(price, rows[block]) for block in blocks(len(rows), width)]
        rows, places = self.climb(price, Peaks(*map(np.concatenate, zip(*found, strict=True))))
        if self.ball.dim > 1 and price:
            places = jumps.slid(self.ball, price, rows, places)
        return Peaks(rows, places)

    def climb(self, price: float, starts: Peaks) -> Peaks:
        """The local maxima above these, at which the loss is higher than at home."""
        (rows, places), ball = (starts.rows, starts.places.copy()), self.ball
        # Mass at the window's edge is on its way to infinity.
        inner = np.flatnonzero(ball.costs(places, rows) <= self._rungs[-2] ** ball.order)
        inner = inner if self.growth else np.arange(len(rows))
        if ball.order == 2 and price:
            places[inner], settled = self._leap(price, rows[inner], places[inner])
            inner = inner[~settled]
        for block in blocks(len(inner), (1 + ball.dim) ** 2, BATCH):
            places[inner[block]] = self._ascend(price, rows[inner[block]], places[inner[block]])
        gaining = ball.heights(places, rows) > self.nominal[rows]
        # A row's ascents are neighbours, and often end at one place.
        gaining[1:] &= (rows[1:] != rows[:-1]) | (places[1:] != places[:-1]).any(axis=1)
        return Peaks(rows[gaining], places[gaining])

    def _leap(self, price: float, rows: Array, starts: Points) -> tuple[Points, Array]:
        """The best move for the loss's tangent where that is a peak, and whether it is.

        For a loss that is linear in pieces, such as a hinge, this saves the whole ascent.
        """
        ball, homes = self.ball, self.homes[rows]
        heights, slopes = ball.slopes(starts, rows)
        places = self.window.project(homes + slopes * (ball.scales**2 / (2 * price)))
        after, same = ball.slopes(places, rows)
        before = heights - price * ball.costs(starts, rows)
        slack = SUM_ROUNDING * np.abs(np.nan_to_num(heights))
        higher = after - price * ball.costs(places, rows) + slack >= before
        settled = higher & (same == slopes).all(axis=1) & slopes.any(axis=1)
        return np.where(settled[:, None], places, starts), settled

    def best(self, price: float, peaks: Peaks, *others: Peaks) -> tuple[Points, Values]:
        """Each row's destination, and loss − price·cost there. Others are climbed if better."""
        places, values = self.homes.copy(), self.nominal.copy()
        for found in (peaks, *others):
            if found is not peaks:
                beats = self._nets(price, found) > values[found.rows]
                found = self.climb(price, Peaks(found.rows[beats], found.places[beats]))
            nets = self._nets(price, found)
            better = np.flatnonzero(nets > values[found.rows])
            better = better[np.argsort(nets[better], kind="stable")]  # a row's last is kept
            rows = found.rows[better]
            places[rows], values[rows] = found.places[better], nets[better]
        gains = self.ball.heights(places, np.arange(len(places))) - self.nominal
        self.refuse_pole(places[row := int(gains.argmax())], row)
        return places, values

    def _nets(self, price: float, peaks: Peaks) -> Values:
        return self.ball.nets(price, peaks.places, peaks.rows)

    def refuse_pole(self, place: Values, row: int) -> None:
        heights = functools.partial(self.ball.heights, rows=np.array(row))
        if is_pole(heights, place, self._lengths, self.ball.bounds, float(np.ptp(self.nominal))):
            raise self.infinite(place, row)

    def _starts(self, price: float, rows: Array) -> Peaks:
        """The best local maxima along each row's rays."""
        clock.check()
        ball = self.ball

        def nets(places: Array) -> Array:
            own = rows.reshape(-1, *[1] * (places.ndim - 2))
            with np.errstate(invalid="ignore"):
                gains = ball.heights(places, own) - self.nominal[own]
                return np.where(gains > 0, gains - price * ball.costs(places, own), -np.inf)

        ladders = self._ladders(rows, self._rays, self._rungs)
        along = nets(ladders)
        peaks = np.ones(along.shape, bool)
        peaks[..., 1:] &= along[..., 1:] > along[..., :-1]
        peaks[..., :-1] &= along[..., :-1] >= along[..., 1:]
        if ball.order == 1:  # the cost has a kink at home, which is then a maximum itself
            peaks[..., 0] &= along[..., 0] > 0
        along = np.where(peaks, along, -np.inf).reshape(len(rows), -1)
        own = np.arange(len(rows))[:, None]
        chosen = np.argpartition(-along, ASCENTS - 1, axis=1)[:, :ASCENTS]
        places, values = ladders.reshape(len(rows), -1, ball.dim)[own, chosen], along[own, chosen]
        # A point off the rays is a start only if it beats them all.
        common = nets(self.common[None])
        beats, (owner, which) = (
            common.max(axis=1) > values.max(axis=1),
            np.nonzero(values > -np.inf),
        )
        starts = places[owner, which], self.common[common.argmax(axis=1)[beats]]
        return Peaks(np.r_[rows[owner], rows[beats]], np.concatenate(starts))

    def _ascend(self, price: float, rows: Array, starts: Points) -> Points:
        """The engine's descents. Each start's number rides along as a coordinate with no slope."""
        ball, dim = self.ball, self.ball.dim
        units = 2.0 ** np.round(np.log2(ball.step * ball.scales))  # exact, as powers of two
        # An ascent that comes this near to home is on its way there, and staying is known.
        homeward = ball.costs(starts, rows) / 4**ball.order
        homeward *= ball.nets(price, starts, rows) < self.nominal[rows]
        homeward *= (ball.order == 1) | ~self._uphill[rows].any(axis=1)

        def gradient(points: Points) -> tuple[Values, Points]:
            number, places = points[:, dim].astype(int), points[:, :dim] * units
            own = rows[number]
            heights, slopes = ball.slopes(places, own)
            costs, pulls = ball.costs(places, own), (places - self.homes[own]) / ball.scales**2
            pulls = 2 * pulls if ball.order == 2 else pulls / (costs[:, None] + 1e-300)
            slopes = (price * pulls - slopes) * units * (costs >= homeward[number])[:, None]
            inside = (self.window.project(places) == places).all(axis=1)
            values = np.where(inside, price * costs - heights + self.nominal[own], np.inf)
            return values, np.c_[slopes, np.zeros(len(own))]

        box = Box(
            np.append(ball.bounds.lower / units, -np.inf),
            np.append(ball.bounds.upper / units, np.inf),
        )
        sides = (box.upper - box.lower)[:dim]
        first = 0.25 / sides[np.isfinite(sides)].max(initial=1.0)
        points = np.c_[starts / units, np.arange(len(rows))]
        return quasi_newton(gradient, points, box, first)[0][:, :dim] * units
