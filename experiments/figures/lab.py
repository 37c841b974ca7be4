"""How a figure gets its runs: from presets, by the command that users type."""

from __future__ import annotations

import io
import shlex
from collections import Counter
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fwcli.cli.main import main
from fwcli.cli.terminal import EXIT_STATUS
from fwcli.core.arrays import Array
from fwcli.core.errors import RunError
from fwcli.runs.read import RunFiles, SweepFiles, is_sweep, read_sweep


@dataclass
class Lab:
    folder: Path  # this figure's sweeps go here
    quick: bool = False
    overrides: Sequence[str] = ()  # the user's, for every sweep
    _uses: Counter[str] = field(default_factory=Counter)

    def sweep(self, preset: str, *overrides: str, quick: Sequence[str] = ()) -> SweepFiles:
        """Run `fwcli run -m experiment=PRESET`, scaled down by `quick` in the quick set.

        A sweep that the folder already holds is resumed, so its finished jobs are kept.
        """
        self._uses[preset] += 1
        place = self.folder / (preset + f"-{self._uses[preset]}" * (self._uses[preset] > 1))
        settings = [*overrides, *(quick if self.quick else ()), *self.overrides]
        words = ["run", "-m", f"experiment={preset}", *settings]
        print(f"  fwcli {shlex.join(words)}", flush=True)
        words += ["plots=false", f"hydra.sweep.dir={place}"]
        if is_sweep(place):
            words = ["resume", str(place)]
        with redirect_stdout(io.StringIO()) as said, redirect_stderr(said):
            status = main(words)
        if status == EXIT_STATUS["interrupted"]:
            raise KeyboardInterrupt
        if status:
            last = said.getvalue().strip().splitlines()[-8:]
            raise RunError("\n".join([f"experiment={preset} failed:", *last]))
        return read_sweep(place)


def split(jobs: Sequence[RunFiles], key: str) -> dict[Any, list[RunFiles]]:
    """The jobs by their value of one varied key."""
    groups: dict[Any, list[RunFiles]] = {}
    for job in jobs:
        groups.setdefault(job.varied[key], []).append(job)
    return groups


def traced(jobs: Sequence[RunFiles], column: str) -> Array:
    """A column of trace.csv, a row for each job. One that stopped early keeps its last value."""
    rows = [job.trace[column].to_numpy(float) for job in jobs if job.trace is not None]
    length = max(map(len, rows))
    return np.array([np.pad(row, (0, length - len(row)), mode="edge") for row in rows])


def slope(x: Array, y: Array) -> float:
    """The power of x that fits y best, on logarithmic axes."""
    return float(np.polyfit(np.log(x), np.log(y), 1)[0])
