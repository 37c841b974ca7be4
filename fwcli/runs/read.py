"""Run folders and sweep folders, back from disk."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fwcli.core.arrays import Array
from fwcli.core.errors import InputError, require
from fwcli.core.measure import Measure
from fwcli.core.result import Result
from fwcli.core.view import Layer, View
from fwcli.registry.yaml_files import read_yaml
from fwcli.runs import folder as names
from fwcli.runs.documents import read_json, versioned
from fwcli.runs.manifest import read_manifest, result_rows
from fwcli.runs.sheets import restored
from fwcli.runs.tables import saved_tables
from fwcli.runs.write import details

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class RunFiles:
    """A run that has ended. One that failed early has no trace and no atoms."""

    folder: Path
    summary: dict[str, Any]
    config: dict[str, Any]
    trace: pd.DataFrame | None
    atoms: pd.DataFrame | None  # the coordinates, then `weight`
    influence: pd.DataFrame | None  # the coordinates, then `influence`, `estimate` or both
    views: list[View]
    varied: dict[str, Any]  # in a sweep, this job's value of each varied key; None if it has none


@dataclass(frozen=True)
class SweepFiles:
    folder: Path
    results: pd.DataFrame  # a row per job, as in results.csv
    varied: list[str]
    jobs: list[RunFiles]  # those that have ended, the failed ones included


def is_sweep(folder: str | os.PathLike[str]) -> bool:
    return (Path(folder) / names.MANIFEST).is_file()


def read_config(folder: Path) -> dict[str, Any]:
    """The settings of a run, whether or not it has ended."""
    require(folder.is_dir(), f"There is no folder {folder}. Give a run's folder, such as v0001.")
    require(not is_sweep(folder), f"{folder} is a sweep. Give one job of it: {folder / '0'}.")
    if not (folder / names.CONFIG).is_file():
        versions = sorted(folder.glob("v[0-9]*"))
        fix = f"Did you mean {versions[-1]}?" if versions else "Give the folder that a run printed."
        raise InputError(f"{folder} holds no run: it has no {names.CONFIG}. {fix}")
    return read_yaml(folder / names.CONFIG)


def read_run(folder: str | os.PathLike[str], varied: dict[str, Any] | None = None) -> RunFiles:
    folder = Path(folder)
    config = read_config(folder)
    require(
        (folder / names.SUMMARY).is_file(),
        f"{folder} has no {names.SUMMARY}: it is still running, or it was killed. "
        "Wait, or finish it with `fwcli resume`.",
    )
    return RunFiles(
        folder,
        versioned(read_json(folder / names.SUMMARY), folder / names.SUMMARY),
        config,
        _frame(folder / names.TRACE),
        _frame(folder / names.ATOMS),
        _frame(folder / names.INFLUENCE),
        _views(folder / names.VIEWS),
        varied or {},
    )


def read_sweep(folder: str | os.PathLike[str]) -> SweepFiles:
    import pandas as pd

    folder = Path(folder)
    manifest = read_manifest(folder)
    jobs = [
        read_run(folder / subfolder, job.varied)
        for subfolder, job in zip(manifest.subfolders, manifest.jobs, strict=True)
        if (folder / subfolder / names.SUMMARY).is_file()
    ]
    return SweepFiles(folder, pd.DataFrame(result_rows(folder, manifest)), manifest.varied, jobs)


def load(folder: str | os.PathLike[str]) -> Result:
    """The result saved in a run folder, with the very numbers that the run ended on."""
    run = read_run(folder)
    summary = run.summary
    if run.atoms is None:
        cause = summary.get("error") or f"it has no {names.ATOMS}"
        raise InputError(f"{run.folder} holds no measure: {cause}")
    cells = run.atoms.to_numpy(dtype=float)
    rows: list[Any] = [] if run.trace is None else run.trace.to_dict("records")
    objective, gap = (math.nan if summary[n] is None else summary[n] for n in ("objective", "gap"))
    return Result(
        Measure.unchecked(cells[:, :-1].copy(), cells[:, -1].copy()),
        objective,
        gap,
        summary["gap_kind"],
        summary["status"],
        summary["iterations"],
        summary["objective_calls"],
        summary["seconds_solve"],
        [{name: v for name, v in row.items() if v == v or name == "gap"} for row in rows],
        details(summary),
        tuple(summary["notes"]),
        tables=saved_tables(run.folder, summary),
    )


def _frame(path: Path) -> pd.DataFrame | None:
    import pandas as pd

    if not path.is_file():
        return None
    try:
        cells = pd.read_csv(path, dtype=object)
        return pd.DataFrame(
            {restored(name): _numbers(cells[name].to_numpy()) for name in cells.columns}
        )
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read ({error}). Restore it from a copy.") from None


def _numbers(cells: Array) -> Array:
    """By Python's own parser: that of pandas 2 can be wrong in the last bit."""
    try:
        return cells.astype(np.int64)
    except ValueError:
        return cells.astype(float)


def _views(path: Path) -> list[View]:
    def layer(entry: dict[str, Any]) -> Layer:
        entry.update({n: np.array(entry[n], dtype=float) for n in "xyz" if entry[n] is not None})
        return Layer(**entry)

    entries = read_json(path) if path.is_file() else []
    return [View(**entry | {"layers": [layer(e) for e in entry["layers"]]}) for entry in entries]
