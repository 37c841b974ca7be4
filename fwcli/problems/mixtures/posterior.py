"""Each row's posterior under a fitted prior."""

from __future__ import annotations

import numpy as np

from fwcli.core.arrays import Array, Values, blocks
from fwcli.core.errors import require
from fwcli.core.measure import Measure
from fwcli.engine.rows.family import Family
from fwcli.engine.rows.threads import each

STATISTICS = ("posterior_mean", "posterior_sd", "posterior_median", "lower", "upper", "lfsr")


def joint(rows: Family, prior: Measure) -> tuple[Array, Values]:
    """The posteriors, shape (k, n), and log Σ_j w_j φ_i(x_j). No row underflows."""
    logs = rows.log_ratio(prior.atoms)
    logs += np.log(prior.weights)[:, None]
    top = logs.max(axis=0)
    with np.errstate(invalid="ignore"):  # a row that no atom can produce has no posterior
        logs -= top
    shares = np.exp(logs, out=logs)
    total = shares.sum(axis=0)
    shares /= total
    return shares, np.where(np.isfinite(top), top + np.log(total), -np.inf)


def log_marginals(family: Family, prior: Measure) -> Values:
    """log ∫L_i dμ for each row."""
    prior = prior.pruned()
    logs = [joint(family.take(rows), prior)[1] for rows in blocks(len(family), len(prior))]
    return np.concatenate(logs) + family.log_peaks()


def statistics(family: Family, prior: Measure, level: float, null_value: float) -> Array:
    """STATISTICS for each coordinate and row, shape (6, dim, n)."""
    require(0 < level < 1, f"The credible level is {level}. Give a number between 0 and 1.")
    prior = prior.pruned()
    table = np.empty((len(STATISTICS), prior.dim, len(family)))

    def work(rows: slice) -> None:
        shares, logs = joint(family.take(rows), prior)
        for axis, places in enumerate(prior.atoms.T):
            out, order = table[:, axis, rows], np.argsort(places)
            out[0] = places[0] + (places - places[0]) @ shares
            out[1] = np.sqrt(np.einsum("kn,kn->n", np.square(places[:, None] - out[0]), shares))
            below = np.cumsum(shares[order[:-1]], axis=0)
            for slot, chance in ((2, 0.5), (3, (1 - level) / 2), (4, (1 + level) / 2)):
                out[slot] = places[order][(below < chance).sum(axis=0)]
            sides = np.array([places <= null_value, places >= null_value], dtype=float) @ shares
            out[5] = np.minimum(sides.min(axis=0), 1)
            out[:, ~np.isfinite(logs)] = np.nan

    each(work, list(blocks(len(family), len(prior))), len(family) * len(prior))
    return table
