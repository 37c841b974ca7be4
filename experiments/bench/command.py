"""The command line as a whole: its start-up, the README's first run, and a large table."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import fwcli
from experiments.bench import release, shapes
from experiments.bench.harness import Row, timed
from experiments.bench.release import COMMAND, PROJECT, command_beside_release, python_seconds
from fwcli.core.arrays import Array, Values, blocks
from fwcli.runs.sheets import write_csv

ROWS = 1_000_000
# The most that a whole command may take, in the release's times.
TARGET = 0.7
# Rows of the written table that are recomputed, and how closely they must agree.
CHECKED_ROWS, AGREEMENT = 2000, 1e-7
# The most that composing by Hydra may add to a run.
COMPOSITION_SECONDS = 0.3
BUILD_WITHOUT_HYDRA = "from fwcli.runs.execute import opened\nwith opened({}): pass"


def run(folder: Path) -> Iterator[Row]:
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        yield from _whole_commands(Path(scratch))
        yield from _start_up(Path(scratch))
        yield _composition(Path(scratch))


def _whole_commands(folder: Path) -> Iterator[Row]:
    words = ["run", "problem=deconv", "algo=dffcfw"]
    yield command_beside_release(f"fwcli {' '.join(words)}", words, folder, TARGET, 3, check=_drawn)
    words, work = large_run(folder, "shrinkage"), f"the whole command, shrinkage on {ROWS:,} rows"
    smooth = [*words, "problem.prior=smooth"]
    yield command_beside_release(
        f"{work}, prior=smooth", smooth, folder, TARGET, check=posteriors_hold
    )
    yield command_beside_release(f"{work}, the default prior", words, folder, 1, check=_drawn)


def large_run(folder: Path, problem: str) -> list[str]:
    """Write a large table of rows with their own errors, and return the command that fits it."""
    data = shapes.own_errors(ROWS, np.random.default_rng(0))
    write_csv(folder / "rows.csv", {"y": data.y, "se": data.size})
    return ["run", f"problem={problem}", "problem.data=rows.csv", "problem.se_columns=[se]"]


def _least_seconds(commands: list[list[str]], folder: Path, rounds: int) -> list[float]:
    """In turns, so that a busy moment on the machine slows all alike."""
    times = [[python_seconds(PROJECT, ["-c", *c], folder) for c in commands] for _ in range(rounds)]
    return np.min(times, axis=0).tolist()


def _start_up(folder: Path) -> Iterator[Row]:
    floor, words = "import hydra, numpy", ("--help", "list")
    theirs, *ours = _least_seconds([[floor], *([COMMAND, word] for word in words)], folder, 6)
    for word, seconds in zip(words, ours, strict=True):
        yield Row(f"fwcli {word}", floor, seconds, theirs, 1.5, detail="bytecode cached")


def _composition(folder: Path) -> Row:
    commands = [[COMMAND, "run", "--cfg", "job"], [BUILD_WITHOUT_HYDRA]]
    ours, theirs = _least_seconds(commands, folder, 4)
    return Row(
        "fwcli run --cfg job",
        "the same job, built without Hydra",
        ours,
        theirs,
        1 + COMPOSITION_SECONDS / theirs,
        detail=f"composing adds {ours - theirs:.2f} s, and may add {COMPOSITION_SECONDS}",
    )


def shrunk(seed: int) -> release.Turn:
    """From arrays to a proof."""
    data = shapes.own_errors(ROWS, np.random.default_rng(seed))
    y, se = data.y, np.asarray(data.size)
    seconds, result = timed(lambda: fwcli.solve(fwcli.Shrinkage(y, se=se, prior="smooth")), 1)
    wrong = result.gap_kind != "proved" or (release.checking and _gap(y, se, result.measure) > 1e-8)
    return seconds, np.inf if wrong else result.objective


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


def _drawn(run: Path) -> bool:
    return fwcli.load(run).status == "converged" and any(run.glob("plots/*.png"))


def posteriors_hold(run: Path) -> bool:
    """The posterior means, and the mass below the upper ends that lie off any point mass."""
    result, table = fwcli.load(run), pd.read_csv(run / "posterior.csv", nrows=CHECKED_ROWS)
    y, se, mean, upper = table[["y", "se", "posterior_mean", "upper"]].to_numpy().T
    centres, scales = np.c_[result.atoms, np.zeros(len(result.atoms))].T[:2]
    shares = _densities(y, se, centres, scales) * result.weights
    shares /= shares.sum(axis=1, keepdims=True)
    trust = scales**2 / (scales**2 + se[:, None] ** 2)
    means, spreads = centres + trust * (y[:, None] - centres), np.sqrt(trust) * se[:, None]
    below = special.ndtr((upper[:, None] - means) / np.maximum(spreads, 1e-200))
    misses = np.where(np.isin(upper, centres[scales == 0]), 0, (shares * below).sum(axis=1) - 0.975)
    errors = [(shares * means).sum(axis=1) - mean, misses]
    return _drawn(run) and bool(np.abs(errors).max() <= AGREEMENT)
