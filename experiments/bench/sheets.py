"""Run sheets against a plain coordinate exchange that is given the whole solve's processor time."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import fwcli
from experiments.bench.coordinate_exchange import Task, exchange
from experiments.bench.harness import Row
from fwcli.core.arrays import Array, mesh_of

SEEDS = (0, 1, 2)
# Equal sheets differ by rounding error.
TIE = 1e-9
# The peer's starts take turns at three levels, which are quick, and at a fine grid.
GRIDS = (3, 21)
MADE = np.array([[0.5, -0.05, 1.5], [-0.5, 0.5, -0.5], [-1, -1, 0.5]])

Case = tuple[str, dict[str, Any], Task]


def quadratic(dim: int) -> Callable[[Array], Array]:
    first, second = np.triu_indices(dim + 1)

    def regressors(points: Array) -> Array:
        padded = np.column_stack([np.ones(len(points)), points])
        return padded[:, first] * padded[:, second]

    return regressors


def main_effects(counts: Sequence[int]) -> Callable[[Array], Array]:
    axes, levels = np.array([(a, n) for a, count in enumerate(counts) for n in range(1, count)]).T
    return lambda points: np.column_stack([np.ones(len(points)), points[:, axes] == levels])


def names(dim: int) -> list[str]:
    return [f"x{axis}" for axis in range(dim)]


def screening(counts: Sequence[int], precision: Array) -> tuple[dict[str, Any], Task]:
    """Levels are called L0, L1, and so on."""
    words = [[f"L{level}" for level in range(count)] for count in counts]
    levels = dict(zip(names(len(counts)), words, strict=True))
    grid = [np.arange(count, dtype=float) for count in counts]
    task = Task(main_effects(counts), [grid], precision, np.empty((0, len(counts))))
    return {"model": "linear", "levels": levels, "runs": len(precision)}, task


def surface(dim: int, runs: int, criterion: str = "D") -> tuple[dict[str, Any], Task]:
    nodes, weights = np.polynomial.legendre.leggauss(3)  # exact for the squares of quadratics
    rows = quadratic(dim)(mesh_of([nodes] * dim))
    moments = rows.T * mesh_of([weights / 2] * dim).prod(axis=1) @ rows
    grids = [[np.linspace(-1, 1, count)] * dim for count in GRIDS]
    task = Task(
        quadratic(dim),
        grids,
        np.eye(runs),
        np.empty((0, dim)),
        moments if criterion == "I" else None,
    )
    return {"factors": names(dim), "runs": runs, "criterion": criterion}, task


def cases(folder: Path) -> Iterator[Case]:
    for factors, runs in ((11, 12), (12, 13), (15, 16), (19, 20)):
        yield f"{factors} two-level factors, {runs} runs", *screening([2] * factors, np.eye(runs))
    yield "2 × 3⁷, 18 runs", *screening([2] + [3] * 7, np.eye(18))
    yield "5⁶, 25 runs", *screening([5] * 6, np.eye(25))
    for dim, runs in ((3, 14), (4, 20), (5, 26), (6, 34)):
        yield f"quadratic in {dim}, {runs} runs", *surface(dim, runs)
    yield "I-optimal quadratic in 5, 26 runs", *surface(5, 26, "I")

    np.savetxt(folder / "made.csv", MADE, delimiter=",", header=",".join(names(3)), comments="")
    grids = [[np.linspace(-2, 2, count)] * 3 for count in GRIDS]
    added = {
        "factors": dict.fromkeys(names(3), (-2, 2)),
        "runs": 12,
        "existing": folder / "made.csv",
    }
    yield "12 runs added to 3", added, Task(quadratic(3), grids, np.eye(15), MADE)

    centred = np.kron(np.eye(7), np.eye(3) - 1 / 3) + 1 / 21
    settings, task = screening([7], centred)
    yield "7 treatments in 7 blocks of 3", settings | {"blocks": [3] * 7}, task

    precision = np.kron(np.eye(9), np.linalg.inv(np.eye(3) + 1))
    levels = dict.fromkeys(names(3), (-1, 0, 1))
    task = Task(quadratic(3), [[np.arange(-1.0, 2)] * 3], precision, np.empty((0, 3)), plot=3)
    yield (
        "9 whole plots of 3",
        {"levels": levels, "blocks": [3] * 9, "hard_to_change": ["x0"]},
        task,
    )


def compared(name: str, settings: dict[str, Any], task: Task) -> Row:
    """The variance of our sheet over the peer's, on the seed where ours does worst."""
    ratios, seconds = [], []
    for seed in SEEDS:
        began = time.process_time()
        result = fwcli.solve({"name": "design", **settings}, seed=seed)
        seconds.append(time.process_time() - began)
        cells = result.tables["run_sheet"][names(task.given.shape[1])].to_numpy(str)
        ours = np.char.lstrip(cells, "L").astype(float)
        theirs = exchange(task, seconds[-1], np.random.default_rng(seed))
        ratios.append(math.exp(task.loss(ours) - task.loss(theirs)))
    theirs_shown = ", ".join(f"{ratio:.4f}" for ratio in ratios)
    detail = f"its efficiency against ours {theirs_shown}, in {np.median(seconds):.1f} s"
    return Row(name, "coordinate exchange", max(ratios), 1.0, 1 + TIE, "", detail=detail)


def run(out: Path) -> list[Row]:
    fwcli.solve({"name": "design", "runs": 4})  # so that no case pays for the imports
    return [compared(*case) for case in cases(out)]
