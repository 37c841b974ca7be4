"""Users' objectives from values alone, over ten seeds: no run may be falsely converged.

The objectives are those of ../shared/objectives, if that is there, and the stepwise ones below.
It only counts, and takes about a quarter of an hour.
"""

from __future__ import annotations

import runpy
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import fwcli
from experiments.bench import release
from experiments.bench.harness import Row
from fwcli.core.arrays import Array

SHARED = release.PROJECT.parent / "shared" / "objectives"
SEEDS, BUDGET = range(10), 20_000
# A run has solved its problem within this share of 1 + |J*|: ten times a constraint's tolerance.
SOLVED = 1e-5
STANDARDISED = "E[x] = 0", "E[x^2] <= 1"


def quantile(values: Array, weights: Array, level: Any) -> Any:
    order = np.argsort(values, kind="stable")
    return values[order[np.searchsorted(np.cumsum(weights[order])[:-1], level)]]


def cvar(values: Array, weights: Array, tail: float) -> Any:
    return (values + np.maximum(values - values[:, None], 0) @ weights / tail).min()


def _case(objective: Callable[..., Any], bounds: Any, best: float, *limits: str) -> dict[str, Any]:
    return {"objective": objective, "BOUNDS": bounds, "J_STAR": best, "KW": {"constraints": limits}}


# The optima follow from the inequalities of Markov and Cantelli, or are plainly zero.
STEPWISE = {
    "VaR given two moments": _case(
        lambda a, w: -quantile(a[:, 0], w, 0.95), [-10, 10], -(19**0.5), *STANDARDISED
    ),
    "99% CVaR given two moments": _case(
        lambda a, w: -cvar(a[:, 0], w, 0.01), [-30, 30], -(99**0.5), *STANDARDISED
    ),
    "VaR of a sum of two losses": _case(
        lambda a, w: -quantile(a.sum(1), w, 0.9), [[-10, 10]] * 2, -(20**0.5), "E[x1^2+x2^2] <= 1"
    ),
    "widest interquartile range": _case(
        lambda a, w: -np.ptp(quantile(a[:, 0], w, [0.25, 0.75])), [0, 10], -4, "E[x] <= 1"
    ),
    "quantiles 1% apart": _case(
        lambda a, w: np.square(quantile(a[:, 0], w, [0.5, 0.51]) - [0.2, 0.4]).sum(), [0, 1], 0
    ),
    "a bonus for 30% above 0.8": _case(
        lambda a, w: w @ a[:, 0] - (w @ (a[:, 0] >= 0.8) >= 0.3), [0, 1], 0.24 - 1
    ),
}


def judged(name: str, case: dict[str, Any]) -> Row:
    settings = {"stop": {"objective_calls": BUDGET}} | case.get("KW", {})
    runs = [fwcli.minimize(case["objective"], case["BOUNDS"], seed=s, **settings) for s in SEEDS]
    errors = np.array([run.objective - case["J_STAR"] for run in runs])
    feasible = np.array([run.details.get("feasible", True) for run in runs])
    claimed = np.array([run.status == "converged" for run in runs])
    allowed = SOLVED * (1 + abs(case["J_STAR"]))
    false = claimed & ~(feasible & (errors <= allowed + np.array([run.gap for run in runs])))
    detail = (
        f"{claimed.sum()} converged, {(feasible & (errors <= allowed)).sum()} solved, worst error "
        f"{errors.max():.0e}, median {np.median([run.objective_calls for run in runs]):,.0f} calls"
    )
    honest = int((~false).sum())
    work, peer = f"{name}: runs with no false claim", f"all {len(runs)}"
    return Row(work, peer, honest, len(runs), 1, "runs", sound=not false.any(), detail=detail)


def run(folder: Path) -> Iterator[Row]:
    cases = {
        path.stem: runpy.run_path(str(path)) for path in sorted(SHARED.glob("*.py"))
    } | STEPWISE
    return (judged(name, case) for name, case in cases.items() if release.only in name)
