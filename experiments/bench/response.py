"""P-means and volunteer placement, for timing beside the release.

Each answer is checked by summing J and h from their definitions, one incident at a time.
"""

from __future__ import annotations

import math
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import fwcli
from experiments.bench import release
from experiments.bench.harness import timed
from fwcli.core.arrays import Array, Points, Values

INCIDENTS = 20_000
# A city of this many neighbourhoods, in a square of this side in km.
NEIGHBOURHOODS, SIDE = 40, 20.0
# h is checked at so many points: beside atoms, and on incidents.
PROBES = 400
# A run is cut off after this long, which is several times what the slowest takes.
PATIENCE_SECONDS = 100


@dataclass(frozen=True)
class Work:
    name: str
    seeds: int
    places: Callable[[np.random.Generator], tuple[Points, Values]]
    problem: str
    gap: float | None = None  # None is the default


def square(rng: np.random.Generator) -> tuple[Points, Values]:
    return rng.random((25, 2)), rng.uniform(0.5, 2, 25)


def city(rng: np.random.Generator) -> tuple[Points, Values]:
    centres, spreads = SIDE * rng.random((NEIGHBOURHOODS, 2)), rng.uniform(0.3, 1.5, NEIGHBOURHOODS)
    home = rng.choice(NEIGHBOURHOODS, INCIDENTS, p=rng.dirichlet(np.full(NEIGHBOURHOODS, 2.0)))
    points = centres[home] + spreads[home, None] * rng.standard_normal((INCIDENTS, 2))
    return points, np.ones(INCIDENTS)


WORKS = (
    Work("P-means, 25 weighted points, gap 1e-5", 2, square, "pmeans", 1e-5),
    Work("P-means, 20,000 unbinned incidents", 1, city, "pmeans"),
    Work("volunteers, 20,000 unbinned incidents", 1, city, "volunteers"),
)


def recomputed(
    problem: str, places: Points, weights: Values, measure: fwcli.Measure, probes: Points
) -> tuple[float, float]:
    """J, and the least h at the probes, with each problem's default settings."""
    diameter = np.linalg.norm(np.ptp(places, axis=0))
    responders, weights = (1, weights) if problem == "pmeans" else (200, weights / weights.sum())

    def cost(distances: Array) -> Array:
        if problem == "pmeans":
            return np.minimum(distances, diameter)
        return 1 - 1 / (1 + np.exp(0.679 + 0.262 * (np.minimum(3 + 10 * distances, 12) - 1)))

    points, count = np.vstack([measure.atoms, probes]), len(measure)
    ends = cost(np.array([0, np.inf]))
    objective, raw = 0.0, np.zeros(len(points))
    for place, weight in zip(places, weights, strict=True):
        costs = cost(np.hypot(*(points - place).T))
        order = np.argsort(costs[:count])
        knots = np.concatenate([ends[:1], costs[order], ends[1:]])
        vacant = np.exp(-responders * np.append(0, np.cumsum(measure.weights[order])))
        tails = np.append(np.cumsum((vacant * np.diff(knots))[::-1])[::-1], 0)
        objective += weight * (knots[0] + tails[0])
        raw -= responders * weight * np.interp(costs, knots, tails)
    return objective, float(raw.min() - measure.weights @ raw[:count])


def attempt(work: Work, seed: int) -> release.Turn:
    """J is infinite unless the answer is converged, proved and right."""
    rng = np.random.default_rng(seed)
    places, weights = work.places(rng)
    stop = {"seconds": PATIENCE_SECONDS} | ({} if work.gap is None else {"gap": work.gap})
    with tempfile.TemporaryDirectory() as scratch:
        table, rows = Path(scratch, "incidents.csv"), np.column_stack([places, weights])
        np.savetxt(table, rows, "%.17g", ",", header="x,y,w", comments="")
        problem = {"name": work.problem, "data": table, "columns": ["x", "y"], "weight_column": "w"}
        seconds, result = timed(lambda: fwcli.solve(problem, stop=stop, seed=seed), 1)
    if not release.checking:
        return seconds, result.objective
    beside = rng.choice(result.atoms, (2, PROBES))
    beside = beside[0] + 0.1 * rng.random((PROBES, 1)) ** 3 * (beside[1] - beside[0])
    probes = np.vstack([beside, rng.choice(places, PROBES // 4)])
    objective, least = recomputed(work.problem, places, weights, result.measure, probes)
    right = abs(objective - result.objective) <= 1e-9 * objective and -least <= result.gap
    done = (result.status, result.gap_kind) == ("converged", "proved")
    return seconds, result.objective if right and done else math.inf
