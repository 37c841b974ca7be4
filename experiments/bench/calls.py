"""Calls of J that `dffcfw` needs: against its targets, the paper's estimator, CMA-ES and COBYQA."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import fwcli
from experiments.bench import gaussian_peers
from experiments.bench.black_boxes import BOXES, METHODS, BlackBox, Counted, Spent, hidden_atoms
from experiments.bench.harness import Row
from fwcli.core.arrays import Array
from fwcli.report.style import COLOURS, GREY, canvas, panels, picture
from fwcli.runs.execute import opened

TARGET_SEEDS, RACE_SEEDS = range(10), range(3)
RACE_BUDGET = 6000
FLOOR = 1e-12  # errors below this are rounding, in J or in its known minimum


def _data(problem: dict[str, Any], seed: int) -> Array:
    with opened({"problem": problem, "seed": seed}) as (job, _):
        columns = job.problem.tables(job.problem.start(np.random.default_rng(0)))["data"]
    return np.column_stack([cells for name, cells in columns.items() if name.startswith("y")])


def _calls_to(errors: Array, goal: float) -> float:
    return float(np.argmax(errors <= goal) + 1) if errors.min() <= goal else math.inf


def default_deconvolution() -> Row:
    calls, gaps = [], []
    for seed in TARGET_SEEDS:
        result = fwcli.solve("deconv", "dffcfw", seed=seed)
        fit = gaussian_peers.Fit(0, result.atoms, result.weights)
        gaps.append(gaussian_peers.judge(_data({"name": "deconv"}, seed), np.ones(1), fit)[1])
        calls.append(result.objective_calls if gaps[-1] <= 1e-6 else math.inf)
    detail = f"whole runs, at most {max(calls):,} calls; worst recomputed gap {max(gaps):.0e}"
    work = "deconv to a true gap of 1e-6, median of 10 seeds"
    return Row(work, "15,000 calls", float(np.median(calls)), 15_000, 1, "calls", detail=detail)


def hidden_measure() -> Row:
    calls = []
    for seed in TARGET_SEEDS:
        counted = Counted(hidden_atoms(seed), 20_000, seed)
        fwcli.minimize(counted, counted.box.bounds, stop={"objective_calls": 20_000}, seed=seed)
        calls.append(_calls_to(counted.curve(), 1e-6))
    detail = f"counted inside the function; median {np.median(calls):,.0f}"
    work = "MMD in 2-D to J ≤ 1e-6, worst of 10 seeds"
    return Row(work, "20,000 calls", max(calls), 20_000, 1, "calls", detail=detail)


def ten_dimensions() -> Row:
    problem = {"name": "deconv", "truth": "gaussian", "dim": 10, "n": 200}
    y = _data(problem, 0)

    def judged(result: fwcli.Result) -> float:
        squares = np.square(y[:, None] - result.atoms).sum(axis=2)
        return float(-np.log(np.exp(-squares / 2) @ result.weights / (2 * np.pi) ** 5).mean())

    best = judged(fwcli.solve(problem, stop={"gap": 1e-6}))
    start = judged(fwcli.solve(problem, "dffcfw", stop={"objective_calls": 1}))
    for budget in (100_000, 300_000, 1_000_000):  # a run's path does not depend on its budget
        result = fwcli.solve(problem, "dffcfw", stop={"objective_calls": budget})
        if (closed := (start - judged(result)) / (start - best)) >= 0.95:
            break
    detail = f"closed {closed:.1%} of the way from {start:.3f} to {best:.3f}"
    work = "dimension 10, 95% of the way to the optimum"
    calls = result.objective_calls
    return Row(work, "1,000,000 calls", calls, 1_000_000, 1, "calls", closed >= 0.95, detail)


def _curves(boxes: list[BlackBox]) -> dict[str, Array]:
    """For each method that is installed, the error after each call, a row per seed."""
    curves = {}
    for name, method in METHODS.items():
        if method is not None:
            runs = [Counted(box, RACE_BUDGET, seed) for seed, box in enumerate(boxes)]
            for seed, counted in enumerate(runs):
                with contextlib.suppress(Spent):
                    method(counted, seed)
            curves[name] = np.maximum([counted.curve() for counted in runs], FLOOR)
    return curves


def _duels(box: BlackBox, curves: dict[str, Array]) -> Iterator[Row]:
    calls = {
        n: float(np.median([_calls_to(row, box.goal) for row in c])) for n, c in curves.items()
    }
    final = {name: float(np.median(curve[:, -1])) for name, curve in curves.items()}
    reached = {
        name: f"{count:,.0f} calls" if count < math.inf else "never"
        for name, count in calls.items()
    }
    for peer in list(METHODS)[1:]:
        work = f"{box.name}, to an error of {box.goal:.0e}"
        if peer not in curves:
            yield Row(box.name, peer, final["refined"], None, unit="")
            continue
        won = (calls["refined"], final["refined"]) < (calls[peer], final[peer])
        verdict = "win" if won else "loss"
        if max(calls["refined"], calls[peer]) < math.inf:
            yield Row(work, peer, calls["refined"], calls[peer], unit="calls", detail=verdict)
        else:
            detail = f"{verdict}; {box.goal:.0e} reached: {reached['refined']}, {reached[peer]}"
            work = f"{box.name}, error after {RACE_BUDGET:,} calls"
            yield Row(work, peer, final["refined"], final[peer], unit="", detail=detail)


def races(folder: Path) -> list[Row]:
    rows: list[Row] = []
    calls = np.arange(1, RACE_BUDGET + 1)
    with canvas() as figure:
        *grid, spare = panels(figure, 3, 2, scale=0.85)
        for axes, make in zip(grid, BOXES, strict=True):
            boxes = [make(seed) for seed in RACE_SEEDS]
            curves = _curves(boxes)
            rows += _duels(boxes[0], curves)
            for (name, curve), colour in zip(curves.items(), COLOURS, strict=False):
                axes.fill_between(calls, curve.min(0), curve.max(0), color=colour, alpha=0.12, lw=0)
                axes.loglog(calls, np.median(curve, axis=0), color=colour, label=name)
            axes.axhline(boxes[0].goal, color=GREY, ls=":", lw=1, label="goal")
            axes.set(title=boxes[0].name, xlabel="calls of $J$", ylabel="$J - J^*$")
            axes.set_xlim(30, RACE_BUDGET)
        title = f"Median and range of {len(RACE_SEEDS)} seeds.\nCMA-ES and COBYQA are told\n"
        title += "the optimum's number of atoms."
        spare.legend(*grid[0].get_legend_handles_labels(), loc="center", title=title)
        spare.axis("off")
        (folder / "calls.png").write_bytes(picture(figure, "png", 110))
    return rows


def run(folder: Path) -> list[Row]:
    return [default_deconvolution(), hidden_measure(), ten_dimensions(), *races(folder)]
