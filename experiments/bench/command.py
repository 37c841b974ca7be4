"""The command line as a whole: its start-up, and a run on a large table."""

from __future__ import annotations

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from experiments.bench.harness import Row, timed

ROWS = 1_000_000
FWCLI = str(Path(sys.executable).with_name("fwcli"))
# Reads the table, and writes it back with six columns of full-precision floats, as the posterior.
READ_AND_WRITE = """
import numpy as np, pandas as pd
table = pd.read_csv("rows.csv")
for column in range(6):
    table[f"column{column}"] = np.sin(table["y"] + column)
table.to_csv("written.csv", index=False)
"""


def run(folder: Path) -> list[Row]:
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        return [*_start_up(Path(scratch)), _large_table(Path(scratch))]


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


def _large_table(folder: Path) -> Row:
    rng = np.random.default_rng(0)
    y = rng.choice([-1.0, 1.0, 10.0], ROWS) + rng.standard_normal(ROWS)
    pd.DataFrame({"y": y}).to_csv(folder / "rows.csv", index=False)
    command = [FWCLI, "run", "problem.data=rows.csv", "plots=false", "hydra.run.dir=run"]
    ours, theirs = [], []
    for _ in range(2):
        shutil.rmtree(folder / "run", ignore_errors=True)
        ours.append(_seconds(command, folder))
        theirs.append(_seconds([sys.executable, "-c", READ_AND_WRITE], folder))

    atoms, weights = pd.read_csv(folder / "run/atoms.csv").to_numpy().T
    joint = weights * np.exp(-0.5 * (y[:, None] - atoms) ** 2)
    written = pd.read_csv(folder / "run/posterior.csv")["posterior_mean"].to_numpy()
    error = np.abs(written - joint @ atoms / joint.sum(axis=1)).max()
    summary = json.loads((folder / "run/summary.json").read_text())
    return Row(
        f"the whole command on {ROWS:,} rows, plots off",
        "pandas reads it and writes as much",
        min(ours),
        min(theirs),
        limit=3,
        sound=bool(summary["status"] == "converged" and error < 1e-9),
        detail=f"posterior means within {error:.0e} of direct summation",
    )
