"""Whether the fitted model describes the rows. The gap says nothing about that."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import scipy

from fwcli.core.arrays import Array, Values
from fwcli.problems.shrinkage.noise import Estimates
from fwcli.problems.shrinkage.posterior.prior import Prior

# Rows that are checked: enough to show a misfit of a fiftieth of an error. Layered noise costs
# some tens of times as much for each row.
CHECKED_ROWS, CHECKED_LAYERED_ROWS = 50_000, 10_000
# Ranks at which a band is drawn and tested, and the chance of leaving it at each of them. Near
# ranks leave together, so a right model leaves one of five bands about once in 200 data sets.
RANKS, OUTSIDE = 301, 2e-5
# A quarter with fewer rows could show only a misfit that is plain in the whole.
LEAST_ROWS = 25
QUARTERS = ("most precise quarter", "second quarter", "third quarter", "least precise quarter")
# A dependence on the standard error counts if allowing for it gains this much log-likelihood. A
# right model does so in one of the two ways less than once in 100 data sets.
DEPENDENCE = 4.0
# Effects of a third to one times the noisiest rows' errors add these shares to those errors.
INFLATIONS = (0.05, 0.15, 0.4)
# Covariates stand for the standard error if they explain this share of its ranks' variance.
EXPLAINED = 0.8
# The step of differences in a log scale, and in a mean as a share of the noise.
NUDGE = 1e-4


@dataclass(frozen=True)
class Band:
    """If the model is right, each row's place in its own fitted distribution is uniform."""

    name: str
    expected: Values  # normal scores
    misfit: Values  # observed less expected, as are the band's ends
    low: Values
    high: Values

    @property
    def outside(self) -> Array:
        return (self.misfit < self.low) | (self.misfit > self.high)


def some_rows(rows: Estimates) -> slice | Array:
    most = CHECKED_ROWS if rows.df is None else CHECKED_LAYERED_ROWS
    if len(rows) <= most:
        return slice(None)
    return np.random.default_rng(0).choice(len(rows), most, replace=False)


def _error_ranks(rows: Estimates, counts: Values) -> Values:
    """Each row's place among the standard errors, from 0 to 1. Equal ones share theirs."""
    se = rows.se * rows.unit if rows.raw is None else rows.raw
    keys = np.broadcast_to(np.log(se).round(9), counts.shape)  # rescaling rounds them apart
    groups = np.unique(keys, return_inverse=True)[1]
    sizes = np.bincount(groups, counts)
    return ((np.cumsum(sizes) - sizes / 2) / sizes.sum())[groups]


def bands(prior: Prior, rows: Estimates, counts: Values) -> list[Band]:
    """For all rows, and then for each quarter of them by precision."""
    places, quarters = prior.below(rows), (4 * _error_ranks(rows, counts)).astype(int)
    groups = {name: quarters == quarter for quarter, name in enumerate(QUARTERS)}
    return [_band("all rows", places, counts)] + [
        _band(name, places[own], counts[own])
        for name, own in groups.items()
        if LEAST_ROWS <= own.sum() < len(rows)
    ]


def _band(name: str, places: Values, counts: Values) -> Band:
    places, ties = np.unique(places, return_inverse=True)  # rounded rows share their middle rank
    counts, ndtri = np.bincount(ties, counts), scipy.special.ndtri
    ranks, total = np.cumsum(counts) - (counts - 1) / 2, counts.sum()
    expected = ndtri((ranks - 0.5) / total).clip(-8, 8)
    # Evenly in the normal score, so that all the outermost rows are shown.
    picks = np.unique(np.searchsorted(expected, np.linspace(expected[0], expected[-1], RANKS)))
    expected, ranks = expected[picks], ranks[picks]
    ends = scipy.special.betaincinv(ranks, total + 1 - ranks, [[OUTSIDE / 2], [1 - OUTSIDE / 2]])
    scores = ndtri(np.vstack([places[picks], ends]).clip(1e-15, 1 - 1e-15))
    return Band(name, expected, *(scores - expected))


def dependences(
    prior: Prior, rows: Estimates, counts: Values, allowed: Mapping[str, list[Values]]
) -> Iterator[str]:
    """Which of the effects' "mean" and "size" vary with the standard error.

    Each is tilted along the errors' ranks, with the rest of the fit held, which can only understate
    the gain. `allowed` has the covariates on which each already depends.
    """
    ranks = _error_ranks(rows, counts)
    if not np.ptp(ranks):
        return
    base, noise = prior.log_marginals(rows), float(np.median(rows.se))
    tilts = {
        "mean": lambda by: rows.standardised(noise * by),
        "size": lambda by: rows.standardised(0.0, np.exp(np.clip(by, -10, 10))),
    }
    for way, tilted in tilts.items():
        known = np.column_stack([np.ones(len(rows)), *allowed[way]])
        if _residual(ranks, known, counts).var() < (1 - EXPLAINED) * ranks.var():
            continue
        score = (prior.log_marginals(tilted(np.full(1, NUDGE))) - base) / NUDGE
        direction = _residual(ranks, known, counts * score**2)
        slope, curvature = counts @ (direction * score), counts @ (direction * score) ** 2
        rivals = []
        if slope**2 > DEPENDENCE * curvature:  # half the gain that a quadratic needs
            rivals = [tilted(share * slope / curvature * direction) for share in (1, 0.5, 2)]
        if way == "size":  # effects that pass for null have no size to tilt, and look like noise
            rivals += [replace(rows, se=rows.se * (1 + more * ranks)) for more in INFLATIONS]
        if any(counts @ (prior.log_marginals(rival) - base) > DEPENDENCE for rival in rivals):
            yield way


def _residual(values: Values, columns: Array, weights: Values) -> Values:
    roots = np.sqrt(weights)
    return values - columns @ np.linalg.lstsq(columns * roots[:, None], values * roots)[0]
