"""Run folders and sweep folders, back from disk."""

from __future__ import annotations

import csv
import math
import os
import shutil
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fwcli.core.arrays import Array
from fwcli.core.errors import InputError, require
from fwcli.core.measure import Measure
from fwcli.core.problem import Columns
from fwcli.core.result import Result
from fwcli.core.view import Excerpt, Layer, View
from fwcli.registry.yaml_files import read_yaml
from fwcli.runs import folder as names
from fwcli.runs.checkpoint import Checkpoint, read_checkpoint
from fwcli.runs.contents import Contents, as_floats
from fwcli.runs.documents import read_json, replacing, versioned
from fwcli.runs.journal import logged_warnings
from fwcli.runs.manifest import read_manifest, result_rows
from fwcli.runs.tables import Tables, read_frame, read_rows, table_files
from fwcli.runs.write import details

if TYPE_CHECKING:
    import pandas as pd


class Saved(Contents):
    """What a folder holds. A run that failed early has no trace and no atoms."""

    folder: Path

    def __init__(self, folder: Path, summary: Mapping[str, Any]) -> None:
        self.folder, self.summary = folder, dict(summary)
        self._root = folder.absolute()  # the current folder may change before a part is read
        self._paths = table_files(self._root, summary)
        self.files = {name: path.name for name, path in self._paths.items()}

    @cached_property
    def config(self) -> dict[str, Any]:
        return read_config(self._root)

    @cached_property
    def atoms(self) -> Columns | None:
        return _numbers(self._root / names.ATOMS)

    @cached_property
    def trace(self) -> Columns | None:
        return _numbers(self._root / names.TRACE)

    @cached_property
    def influence(self) -> Columns | None:
        return _numbers(self._root / names.INFLUENCE)

    @cached_property
    def views(self) -> list[View]:
        return [as_floats(_view(entry)) for entry in _entries(self._root / names.VIEWS)]

    @cached_property
    def excerpts(self) -> list[Excerpt]:
        return [Excerpt(**entry) for entry in _entries(self._root / names.EXCERPTS)]

    @cached_property
    def warnings(self) -> list[str]:
        return logged_warnings(self._root / names.LOG)

    @cached_property
    def checkpoint(self) -> Checkpoint | None:
        path = self._root / names.CHECKPOINT
        return read_checkpoint(path) if path.is_file() else None

    def write_table(self, name: str, path: Path) -> None:
        """A copy of the file, in which the user's cells stay as they were typed."""
        with replacing(path) as stream, self._paths[name].open("rb") as source:
            shutil.copyfileobj(source, stream)

    def table(self, name: str) -> Columns:
        frame = read_frame(self._paths[name])
        return {column: frame[column] for column in frame.columns}

    def rows(self, name: str) -> Iterator[list[str]]:
        path = self._paths[name]
        return read_rows(path) if path.suffix == ".csv" else super().rows(name)


@dataclass(frozen=True)
class RunFiles:
    """A run as data frames, for comparing it with others."""

    folder: Path
    summary: dict[str, Any]
    config: dict[str, Any]
    trace: pd.DataFrame | None
    atoms: pd.DataFrame | None  # the coordinates, then `weight`
    influence: pd.DataFrame | None  # the coordinates, then `influence`, `estimate` or both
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


def read_contents(folder: str | os.PathLike[str]) -> Saved:
    """Of a run that has ended."""
    folder = Path(folder)
    config = read_config(folder)
    require(
        (folder / names.SUMMARY).is_file(),
        f"{folder} has no {names.SUMMARY}: it is still running, or it was killed. "
        "Wait, or finish it with `fwcli resume`.",
    )
    saved = Saved(folder, versioned(read_json(folder / names.SUMMARY), folder / names.SUMMARY))
    saved.config = config
    return saved


def read_run(folder: str | os.PathLike[str], varied: dict[str, Any] | None = None) -> RunFiles:
    import pandas as pd

    run = read_contents(folder)
    trace, atoms, influence = (
        None if columns is None else pd.DataFrame(dict(columns))
        for columns in (run.trace, run.atoms, run.influence)
    )
    return RunFiles(run.folder, run.summary, run.config, trace, atoms, influence, varied or {})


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


def saved_result(run: Saved) -> Result:
    """With the very numbers that the run ended on."""
    summary = run.summary
    if run.atoms is None:
        cause = summary.get("error") or f"it has no {names.ATOMS}"
        raise InputError(f"{run.folder} holds no measure: {cause}")
    cells = np.column_stack(list(run.atoms.values())).astype(float)
    trace = {name: column.tolist() for name, column in (run.trace or {}).items()}
    rows = [zip(trace, row, strict=True) for row in zip(*trace.values(), strict=True)]
    objective, gap = (math.nan if summary[n] is None else summary[n] for n in ("objective", "gap"))
    measure = Measure.unchecked(cells[:, :-1].copy(), cells[:, -1].copy())
    measure._context = summary.get("fitted")
    return Result(
        measure,
        objective,
        gap,
        summary["gap_kind"],
        summary["status"],
        summary["iterations"],
        summary["objective_calls"],
        summary["seconds_solve"],
        [{name: v for name, v in row if v == v or name == "gap"} for row in rows],
        details(summary),
        tuple(summary["notes"]),
        tables=Tables(run),
    )


def _numbers(path: Path) -> dict[str, Array] | None:
    """A table of numbers, by Python's own parser: that of pandas 2 can be wrong in the last bit."""
    if not path.is_file():
        return None
    try:
        header, *rows = filter(None, read_rows(path))
        cells = np.array(rows, dtype=object).reshape(len(rows), len(header))
        return {name: _column(column) for name, column in zip(header, cells.T, strict=True)}
    except (OSError, ValueError, csv.Error) as error:
        raise InputError(f"{path} cannot be read ({error}). Restore it from a copy.") from None


def _column(cells: Array) -> Array:
    try:
        return cells.astype(np.int64)
    except (ValueError, OverflowError):
        return np.where(cells == "", "nan", cells).astype(float)


def _entries(path: Path) -> list[dict[str, Any]]:
    return read_json(path) if path.is_file() else []


def _view(entry: dict[str, Any]) -> View:
    layers = [Layer(**layer) for layer in entry["layers"]]
    entry.update(layers=layers, panels=list(map(_view, entry.get("panels", ()))))
    return View(**entry)
