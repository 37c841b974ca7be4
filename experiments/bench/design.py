"""D-optimal polynomial designs: fwcli with no grid, beside CVXPY with Clarabel on one."""

from __future__ import annotations

import importlib.util
import itertools
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy

import fwcli
from experiments.bench.harness import Row, timed
from fwcli.core.arrays import Array

EFFICIENCY = 0.999999
SPEED_UP = 20
# A run takes milliseconds, so one pause of the machine must not decide its time.
REPEATS = 20
# The check climbs from so many of the best points of its grid, and as many random points.
CLIMBS = 50


@dataclass(frozen=True)
class Case:
    title: str
    factors: int
    degree: int
    peer_side: int | None  # grid points per axis; None if the grid would be too large to solve
    check_side: int

    @property
    def powers(self) -> Array:
        every = itertools.product(range(self.degree + 1), repeat=self.factors)
        return np.array([powers for powers in every if sum(powers) <= self.degree])

    def regressors(self, points: Array) -> Array:
        return np.column_stack([(points**powers).prod(axis=1) for powers in self.powers])

    def grid(self, side: int) -> Array:
        return np.array(list(itertools.product(np.linspace(-1, 1, side), repeat=self.factors)))


CASES = (
    Case("full cubic in 2 factors", 2, 3, 51, 201),
    Case("full quadratic in 3 factors", 3, 2, 11, 41),
    Case("full quadratic in 5 factors", 5, 2, None, 9),
)


def ours(case: Case) -> tuple[Array, Array]:
    """From the settings to the finished design, its bound included."""
    factors = {f"x{axis + 1}": [-1, 1] for axis in range(case.factors)}
    problem = {"name": "design", "model": "polynomial", "degree": case.degree, "factors": factors}
    result = fwcli.solve(problem, stop={"gap": len(case.powers) * (1 / EFFICIENCY - 1)})
    return result.atoms, result.weights


def clarabel(case: Case, side: int) -> tuple[Array, Array]:
    """M is one matrix times the weights, which CVXPY solves faster than Fᵀ·diag(w)·F."""
    import cvxpy

    points = case.grid(side)
    rows, size = case.regressors(points), len(case.powers)
    weights = cvxpy.Variable(len(points), nonneg=True)
    outer = (rows[:, :, None] * rows[:, None]).reshape(len(points), -1)
    information = cvxpy.reshape(outer.T @ weights, (size, size), order="C")
    programme = cvxpy.Problem(cvxpy.Maximize(cvxpy.log_det(information)), [weights.sum() == 1])
    programme.solve(solver="CLARABEL")
    return points, np.maximum(np.asarray(weights.value), 0)


def judged(case: Case, points: Array, weights: Array) -> tuple[float, float]:
    """log det M, and Kiefer and Wolfowitz's bound on the efficiency over the whole cube."""
    rows = case.regressors(points)
    information = rows.T * (weights / weights.sum()) @ rows
    inverse = np.linalg.inv(information)

    def variance(places: Array) -> Array:
        rows = case.regressors(places)
        return (rows @ inverse * rows).sum(axis=1)

    grid = case.grid(case.check_side)
    best = grid[np.argsort(-variance(grid))[:CLIMBS]]
    random = np.random.default_rng(0).uniform(-1, 1, best.shape)
    bounds = [(-1, 1)] * case.factors
    peak = max(
        -scipy.optimize.minimize(lambda x: -variance(x[None])[0], start, bounds=bounds).fun
        for start in np.vstack([best, random])
    )
    return np.linalg.slogdet(information)[1], len(case.powers) / peak


def _row(case: Case) -> Row:
    seconds, design = timed(lambda: ours(case), REPEATS)
    value, efficiency = judged(case, *design)
    detail = f"log det {value:.7f}, efficiency at least {efficiency:.7f}"
    work, sound = f"D-optimal {case.title}", bool(efficiency >= EFFICIENCY)
    if (side := case.peer_side) is None:
        return Row(work, "no peer", seconds, None, sound=sound, detail=detail)
    theirs = None
    if importlib.util.find_spec("cvxpy"):
        theirs, design = timed(lambda: clarabel(case, side))
        value, efficiency = judged(case, *design)
        detail += f"; on the grid {value:.7f}, at least {efficiency:.7f}"
    peer = f"CVXPY with Clarabel, {side}^{case.factors} grid"
    return Row(work, peer, seconds, theirs, 1 / SPEED_UP, sound=sound, detail=detail)


def run(folder: Path) -> list[Row]:
    return [_row(case) for case in CASES]
