"""D-optimal designs: small ones beside CVXPY with Clarabel on a grid, and large ones for timing."""

from __future__ import annotations

import importlib.util
import itertools
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import scipy

import fwcli
from experiments.bench.harness import Row, timed
from experiments.bench.release import Turn
from fwcli.core.arrays import Array

EFFICIENCY = 0.999999
SPEED_UP = 20
# A run takes milliseconds, so one pause of the machine must not decide its time.
REPEATS = 20
# The check climbs from so many of the best points of its grid, and as many random points.
CLIMBS = 50
MANY_FACTORS = (10, 12)
CANDIDATES = (1_000_000, 10)  # the shape of their table
# The default stop.gap, which is also how far log det M may lie below the best.
GAP = 1e-8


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


def ours(case: Case) -> tuple[Array, Array, str]:
    """From the settings to the finished design, its bound included."""
    factors = {f"x{axis + 1}": [-1, 1] for axis in range(case.factors)}
    problem = {"name": "design", "model": "polynomial", "degree": case.degree, "factors": factors}
    result = fwcli.solve(problem, stop={"gap": len(case.powers) * (1 / EFFICIENCY - 1)})
    return result.atoms, result.weights, result.gap_kind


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
    seconds, (atoms, weights, kind) = timed(lambda: ours(case), REPEATS)
    value, efficiency = judged(case, atoms, weights)
    detail = f"{kind}, log det {value:.7f}, efficiency at least {efficiency:.7f}"
    work, sound = f"D-optimal {case.title}", bool(efficiency >= EFFICIENCY and kind == "proved")
    if (side := case.peer_side) is None:
        return Row(work, "no peer", seconds, None, sound=sound, detail=detail)
    theirs = None
    if importlib.util.find_spec("cvxpy"):
        theirs, design = timed(lambda: clarabel(case, side))
        value, efficiency = judged(case, *design)
        detail += f"; on the grid {value:.7f}, at least {efficiency:.7f}"
    peer = f"CVXPY with Clarabel, {side}^{case.factors} grid"
    return Row(work, peer, seconds, theirs, 1 / SPEED_UP, sound=sound, detail=detail)


def fitted(case: Case) -> Turn:
    seconds, (atoms, weights, kind) = timed(lambda: ours(case))
    rows = case.regressors(atoms)
    return seconds, -np.linalg.slogdet(rows.T * weights @ rows)[1] if kind == "proved" else np.inf


def best_quadratic(k: int) -> float:
    """log det M of the best symmetric design on three levels, with E x² = u and E x²y² = v."""
    root = np.sqrt(4 * k**2 + 12 * k + 17)
    u = (k + 3) * (2 * k**2 + 3 * k + 7 + (k - 1) * root) / (4 * (k + 1) * (k + 2) ** 2)
    v = 4 * k**3 + 8 * k**2 + 11 * k - 5 + (2 * k**2 + k + 3) * root
    v *= (k + 3) / (8 * (k + 1) * (k + 2) ** 3)
    powers = [k, k * (k - 1) / 2, k - 1, 1]
    return float(np.log([u, v, u - v, u + (k - 1) * v - k * u**2]) @ powers)


def quadratic(factors: int, seed: int) -> Turn:
    """The answer is checked against the best log det M."""
    problem = {"name": "design", "factors": [f"x{axis + 1}" for axis in range(factors)]}
    seconds, result = timed(lambda: fwcli.solve(problem, seed=seed), 1)
    x, (left, right) = result.atoms, np.triu_indices(factors)
    rows = np.column_stack([np.ones(len(x)), x, x[:, left] * x[:, right]])
    short = best_quadratic(factors) - np.linalg.slogdet(rows.T * result.weights @ rows)[1]
    sound = result.status == "converged" and np.abs(x).max() <= 1 and short <= GAP
    return seconds, result.objective if sound else np.inf


def candidates(seed: int) -> Turn:
    """Reading the table is included. The gap is recomputed over all its rows."""
    table = np.random.default_rng(seed).normal(size=CANDIDATES)
    names = [f"x{axis + 1}" for axis in range(table.shape[1])]
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/candidates.parquet"
        pd.DataFrame(table, columns=names).to_parquet(path)
        problem = {"name": "design", "candidates": path, "regressors": names}
        seconds, result = timed(lambda: fwcli.solve(problem, seed=seed), 1)
    inverse = np.linalg.inv(result.atoms.T * result.weights @ result.atoms)
    gap = np.einsum("ij,ij->i", table @ inverse, table).max() - len(names)
    listed = np.isin(result.atoms[:, 0], table[:, 0]).all()
    sound = (result.status, result.gap_kind) == ("converged", "proved") and listed and gap <= GAP
    return seconds, result.objective if sound else np.inf


def run(folder: Path) -> list[Row]:
    return [_row(case) for case in CASES]
