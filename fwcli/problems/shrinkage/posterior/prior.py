"""A fitted prior, a mass at the null plus a slab, and each row's posterior under it.

Rows come standardised, so that the slab's centre is 0. Results are in the user's units.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from fwcli.core.arrays import BLOCK_ENTRIES, Array, Values, blocks, run_starts
from fwcli.engine.rows.threads import each
from fwcli.problems.shrinkage.noise import Estimates
from fwcli.problems.shrinkage.posterior.lattice import interpolated
from fwcli.problems.shrinkage.posterior.slabs import Normals, Slab

COLUMNS = ("posterior_mean", "posterior_sd", "posterior_median", "lower", "upper", "lfsr", "lfdr")
# A row is a discovery if its sign is at most this likely to be wrong.
DISCOVERY = 0.05
# With many components or layers, a block still has so many rows, for NumPy's sake.
LEAST_ROWS = 256


@dataclass(frozen=True)
class Wider:
    """A second prior that fits nearly as well, whose null is a normal and not a point."""

    slab: Normals
    is_null: Array  # for each component, shape (k, 1, 1)

    def on(self, rows: Estimates) -> Prior:
        """With covariates, each row has the null at a place of its own, and its own scale."""
        assert self.slab.doubts is not None
        slab, unit = self.slab, rows.wider_unit
        centres = np.where(self.is_null, rows.null, unit * slab.centres)
        doubts = unit**2 * self.slab.doubts + ~self.is_null * rows.doubt
        return Prior(0.0, 0.0, Normals(slab.weights, centres, unit * slab.spreads, doubts))

    def interval(self, rows: Estimates, level: float) -> tuple[Values, Values]:
        prior = self.on(rows)
        slab, shares = prior.slab, prior.shares(rows)[1]
        up, tail = np.ones(len(rows)), np.full(len(rows), (1 - level) / 2)
        return slab.quantile(rows, shares, -up, tail), slab.quantile(rows, shares, up, tail)


@dataclass(frozen=True)
class Prior:
    null: float
    null_share: float
    slab: Slab
    wider: Wider | None = None

    def by_blocks(self, work: Callable[[Estimates], Array], rows: Estimates) -> Array:
        width = (1 + len(self.slab.weights)) * len(rows.take(slice(0, 1)).layers[0])
        parts = list(blocks(len(rows), width, max(BLOCK_ENTRIES, LEAST_ROWS * width)))
        results = each(lambda part: work(rows.take(part)), parts, 4 * width * len(rows))
        return np.concatenate(results, axis=-1)

    def shares(self, rows: Estimates) -> tuple[Values, Array, Values]:
        """The posterior mass at the null and in each component, and log(density / its peak)."""
        heights, widths = rows.layers
        logs = np.empty((1 + len(self.slab.weights), len(heights), len(rows)))
        logs[0] = -0.5 * np.square((rows.y - rows.null) / widths)
        logs[1:] = self.slab.log_ratio(rows.y, widths)
        with np.errstate(divide="ignore"):
            logs += np.log(np.append(self.null_share, self.slab.weights)[:, None, None] * heights)
        top = logs.max(axis=(0, 1))
        logs -= top
        shares = np.exp(logs, out=logs)
        total = shares.sum(axis=(0, 1))
        shares /= total
        return shares[0].sum(axis=0), shares[1:], top + np.log(total)

    def log_marginals(self, rows: Estimates) -> Values:
        def work(rows: Estimates) -> Values:
            return self.shares(rows)[2] + rows.log_peaks() - np.log(rows.unit)

        return self.by_blocks(work, rows)

    def _beyond(self, rows: Estimates, shares: Array, threshold: float) -> tuple[Values, Values]:
        """The slab's part of lfsr, and its mass further than the threshold from the null."""
        under, high = self.slab.tails(rows, shares, rows.null + threshold / rows.unit)
        low, over = under, high
        if threshold:
            low, over = self.slab.tails(rows, shares, rows.null - threshold / rows.unit)
        return np.minimum(under, over), low + high

    def discoveries(self, rows: Estimates, threshold: float) -> Array:
        """The numbers of the rows whose lfsr is below DISCOVERY."""

        def unsure(rows: Estimates) -> Values:
            null, shares, _ = self.shares(rows)
            return null + self._beyond(rows, shares, threshold)[0]

        # Most rows are settled by the null's least share, since the slab's φ is at most 1.
        null = self.null_share * self.by_blocks(Estimates.at_null, rows)
        far = np.flatnonzero(null * (1 - DISCOVERY) <= DISCOVERY * (1 - self.null_share))
        return far[self.by_blocks(unsure, rows.take(far)) < DISCOVERY] if len(far) else far

    def below(self, rows: Estimates) -> Values:
        """The chance that a row with this noise has a lower estimate."""

        def work(rows: Estimates) -> Array:
            heights, widths = rows.layers
            chances = np.tensordot(self.slab.weights, self.slab.below(rows.y, widths), 1)
            chances += self.null_share * scipy.special.ndtr((rows.y - rows.null) / widths)
            return (heights * widths * chances).sum(axis=0) / (heights * widths).sum(axis=0)

        return self.by_blocks(work, rows)

    def posterior(
        self, rows: Estimates, counts: Values, level: float, threshold: float
    ) -> dict[str, Values]:
        *columns, exceeds = self.by_blocks(lambda r: self._posterior(r, level, threshold), rows)
        if self.wider is not None:
            hull = functools.partial(self._hull, self.wider, level)
            ends = interpolated(functools.partial(self.by_blocks, hull), rows)
            columns[3:5] = self.null + rows.unit * ends
        table = dict(zip(COLUMNS, columns, strict=True))
        return table | {"svalue": _s_values(table["lfsr"], counts), "p_exceeds": exceeds}

    def _quantiles(
        self, rows: Estimates, shares: Array, tails: tuple[Values, Values], chances: list[float]
    ) -> Array:
        """Of u less the null, given the slab's mass on either side of the null."""
        (below, above), out = tails, np.zeros((len(chances), len(rows)))
        for found, chance in zip(out, chances, strict=True):
            off = np.flatnonzero((below > chance) | (above > 1 - chance))  # others are at the null
            if len(off):
                side, own = np.where(below[off] > chance, -1.0, 1.0), rows.take(off)
                mass = np.where(side < 0, chance, 1 - chance)
                found[off] = self.slab.quantile(own, shares.take(off, 2), side, mass) - own.null
        return out

    def _hull(self, wider: Wider, level: float, rows: Estimates) -> Array:
        shares, chances = self.shares(rows)[1], [(1 - level) / 2, (1 + level) / 2]
        own = self._quantiles(rows, shares, self.slab.tails(rows, shares, rows.null), chances)
        low, high = wider.interval(rows, level)
        return np.array([np.minimum(own[0], low - rows.null), np.maximum(own[1], high - rows.null)])

    def _posterior(self, rows: Estimates, level: float, threshold: float) -> Array:
        """COLUMNS and p_exceeds. The interval is left for later if there is a wider prior."""
        null, shares, _ = self.shares(rows)
        out = np.zeros((len(COLUMNS) + 1, len(rows)))
        means, variances = self.slab.moments(rows.y, rows.layers[1])
        means -= rows.null
        out[0] = np.einsum("kqn,kqn->n", shares, means)
        spread = np.einsum("kqn,kqn->n", shares, np.square(means - out[0]) + variances)
        out[1] = np.sqrt(spread + null * out[0] ** 2)
        below, above = tails = self.slab.tails(rows, shares, rows.null)
        chances = [0.5] if self.wider else [0.5, (1 - level) / 2, (1 + level) / 2]
        out[2 : 2 + len(chances)] = self._quantiles(rows, shares, tails, chances)
        out[:5] *= rows.unit
        out[[0, 2, 3, 4]] += self.null
        wrong, out[7] = np.minimum(below, above), below + above
        if threshold:
            wrong, out[7] = self._beyond(rows, shares, threshold)
        out[5], out[6] = null + wrong, null
        np.minimum(out[5:], 1, out=out[5:])
        return out


def _s_values(lfsr: Values, counts: Values) -> Values:
    """The mean lfsr of the rows whose lfsr is no larger."""
    order = np.argsort(lfsr)
    rates, counts = lfsr[order], counts[order]
    seen = np.cumsum(counts)
    means = np.divide(np.cumsum(rates * counts), seen, out=rates.copy(), where=seen > 0)
    ends = np.append(run_starts(rates)[1:], len(rates))
    values = np.empty(len(rates))
    values[order] = np.repeat(means[ends - 1], np.diff(ends, prepend=0))
    return values
