"""A regression with five shared parameters on many groups, against one fit at their values."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import fwcli
from experiments.bench.harness import Row, timed

GROUPS, ROWS_PER_GROUP = 10_000, 4
SLOPES = np.array([0.5, -0.3, 0.2, 0.1, -0.4])
# The estimates must be within so many standard errors of the truth.
PLAUSIBLE = 4


def study(family: str, groups: int, seed: int) -> tuple[fwcli.Mixture, np.ndarray]:
    """Intercepts in two overlapping clusters, with covariates of the group and of the row."""
    rng, labels = np.random.default_rng(seed), np.repeat(np.arange(groups), ROWS_PER_GROUP)
    x = rng.standard_normal((len(SLOPES), len(labels)))
    x[0], x[1] = x[0] > 0, rng.standard_normal(groups)[labels]
    intercepts = np.where(rng.random(groups) < 0.3, 1.0, -1.0) + 0.4 * rng.standard_normal(groups)
    truth = SLOPES[:-1] if family == "normal" else SLOPES
    line = intercepts[labels] + truth @ x[: len(truth)]
    shared = {f"b{k}": [-3.0, 3.0] for k in range(len(truth))}
    define = {"line": " + ".join(["a", *(f"b{k}*x{k}" for k in range(len(truth)))])}
    if family == "normal":
        y, model = line + rng.standard_normal(len(line)), "y ~ normal(line, sd)"
        shared["sd"], truth = [0.1, 10.0], np.append(truth, 1.0)
    else:
        y, model = rng.poisson(np.exp(line)), "y ~ poisson(exp(line))"
    data = {"y": y} | {f"x{k}": column for k, column in enumerate(x)}
    settings: dict[str, Any] = {
        "model": model,
        "shared": shared,
        "define": define,
        "groups": labels,
    }
    return fwcli.Mixture(data, {"a": [-6, 6]}, **settings), truth


def measured(family: str, seed: int, groups: int = GROUPS) -> Row:
    problem, truth = study(family, groups, seed)
    ours, result = timed(lambda: fwcli.solve(problem), 1)
    theirs, one = timed(lambda: fwcli.solve(problem.at(result.details["shared"])), 2)
    table = result.tables["parameters"]
    misses = np.abs(table["estimate"] - truth) / table["standard_error"]
    same = result.objective <= one.objective + result.gap
    return Row(
        f"{family} regression, 5 shared parameters, {groups:,} groups, with errors and intervals",
        "one fit at the final values",
        ours,
        theirs,
        limit=15,
        sound=bool(result.status == "converged" and same and (misses < PLAUSIBLE).all()),
        detail=f"{result.gap_kind} gap {result.gap:.1e}; at most {misses.max():.1f} errors off",
    )


def run(folder: Path) -> Iterator[Row]:
    for seed, family in enumerate(("normal", "poisson")):
        yield measured(family, seed)
