"""Calls of J that `dffcfw` needs: against its targets, the paper's estimator and its peers."""

from __future__ import annotations

import contextlib
import importlib
import itertools
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import fwcli
from experiments.bench import gaussian_peers
from experiments.bench.black_boxes import (
    BOXES,
    METHODS,
    NOISY_METHODS,
    BlackBox,
    Counted,
    Method,
    Spent,
    approximation,
    hidden_atoms,
    with_estimator,
)
from experiments.bench.harness import Row
from fwcli.core.arrays import Array
from fwcli.report.style import COLOURS, GREY, canvas, panels, picture
from fwcli.runs.execute import opened

TARGET_SEEDS, RACE_SEEDS = range(10), range(5)
RACE_BUDGET = 3000
# `refined` may need this many times the best peer's calls.
HANDICAP = 1.3
# Budgets for the ambulance example, and the mean minutes that each should reach.
DISPATCH_TARGETS = {4000: 3.14, 40_000: 3.12}


def _data(problem: dict[str, Any], seed: int) -> Array:
    with opened({"problem": problem, "seed": seed}) as (job, _):
        columns = job.problem.tables(job.problem.start(np.random.default_rng(0)))["data"]
    return np.column_stack([cells for name, cells in columns.items() if name.startswith("y")])


def _raced(method: Method, box: BlackBox, seed: int, budget: int) -> Array:
    """The error after each call, until it reaches the goal."""
    counted = Counted(box, budget, seed)
    with contextlib.suppress(Spent, fwcli.RunError):
        method(counted, seed)
    return np.array(counted.errors)


def _calls_to(errors: Array, goal: float) -> float:
    return len(errors) if errors[-1] <= goal else math.inf


def default_deconvolution() -> Iterator[Row]:
    early, calls, gaps = [], [], []
    for seed in TARGET_SEEDS:
        y = _data({"name": "deconv"}, seed)
        cut, whole = (
            fwcli.solve("deconv", "dffcfw", seed=seed, stop={"objective_calls": budget})
            for budget in (1000, 200_000)
        )
        cut_gap, gap = (
            gaussian_peers.judge(y, np.ones(1), gaussian_peers.Fit(0, r.atoms, r.weights))[1]
            for r in (cut, whole)
        )
        early.append(cut_gap)
        gaps.append(gap)
        calls.append(whole.objective_calls if whole.status == "converged" else math.inf)
    work = "deconv, true gap after 1,000 calls, median of 10 seeds"
    detail = f"{np.count_nonzero(np.less_equal(early, 1e-6))} of 10 within 1e-6"
    yield Row(work, "1e-6", float(np.median(early)), 1e-6, 1, "", detail=detail)
    work = "deconv, confirmed as converged, median of 10 seeds"
    detail = f"at most {max(calls):,} calls; worst recomputed gap {max(gaps):.0e}"
    yield Row(
        work, "4,000 calls", float(np.median(calls)), 4000, 1, "calls", max(gaps) <= 1e-6, detail
    )


def hidden_measure() -> Row:
    refined = with_estimator("refined")
    calls = [_calls_to(_raced(refined, hidden_atoms(s), s, 20_000), 1e-6) for s in TARGET_SEEDS]
    detail = f"counted inside the function; median {np.median(calls):,.0f}"
    work = "MMD in 2-D to J ≤ 1e-6, worst of 10 seeds"
    return Row(work, "20,000 calls", max(calls), 20_000, 1, "calls", detail=detail)


def _simulation() -> Callable[[Array, Array, int], float]:
    """The example's, value for value. Each seed's queue, which is most of the work, is kept."""
    example: Any = importlib.import_module("examples.dispatch")
    queue, kept = example.free_ambulances, {}

    def remembered(rng: np.random.Generator) -> Array:
        if (key := rng.bit_generator.state["state"]["state"]) not in kept:
            kept[key] = queue(rng).astype(np.int8), rng.bit_generator.state
        free, rng.bit_generator.state = kept[key]
        return free

    example.free_ambulances = remembered
    return example.response_time


def dispatch() -> Iterator[Row]:
    simulate = _simulation()
    bounds = np.array([[0.0, 10], [0, 10]])

    def judged(atoms: Array, weights: Array) -> float:
        return float(np.mean([simulate(atoms, weights, seed) for seed in range(2000)]))

    medians = []
    for budget, target in DISPATCH_TARGETS.items():
        stop = {"objective_calls": budget}
        runs = [fwcli.minimize(simulate, bounds, stop=stop, seed=seed) for seed in RACE_SEEDS]
        minutes = [judged(run.atoms, run.weights) for run in runs]
        medians.append(float(np.median(minutes)))
        work = f"ambulances after {budget:,} calls, median of 5 runs"
        detail = f"on 2,000 fresh seeds, {min(minutes):.3f} to {max(minutes):.3f}"
        yield Row(work, f"{target} minutes", medians[-1], target, 1, "minutes", detail=detail)
    budget = min(DISPATCH_TARGETS)
    walks = (approximation(simulate, bounds, 14, 2, seed) for seed in RACE_SEEDS)
    theirs = np.median([judged(*next(itertools.islice(w, budget // 2 - 1, None))) for w in walks])
    work, peer = f"ambulances after {budget:,} calls", "stochastic approximation, 14 atoms"
    detail = f"{medians[0]:.3f} against {theirs:.3f}"
    yield Row(work, peer, medians[0], float(theirs), unit="minutes", detail=detail)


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


def _duels(box: BlackBox, runs: dict[str, list[Array]]) -> Iterator[Row]:
    """Against each other method that is installed. Only the best peer sets a target."""
    calls = {n: float(np.median([_calls_to(r, box.goal) for r in rs])) for n, rs in runs.items()}
    best = min(calls.keys() - {"refined", "paper"}, key=lambda name: (calls[name], name))
    work = f"{box.name}, to an error of {box.goal:.0e}"
    for peer in list(NOISY_METHODS if box.noise else METHODS)[1:]:
        if peer not in runs:
            yield Row(work, peer, calls["refined"], None, unit="calls")
        elif calls[peer] < math.inf:
            limit = HANDICAP if peer == best else None
            yield Row(work, peer, calls["refined"], calls[peer], limit, "calls")
        else:
            detail = f"not reached; error {np.median([run[-1] for run in runs[peer]]):.0e} left"
            yield Row(work, peer, calls["refined"], RACE_BUDGET, unit="calls", detail=detail)


def _median_curve(runs: list[Array], goal: float) -> Array:
    """Up to the call at which it reaches the goal."""
    padded = [np.pad(errors, (0, RACE_BUDGET - len(errors)), mode="edge") for errors in runs]
    curve = np.maximum(np.median(padded, axis=0), goal)
    return curve[: np.count_nonzero(curve > goal) + 1]


def races(folder: Path) -> list[Row]:
    rows: list[Row] = []
    with canvas() as figure:
        *grid, spare = panels(figure, 3, 2, scale=0.85)
        for axes, make in zip(grid, BOXES, strict=True):
            boxes = [make(seed) for seed in RACE_SEEDS]
            goal, runs = boxes[0].goal, {}
            methods = NOISY_METHODS if boxes[0].noise else METHODS
            for (name, method), colour in zip(methods.items(), COLOURS, strict=False):
                if method is not None:
                    runs[name] = [_raced(method, b, s, RACE_BUDGET) for s, b in enumerate(boxes)]
                    curve = _median_curve(runs[name], goal)
                    style = {"color": colour, "lw": 2.4 if name == "refined" else 1.2}
                    axes.loglog(1 + np.arange(len(curve)), curve, label=name, **style)
            rows += _duels(boxes[0], runs)
            axes.axhline(goal, color=GREY, ls=":", lw=1, label="goal")
            axes.set(title=boxes[0].name, xlabel="calls of $J$", ylabel="$J - J^*$")
            axes.set_xlim(30, RACE_BUDGET)
        title = f"Median of {len(RACE_SEEDS)} seeds. The peers are\ntold the number of atoms."
        spare.legend(*grid[-1].get_legend_handles_labels(), loc="center", title=title)
        spare.axis("off")
        (folder / "calls.png").write_bytes(picture(figure, "png", 110))
    return rows


def run(folder: Path) -> list[Row]:
    targets = [*default_deconvolution(), hidden_measure(), ten_dimensions(), *dispatch()]
    return [*targets, *races(folder)]
