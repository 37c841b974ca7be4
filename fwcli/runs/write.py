"""A result, and what its problem makes of it, as the files of a run folder."""

from __future__ import annotations

import platform
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy

import fwcli
from fwcli.core.arrays import Points
from fwcli.core.domain import coordinate_columns
from fwcli.core.measure import Measure
from fwcli.core.problem import Columns
from fwcli.core.result import Result
from fwcli.core.view import View
from fwcli.runs import folder as names
from fwcli.runs import ledger
from fwcli.runs.contents import Contents
from fwcli.runs.documents import FORMAT_VERSION, WriteError, plain, sha256, write_json
from fwcli.runs.folder import Folder
from fwcli.runs.sheets import write_csv

# The entries of summary.json that every run has. Any others are the result's details.
BLANK_SUMMARY: dict[str, Any] = {
    "format_version": FORMAT_VERSION,
    "status": "failed",
    "problem": None,
    "algo": None,
    "objective": None,
    "gap": None,
    "gap_kind": None,
    "convex": None,
    "iterations": 0,
    "atoms": 0,
    "objective_calls": 0,
    "seconds_solve": 0.0,
    "seed": None,
    "error": None,
    "notes": [],
    "stop": {},
    "coordinates": [],
    "tables": [],
    "data_sha256": None,
    "inputs": {},
    "versions": {},
}


def summarise(config: Mapping[str, Any], result: Result | None, **entries: Any) -> dict[str, Any]:
    """summary.json for a run with these settings; `entries` have the last word."""
    summary = BLANK_SUMMARY | {
        "problem": config.get("problem", {}).get("name"),
        "algo": config.get("algo", {}).get("name"),
        "seed": config.get("seed"),
        "stop": config.get("stop", {}),
        "versions": {
            "fwcli": fwcli.__version__,
            "python": platform.python_version(),
            "numpy": np.__version__,
            "scipy": scipy.__version__,
        },
    }
    if result is not None:
        summary |= {
            "status": result.status,
            "objective": result.objective,
            "gap": result.gap,
            "gap_kind": result.gap_kind,
            "iterations": result.iterations,
            "atoms": len(result.measure),
            "objective_calls": result.objective_calls,
            "seconds_solve": result.seconds,
            "notes": result.notes,
        }
        summary |= details(result.details)
    return plain(summary | entries, finite=True)


def details(summary: Mapping[str, Any]) -> dict[str, Any]:
    """The entries that are a problem's or an algorithm's own."""
    return {name: value for name, value in summary.items() if name not in BLANK_SUMMARY}


def point_columns(coordinates: Sequence[str], points: Points, **values: Any) -> Columns:
    return dict(zip(coordinate_columns(coordinates), points.T, strict=True)) | values


def write_measure(path: Path, coordinates: Sequence[str], measure: Measure) -> None:
    write_csv(path, point_columns(coordinates, measure.atoms, weight=measure.weights))


def write_description(folder: Folder, run: Contents) -> list[str]:
    """Write h, and the problem's tables, excerpts and views. Returns the tables' files."""
    paths = {name: folder.table(file.removesuffix(".csv")) for name, file in run.files.items()}
    for name, path in paths.items():
        run.write_table(name, path)
    if run.influence:
        write_csv(folder / names.INFLUENCE, run.influence)
    if run.excerpts:
        write_json(folder / names.EXCERPTS, list(map(vars, run.excerpts)), indent=None)
    write_json(folder / names.VIEWS, list(map(_entry, run.views)), indent=None)
    return [path.name for path in paths.values()]


def write_summary(folder: Folder, summary: dict[str, Any]) -> dict[str, Any]:
    """It comes last, so that a finished one vouches for the rest."""
    simulated = folder.table("data")
    if not summary["data_sha256"] and simulated.name in summary["tables"]:
        summary = summary | {"data_sha256": sha256(simulated)}
    write_json(folder / names.SUMMARY, summary)
    return summary


def _entry(view: View) -> dict[str, Any]:
    inner = {"layers": list(map(vars, view.layers)), "panels": list(map(_entry, view.panels))}
    return vars(view) | inner


def clear_derived(folder: Folder, tables: Sequence[str]) -> None:
    """Remove what describes the end of a run that now goes on: its summary first."""
    made = ledger.made(folder.path)
    if made is None:
        made = [name for name in tables if ledger.folded(name) not in folder.foreign]
        made += [names.SUMMARY, names.INFLUENCE, names.VIEWS, names.REPORT, names.FAILED_MEASURE]
        made += [names.EXCERPTS]
    kept = {names.CONFIG, names.CHECKPOINT, names.TRACE, names.ATOMS, folder.table("data").name}
    try:
        ledger.remove(folder.path, {names.SUMMARY} & set(made))
        ledger.remove(folder.path, set(made) - kept)
    except OSError as error:
        raise WriteError(f"Could not remove {error.filename}: {error.strerror}.") from error
