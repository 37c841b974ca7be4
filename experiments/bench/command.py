"""The command line as a whole: its start-up, and a run on a large table."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import fwcli
from experiments.bench import shapes
from experiments.bench.harness import Row, timed, unit
from fwcli.core.arrays import Array, Values, blocks
from fwcli.runs.sheets import write_csv

ROWS, SEEDS = 1_000_000, range(3)
# The most units for shrinkage from arrays to a proof, and for a command from CSV to plots.
FIT_UNITS, COMMAND_UNITS = 300, 1200
# Rows of the written table that are recomputed.
CHECKED_ROWS = 2000
# The most that composing by Hydra may add to a run.
COMPOSITION_SECONDS = 0.3
BUILD_WITHOUT_HYDRA = "from fwcli.runs.execute import opened\nwith opened({}): pass"
FWCLI = str(Path(sys.executable).with_name("fwcli"))


def run(folder: Path) -> list[Row]:
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        return [
            *_start_up(Path(scratch)),
            _composition(Path(scratch)),
            *_large_table(Path(scratch)),
        ]


def _seconds(command: list[str], folder: Path) -> float:
    # An installed package has its bytecode, so a checkout may keep some too, in the scratch folder.
    caching = {"PYTHONPYCACHEPREFIX": str(folder.absolute() / "pyc"), "PYTHONDONTWRITEBYTECODE": ""}
    options: dict[str, Any] = {"cwd": folder, "env": os.environ | caching, "capture_output": True}
    return timed(lambda: subprocess.run(command, check=True, **options), 1)[0]


def _start_up(folder: Path) -> list[Row]:
    commands = [[sys.executable, "-c", "import hydra, numpy"], [FWCLI, "--help"], [FWCLI, "list"]]
    # In turns, so that a busy moment on the machine slows all three alike.
    rounds = [[_seconds(command, folder) for command in commands] for _ in range(8)]
    floor, *ours = np.min(rounds, axis=0).tolist()
    return [
        Row(
            f"fwcli {command[1]}",
            "import hydra, numpy",
            seconds,
            floor,
            1.5,
            detail="bytecode cached",
        )
        for command, seconds in zip(commands[1:], ours, strict=True)
    ]


def _composition(folder: Path) -> Row:
    commands = [[FWCLI, "run", "--cfg", "job"], [sys.executable, "-c", BUILD_WITHOUT_HYDRA]]
    rounds = [[_seconds(command, folder) for command in commands] for _ in range(4)]
    ours, theirs = np.min(rounds, axis=0).tolist()
    return Row(
        "fwcli run --cfg job",
        "the same job, built without Hydra",
        ours,
        theirs,
        1 + COMPOSITION_SECONDS / theirs,
        detail=f"composing adds {ours - theirs:.2f} s, and may add {COMPOSITION_SECONDS}",
    )


def _large_table(folder: Path) -> list[Row]:
    """The median time over the seeds, and the worst error."""
    found = np.array([_one_table(folder, seed) for seed in SEEDS])
    seconds, errors, size = np.median(found[..., 0], axis=0), found[..., 1].max(axis=0), unit()
    written = "posteriors within {:.0e} of direct summation"
    lines = [
        ("shrinkage, from arrays to a proof", FIT_UNITS, "recomputed gap {:.0e}", 1e-8),
        ("the whole command with plots, shrinkage", COMMAND_UNITS, written, 1e-7),
        ("the whole command with plots, deconv", COMMAND_UNITS, written, 1e-7),
    ]
    return [
        Row(
            f"{work}: {ROWS:,} rows with their own errors",
            "the target",
            float(time / size),
            target,
            limit=1,
            unit="units",
            sound=bool(error <= allowed),
            detail=detail.format(error),
        )
        for (work, target, detail, allowed), time, error in zip(lines, seconds, errors, strict=True)
    ]


def _one_table(folder: Path, seed: int) -> list[tuple[float, float]]:
    data = shapes.own_errors(ROWS, np.random.default_rng(seed))
    y, se = data.y, np.asarray(data.size)
    seconds, result = timed(lambda: fwcli.solve(fwcli.Shrinkage(y, se=se)), 1)
    found = [(seconds, _gap(y, se, result.measure) if result.gap_kind == "proved" else np.inf)]
    write_csv(folder / "rows.csv", {"y": y, "se": se})
    for problem in ("shrinkage", "deconv"):
        shutil.rmtree(folder / "run", ignore_errors=True)
        words = [f"problem={problem}", "problem.data=rows.csv", "problem.se_columns=[se]"]
        seconds = _seconds([FWCLI, "run", *words, "hydra.run.dir=run"], folder)
        found.append((seconds, _table_error(folder / "run")))
    return found


def _densities(y: Values, se: Values, centres: Values, scales: Values) -> Array:
    variances = se[:, None] ** 2 + scales**2
    return np.exp(-0.5 * (y[:, None] - centres) ** 2 / variances) / np.sqrt(variances)


def _gap(y: Values, se: Values, prior: fwcli.Measure, null_rows: int = 9) -> float:
    """−min h over the atoms and a mesh."""
    mesh = np.linspace(y.min(), y.max(), 40)
    centres, scales = np.vstack([prior.atoms, np.c_[mesh, 0 * mesh + prior.atoms[:, 1].max()]]).T
    heights = np.where(scales == 0, null_rows / prior.weights[prior.atoms[:, 1] == 0], 0)
    for rows in blocks(len(y), len(centres)):
        table = _densities(y[rows], se[rows], centres, scales)
        heights += 1 / (table[:, : len(prior)] @ prior.weights) @ table
    return float(heights.max() / (len(y) + null_rows) - 1)


def _table_error(run: Path) -> float:
    """In the posterior means, and in the mass below the upper ends that lie off any point mass."""
    result, table = fwcli.load(run), pd.read_csv(run / "posterior.csv", nrows=CHECKED_ROWS)
    if result.status != "converged" or not (run / "plots/fit.png").exists():
        return np.inf
    y, se, mean, upper = table[["y", "se", "posterior_mean", "upper"]].to_numpy().T
    centres, scales = np.c_[result.atoms, np.zeros(len(result.atoms))].T[:2]
    shares = _densities(y, se, centres, scales) * result.weights
    shares /= shares.sum(axis=1, keepdims=True)
    trust = scales**2 / (scales**2 + se[:, None] ** 2)
    means, spreads = centres + trust * (y[:, None] - centres), np.sqrt(trust) * se[:, None]
    below = special.ndtr((upper[:, None] - means) / np.maximum(spreads, 1e-200))
    misses = np.where(np.isin(upper, centres[scales == 0]), 0, (shares * below).sum(axis=1) - 0.975)
    return float(max(np.abs((shares * means).sum(axis=1) - mean).max(), np.abs(misses).max()))
