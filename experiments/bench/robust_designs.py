"""Sheets that are clear of interactions, and worst-case designs beside the published ones."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import fwcli
from experiments.bench.harness import Row
from fwcli.core.arrays import Array, mesh_of

SEEDS = range(10)
SCREENS = ((4, 8), (5, 16), (6, 16), (7, 16), (8, 16))  # factors and runs
# Values of each parameter at which both designs are judged.
SIDE = 301


class Published(NamedTuple):
    """An example of the R package ICAOD, with its loss written out apart from fwcli."""

    title: str
    settings: dict[str, Any]
    loss: Callable[[Array, Array, Array], Array]  # of points and weights, for rows of parameters
    size: int
    points: list[float]
    weights: list[float]


def log_det(rows: Array, weights: Array) -> Array:
    """For regressors of shape (p, scenarios, points)."""
    return np.linalg.slogdet(np.einsum("asm,m,bsm->sab", rows, weights, rows))[1]


def power_logistic(x: Array, weights: Array, values: Array) -> Array:
    a, b = values.T[:, :, None]
    base = 1 / (1 + np.exp(-b * (x - a)))
    scale = 0.2 * (1 - base) * np.sqrt(base**0.2 / (1 - base**0.2))
    return -log_det(np.array([-b * scale, (x - a) * scale]), weights)


def log_dose(x: Array, weights: Array, shift: Array) -> Array:
    """Against the local design, whose inner dose has a closed form."""

    def volume(doses: Array, shares: Array) -> Array:
        moved = doses + shift
        return log_det(np.array([moved**0, np.log(moved), 1 / moved]), shares)

    inner = (150 + shift) * shift * np.log1p(150 / shift) / 150 - shift
    return volume(inner * [0, 1, 0] + [0, 0, 150], np.full(3, 1 / 3)) - volume(x, weights)


PUBLISHED = (
    Published(
        "minimax D, power logistic",
        {
            "model": "(1/(1 + exp(-b*(x - a))))^0.2",
            "response": "binary",
            "factors": {"x": [-5, 5]},
            "ranges": {"a": [0, 3], "b": [1, 1.5]},
            "standardise": False,
        },
        power_logistic,
        2,
        [-4.5515, 0.213, 2.8075],
        [0.41, 0.3723, 0.2177],
    ),
    Published(
        "maximin D, log dose",
        {
            "model": "t0 + t1*log(x + t2)",
            "parameters": {"t0": 0, "t1": 1},
            "factors": {"x": [0, 150]},
            "ranges": {"t2": [1, 15]},
        },
        log_dose,
        3,
        [0, 4.2494, 17.0324, 149.909],
        [0.3204, 0.1207, 0.2293, 0.3296],
    ),
)


def screened(count: int, runs: int) -> Row:
    names, aliased, began = [f"x{axis}" for axis in range(count)], 0, time.process_time()
    for seed in SEEDS:
        settings = {"name": "design", "model": "linear", "factors": names, "runs": runs}
        x = fwcli.solve(settings, seed=seed).tables["run_sheet"][names].to_numpy()
        orthogonal = np.array_equal(x.T @ x, runs * np.eye(count))
        aliased += not orthogonal or np.einsum("na,nb,nc->abc", x, x, x).any()
    detail = f"{(time.process_time() - began) / len(SEEDS):.1f} s a sheet"
    work = f"aliased sheets of {count} factors in {runs} runs"
    return Row(work, "seeds tried", int(aliased), len(SEEDS), 0, "", detail=detail)


def beside(case: Published) -> Row:
    """The worst variance of our design over that of the published one."""
    began = time.process_time()
    result = fwcli.solve({"name": "design", **case.settings})
    seconds = time.process_time() - began
    values = mesh_of([np.linspace(a, b, SIDE) for a, b in case.settings["ranges"].values()])
    ours = case.loss(result.atoms[:, 0], result.weights, values).max()
    theirs = case.loss(np.array(case.points), np.array(case.weights), values).max()
    sound = result.status == "converged" and ours <= result.objective + result.gap
    detail = f"worst loss {ours:.7f} against {theirs:.7f}, in {seconds:.1f} s"
    return Row(
        case.title,
        "ICAOD",
        math.exp((ours - theirs) / case.size),
        1.0,
        1.0,
        "",
        bool(sound),
        detail,
    )


def run(out: Path) -> Iterator[Row]:
    yield from (screened(*size) for size in SCREENS)
    yield from map(beside, PUBLISHED)
