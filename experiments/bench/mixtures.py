"""Deconvolution beside mixsqp and EM, and on ten times the rows."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import fwcli
from experiments.bench import gaussian_peers as peers
from experiments.bench import release, shapes
from experiments.bench.harness import Row, timed
from experiments.bench.mixture_peers import mixsqp
from experiments.bench.workloads import megabytes

GRID_EM_STEPS, MOVING_EM_STEPS = 1000, 200


@dataclass(frozen=True)
class Case:
    name: str
    y: np.ndarray
    se: np.ndarray | None = None
    gap: float = 1e-8

    def solve(self) -> fwcli.Result:
        return fwcli.solve(fwcli.Deconvolution(self.y, se=self.se), stop={"gap": self.gap})

    def judge(self, fit: peers.Fit) -> tuple[float, float]:
        return peers.judge(self.y, np.ones(1) if self.se is None else self.se, fit)

    def megabytes(self) -> float:
        return megabytes(shapes.Data("normal", self.y, self.se, self.gap))


class Ours:
    """Our fit of a case: timed from the arrays to the closing proof, then judged."""

    def __init__(self, case: Case, repeats: int = 3, judged: bool = True) -> None:
        self.case = case
        self.seconds, result = timed(case.solve, repeats)
        kind = "proved" if case.y.shape[1] <= 2 else "searched"
        self.sound = result.status == "converged" and result.gap_kind == kind
        self.objective, self.detail = result.objective, f"{result.gap_kind} gap {result.gap:.0e}"
        if judged:
            self.objective, gap = case.judge(peers.Fit(0, result.atoms, result.weights))
            self.sound &= gap <= case.gap and abs(self.objective - result.objective) < 1e-10
            self.detail += f", recomputed {max(gap, 0):.0e}"

    def beside(self, peer: str, fit: peers.Fit | None, limit: float) -> Row:
        if fit is None:
            return Row(
                self.case.name, peer, self.seconds, None, limit, "s", self.sound, self.detail
            )
        objective, gap = self.case.judge(fit)
        detail = f"{self.detail}; peer's gap {gap:.0e}, J {objective - self.objective:+.0e}"
        sound = self.sound and self.objective <= objective
        return Row(self.case.name, peer, self.seconds, fit.seconds, limit, "s", sound, detail)

    def against(self, yardstick: str, seconds: float, limit: float) -> Row:
        return Row(
            self.case.name, yardstick, self.seconds, seconds, limit, "s", self.sound, self.detail
        )


def three_atoms(n: int, per_row: bool = False) -> Case:
    draw = shapes.three_atoms_with_errors if per_row else shapes.three_atoms
    data = draw(n, np.random.default_rng(0))
    name = f"1-D, {'per-row errors, ' * per_row}n = {n:,}"
    return Case(name, data.y[:, None], None if data.size is None else data.size[:, None])


def one_dimension() -> Iterator[Row]:
    for case, repeats, limit in (
        (three_atoms(1500), 20, 1 / 30),
        (three_atoms(100_000), 1, 1 / 100),
        (three_atoms(100_000, True), 1, 1 / 30),
    ):
        ours = Ours(case, max(repeats, 3))
        yield ours.beside("mixsqp, 300 points", mixsqp("normal", case.y, case.se, repeats), limit)
        if case.se is None and repeats == 1:
            binned = mixsqp("normal", case.y, None, 3, bin_width=0.01)
            yield ours.beside("mixsqp, 300 points, rows binned at σ/100", binned, 1)
    for per_row in (False, True):
        case, larger = three_atoms(10**6, per_row), three_atoms(10**7, per_row)
        ours, memory = Ours(case), case.megabytes()
        yield Row(case.name, "500 MB", memory, 500, 1, "MB")
        yield Ours(larger, 1, judged=False).against("a tenth of the rows", ours.seconds, 12)
        yield Row(larger.name, "a tenth of the rows", larger.megabytes(), memory, 12, "MB")


def plane() -> Case:
    rng = np.random.default_rng(0)
    se = rng.uniform(0.5, 1.5, (30_000, 2))
    x = rng.choice([[0.0, 0.0], [3.0, 1.0], [-2.0, 4.0]], len(se))
    return Case("2-D, per-row errors, n = 30,000", x + se * rng.standard_normal(se.shape), se, 1e-6)


def ten_dimensions() -> Case:
    y = np.sqrt(2) * np.random.default_rng(0).standard_normal((1500, 10))
    return Case("dimension 10, n = 1,500", y, None, 1e-6)


def fitted(make: Callable[[], Case]) -> release.Turn:
    ours = Ours(make(), 1, judged=False)
    return ours.seconds, ours.objective if ours.sound else math.inf


def more_dimensions() -> Iterator[Row]:
    case = plane()
    grid = peers.grid_em(case.y, np.asarray(case.se), 100, GRID_EM_STEPS)
    yield Ours(case, 1).beside(f"100 × 100 grid, {GRID_EM_STEPS:,} EM steps", grid, 1)
    case = ten_dimensions()
    moving = peers.moving_em(case.y, MOVING_EM_STEPS)
    yield Ours(case, 1).beside(f"{MOVING_EM_STEPS} EM steps, moving atoms", moving, 1)


def many_iterations() -> release.Turn:
    seconds, result = timed(lambda: fwcli.solve("deconv", "dfw", stop={"iterations": 10_000}), 1)
    return seconds, result.objective


def late_iterations() -> Row:
    result = fwcli.solve("deconv", "dfw", stop={"iterations": 10_050})
    costs = np.diff([row["seconds"] for row in result.trace])
    early, late = np.median(costs[50:150]), np.median(costs[-100:])
    return Row("dfw, iteration 10,000", "iteration 100", float(late), float(early), 1.5)


def run(folder: Path) -> list[Row]:
    return [*one_dimension(), *more_dimensions(), late_iterations()]
