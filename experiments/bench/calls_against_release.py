"""Calls of J that `dffcfw` needs, against the release: testing its claims may cost a tenth more."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

import fwcli
from experiments.bench.black_boxes import BOXES, Counted, Spent, with_estimator
from experiments.bench.harness import Row
from experiments.bench.release import beside_release

SEEDS, RACE_BUDGET, LIMIT = range(20), 3000, 1.1


def to_convergence() -> float:
    runs = [fwcli.solve("deconv", "dffcfw", seed=seed) for seed in SEEDS]
    return float(np.mean([r.objective_calls if r.status == "converged" else np.inf for r in runs]))


def to_the_goal(index: int) -> float:
    calls = []
    for seed in SEEDS:
        counted = Counted(BOXES[index](seed), RACE_BUDGET, seed)
        with contextlib.suppress(Spent, fwcli.RunError):
            with_estimator("refined")(counted, seed)
        calls.append(len(counted.errors))
    return float(np.median(calls))


def run(folder: Path) -> Iterator[Row]:
    work = f"deconv to convergence, mean of {len(SEEDS)} seeds"
    yield replace(beside_release(work, to_convergence, limit=LIMIT, rounds=1), unit="calls")
    for index, make in enumerate(BOXES):
        work = f"{make(0).name} to its goal, median of {len(SEEDS)} seeds"
        yield replace(beside_release(work, to_the_goal, index, limit=LIMIT, rounds=1), unit="calls")
