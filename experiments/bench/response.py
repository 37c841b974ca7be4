"""P-means and volunteer placement, against their targets in units, on three seeds.

Each answer is checked by summing J and h from their definitions, one incident at a time.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import fwcli
from experiments.bench.harness import Row, unit
from fwcli.core.arrays import Array, Points, Values

SEEDS = (0, 1, 2)
INCIDENTS = 20_000
# A city of this many neighbourhoods, in a square of this side in km.
NEIGHBOURHOODS, SIDE = 40, 20.0
# h is checked at so many points: beside atoms, and on incidents.
PROBES = 400
# A run is cut off at this multiple of its target.
PATIENCE = 6


@dataclass(frozen=True)
class Work:
    name: str
    target: float  # units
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
    Work("P-means, 25 weighted points, gap 1e-5", 700, square, "pmeans", 1e-5),
    Work("P-means, 20,000 unbinned incidents", 1500, city, "pmeans"),
    Work("volunteers, 20,000 unbinned incidents", 1500, city, "volunteers"),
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


def attempt(work: Work, seed: int, table: Path, seconds: float) -> tuple[float, bool, str]:
    """The time, whether the answer is converged, proved and right, and what it was."""
    rng = np.random.default_rng(seed)
    places, weights = work.places(rng)
    np.savetxt(table, np.column_stack([places, weights]), "%.17g", ",", header="x,y,w", comments="")
    problem = {"name": work.problem, "data": table, "columns": ["x", "y"], "weight_column": "w"}
    stop = {"seconds": seconds} | ({} if work.gap is None else {"gap": work.gap})
    began = time.perf_counter()
    result = fwcli.solve(problem, stop=stop, seed=seed)
    took = time.perf_counter() - began
    beside = rng.choice(result.atoms, (2, PROBES))
    beside = beside[0] + 0.1 * rng.random((PROBES, 1)) ** 3 * (beside[1] - beside[0])
    probes = np.vstack([beside, rng.choice(places, PROBES // 4)])
    objective, least = recomputed(work.problem, places, weights, result.measure, probes)
    right = abs(objective - result.objective) <= 1e-9 * objective and -least <= result.gap
    done = (result.status, result.gap_kind) == ("converged", "proved")
    said = f"{result.status}, {len(result.measure)} atoms, {result.gap_kind} gap {result.gap:.1e}"
    return took, right and done, f"{said}, checked {-least:.1e}"


def run(out: Path) -> list[Row]:
    rows, one = [], unit()
    fwcli.solve("pmeans")  # loads SciPy's modules
    for work in WORKS:
        limit = PATIENCE * work.target * one
        times, sound, said = zip(
            *(attempt(work, seed, out / "incidents.csv", limit) for seed in SEEDS), strict=True
        )
        units = float(np.median(times)) / one
        rows.append(
            Row(work.name, "target", units, work.target, 1, "units", all(sound), "; ".join(said))
        )
    return rows
