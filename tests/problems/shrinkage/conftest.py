"""The model by plain quadrature, sharing no code with the product."""

import numpy as np
import pytest
from scipy import stats

NODES, WEIGHTS = np.polynomial.legendre.leggauss(12)


def _points(prior, location, scale, cuts=()):
    """One component as points and their weights; no panel straddles a cut."""
    if scale == 0:
        return np.array([location]), np.ones(1)
    normal = prior in ("adaptive", "smooth", "scale_mixture")
    low, high = {"unimodal": (0, 1), "symmetric_unimodal": (-1, 1)}.get(prior, (-12, 12))
    ends = location + scale * np.linspace(low, high, 121)
    ends = np.unique(np.append(ends, np.clip(cuts, ends.min(), ends.max())))
    halves = np.diff(ends)[:, None] / 2
    x, weights = (ends[:-1, None] + halves * (1 + NODES)).ravel(), (halves * WEIGHTS).ravel()
    return x, weights * (stats.norm.pdf(x, location, scale) if normal else 1 / np.ptp(ends))


@pytest.fixture(scope="session")
def joint():
    """Points x, and prior weight times likelihood for each row and point."""

    def joint(prior, measure, y, se, df=None, cuts=()):
        parts = [_points(prior, *atom, cuts) for atom in measure.atoms]
        x = np.concatenate([x for x, _ in parts])
        mass = np.concatenate([w * own for w, (_, own) in zip(measure.weights, parts, strict=True)])
        noise = stats.norm if df is None else stats.t(np.reshape(df, (-1, 1)))
        return x, mass * noise.pdf((y[:, None] - x) / se[:, None]) / se[:, None]

    return joint
