"""mixsqp, and a judge of any mixture's fit by direct sums. Neither uses fwcli's numerics."""

from __future__ import annotations

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy import special

from experiments.bench.gaussian_peers import Fit
from experiments.bench.shapes import Data

GRID_POINTS = 300
# Likelihoods that the judge may spend on looking for a dip of h, beyond those at the atoms.
SCAN_ENTRIES = 30_000_000


def mixsqp(
    family: str, y: np.ndarray, size: np.ndarray | None, repeats: int = 1, bin_width: float = 0
) -> Fit | None:
    """The R package with its defaults, on a grid; None if it is not installed."""
    check = ["Rscript", "-e", "library(mixsqp)"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        return None
    with tempfile.TemporaryDirectory() as scratch:
        data, answer = Path(scratch, "data"), Path(scratch, "answer")
        np.append(y, np.ones(len(y)) if size is None else size).astype(float).tofile(data)
        script = Path(__file__).with_name("mixsqp.R")
        arguments = [script, data, len(y), GRID_POINTS, repeats, answer, family, bin_width]
        subprocess.run(["Rscript", *map(str, arguments)], check=True, capture_output=True)
        numbers = np.fromfile(answer)
    grid, weights = numbers[1:].reshape(2, -1)
    return Fit(numbers[0], grid[:, None], weights)


def _deviance(counts: np.ndarray, means: np.ndarray) -> np.ndarray:
    excess = (means - counts) / np.maximum(counts, 1)
    return means - counts - special.xlog1py(counts, excess)


class _Rows:
    """Likelihoods over their peaks, the logarithms of those, and each row's mode and width."""

    def __init__(self, data: Data) -> None:
        self.family, self.y = data.family, data.y.reshape(len(data.y), -1).astype(float)
        self.size = np.ones((1, 1)) if data.size is None else data.size.reshape(len(data.y), -1)
        y, size = self.y, self.size
        if self.family == "normal":
            self.modes, self.widths = y, size + 0 * y
            self.peaks = -np.log(self.widths * np.sqrt(2 * np.pi)).sum(axis=1)
        else:
            self.modes, self.widths = y / size, np.sqrt(y + 1) / size
            self.peaks = self._peak(y)
            if self.family == "binomial":
                self.peaks += self._peak(size - y) - self._peak(size)

    @staticmethod
    def _peak(counts: np.ndarray) -> np.ndarray:
        return (special.xlogy(counts, counts) - counts - special.gammaln(counts + 1))[:, 0]

    def at(self, point: np.ndarray) -> np.ndarray:
        y, size = self.y, self.size
        if self.family == "normal":
            logs = -0.5 * np.square((y - point) / size).sum(axis=1)
        else:
            logs = -_deviance(y, point * size)[:, 0]
            if self.family == "binomial":
                logs -= _deviance(size - y, (1 - point) * size)[:, 0]
        return np.exp(np.maximum(logs, -500))


def judge(data: Data, atoms: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """J, and the greatest −h at the atoms, beside them, and at the modes of some rows."""
    rows, rng = _Rows(data), np.random.default_rng(0)
    atoms, weights = atoms[weights > 0], weights[weights > 0]
    mixed = np.zeros(len(data.y))
    for atom, weight in zip(atoms, weights, strict=True):
        mixed += weight * rows.at(atom)
    count = max(SCAN_ENTRIES // (3 * data.y.size), 10) if len(mixed) > 5000 else 300
    chosen = atoms[rng.choice(len(atoms), count)]
    picks = np.append(np.argsort(mixed)[: count // 2], rng.choice(len(mixed), count // 2))
    width = np.quantile(rows.widths, 0.1, axis=0) * 10 ** rng.uniform(-2, 0.5, (count, 1))
    points = np.vstack([chosen + width * rng.normal(size=chosen.shape), rows.modes[picks]])
    points = np.clip(points, rows.modes.min(axis=0), rows.modes.max(axis=0))
    points = np.vstack([np.unique(chosen, axis=0), points])
    gap = max(float(np.mean(rows.at(point) / mixed)) for point in points) - 1
    return -float(np.mean(np.log(mixed) + rows.peaks)), gap
