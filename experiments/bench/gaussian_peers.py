"""Other ways to fit a Gaussian mixture, and a judge of any fit. Nothing here imports fwcli."""

from __future__ import annotations

import time
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Fit:
    seconds: float
    atoms: np.ndarray
    weights: np.ndarray


def _densities(y: np.ndarray, se: np.ndarray, point: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * np.square((y - point) / se).sum(axis=1))


def judge(y: np.ndarray, se: np.ndarray, fit: Fit) -> tuple[float, float]:
    """J, and the gap that a scan with ascents finds, by direct sums over all rows."""
    se = np.broadcast_to(se, y.shape)
    atoms = fit.atoms[fit.weights > 0]
    mixed = np.zeros(len(y))
    for atom, weight in zip(atoms, fit.weights[fit.weights > 0], strict=True):
        mixed += weight * _densities(y, se, atom)
    objective = np.mean(np.log(se * np.sqrt(2 * np.pi)).sum(axis=1) - np.log(mixed))

    def height(point: np.ndarray) -> float:
        return float(np.mean(_densities(y, se, point) / mixed))

    def ascend(point: np.ndarray) -> float:
        best = 0.0
        for _ in range(12):
            shares = _densities(y, se, point) / mixed / len(y)
            if shares.sum() <= best + 1e-13:
                break
            best, pull = shares.sum(), (y - point) / se**2
            bend = np.diag(shares @ se**-2.0) - (pull.T * shares) @ pull
            values, vectors = np.linalg.eigh(bend)
            move = vectors @ (shares @ pull @ vectors / (np.abs(values) + 1e-12))
            point = point + move / max(1, np.abs(move).max() / (0.3 * se.min()))
        return best

    if y.shape[1] == 1:
        scan = np.linspace(y.min(), y.max(), 120)[:, None]
        heights = np.array([0, *map(height, scan), 0])
        starts = scan[(heights[1:-1] >= heights[:-2]) & (heights[1:-1] >= heights[2:])]
    else:
        starts = y[np.argsort(mixed)[:50]]
        starts = np.vstack([starts, y[:: max(1, len(y) // 200)]])
    heaviest = atoms[np.argsort(-fit.weights[fit.weights > 0])[: 10 if y.shape[1] == 1 else 1500]]
    return float(objective), max(map(ascend, np.vstack([starts, heaviest]))) - 1


def grid_em(y: np.ndarray, se: np.ndarray, per_axis: int, steps: int) -> Fit:
    """EM on a 2-D grid. The likelihood factors by axis, so a step is two matrix products."""
    began = time.perf_counter()
    axes = np.linspace(y.min(axis=0), y.max(axis=0), per_axis).T
    first, second = (
        np.exp(-0.5 * np.square((y[:, j, None] - axes[j]) / se[:, j, None])) for j in (0, 1)
    )
    weights = np.full((per_axis, per_axis), per_axis**-2.0)
    for _ in range(steps):
        mixed = np.einsum("ij,ij->i", first @ weights, second)
        weights *= first.T @ (second / mixed[:, None]) / len(y)
        weights[weights < 1e-100] = 0  # subnormal numbers would slow the peer unfairly
    seconds = time.perf_counter() - began
    atoms = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
    return Fit(seconds, atoms, weights.ravel())


def moving_em(y: np.ndarray, steps: int) -> Fit:
    """EM for unit noise, with an atom that starts at each row and moves."""
    began = time.perf_counter()
    atoms, weights = y.copy(), np.full(len(y), 1 / len(y))
    for _ in range(steps):
        kernel = np.exp(atoms @ y.T - (atoms**2).sum(axis=1)[:, None] / 2 - (y**2).sum(axis=1) / 2)
        shares = 1 / (weights @ kernel)
        totals = kernel @ shares
        atoms = kernel @ (y * shares[:, None]) / totals[:, None]
        weights = weights * totals / len(y)
    return Fit(time.perf_counter() - began, atoms, weights)
