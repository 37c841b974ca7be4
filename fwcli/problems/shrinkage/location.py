"""Where the null lies: a search over the likelihood of the best prior about each value."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy

from fwcli.core import clock
from fwcli.core.arrays import Values
from fwcli.engine.newton.correction import Correction
from fwcli.problems.mixtures.likelihood import Likelihood
from fwcli.problems.shrinkage.noise import Estimates

# Quantiles of the estimates that are tried. A null that holds a twelfth of the rows is near one.
TRIED = np.linspace(0.02, 0.98, 13)
# So many of the best dips among them are followed down, to this share of their bracket.
FOLLOWED, PRECISION = 2, 1e-4
# Each trial's prior is fitted to this gap, which takes under ten iterations as a rule.
GAP, MOST_ITERATIONS = 1e-7, 40


def best_null(about: Callable[[float], Likelihood], rows: Estimates, weights: Values) -> float:
    """The best of the local maxima that the search meets; the likelihood may have others."""
    heights: dict[float, float] = {}

    def height(null: float) -> float:
        if null not in heights:
            heights[null] = _least(about(null))
        return heights[null]

    trust = weights / (rows.se**2 + np.median(rows.se) ** 2)
    tried = np.unique(np.quantile(rows.y, TRIED, weights=trust, method="inverted_cdf"))
    found = np.array([np.inf, *map(height, tried), np.inf])
    ends = np.array([rows.y.min(), *tried, rows.y.max()])
    dips = np.flatnonzero((found[1:-1] <= found[:-2]) & (found[1:-1] <= found[2:]))
    for dip in dips[np.argsort(found[dips + 1])][:FOLLOWED]:
        if (span := ends[dip + 2] - ends[dip]) > 0:
            scipy.optimize.minimize_scalar(
                lambda share, low, span: height(low + share * span),
                bounds=(0, 1),
                args=(ends[dip], span),
                options={"xatol": PRECISION},
            )
    return float(min(heights, key=heights.__getitem__))


def _least(problem: Likelihood) -> float:
    rng = np.random.default_rng(0)
    measure = problem.start(rng)
    for _ in range(MOST_ITERATIONS):
        clock.check()
        points, values = problem.search(measure, rng)
        if values.min() > -GAP:
            break
        measure = Correction(problem, GAP / 10).apply(measure, points[values < 0]) or measure
    return problem.objective(measure)
