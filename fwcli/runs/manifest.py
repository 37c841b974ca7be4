"""A sweep's plan (sweep.yaml), and its table of results."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from fwcli.core.errors import InputError, require
from fwcli.registry.yaml_files import read_yaml
from fwcli.runs import folder as names
from fwcli.runs.documents import FORMAT_VERSION, read_json, versioned, write_yaml
from fwcli.runs.write import details

FINISHED = ("converged", "budget", "stalled")
_COLUMNS = ("objective", "gap", "gap_kind", "iterations", "atoms", "objective_calls")


@dataclass(frozen=True)
class PlannedJob:
    varied: dict[str, Any]
    config: dict[str, Any]
    subdir: str | None = None  # its folder within the sweep's, if that is not its number


@dataclass(frozen=True)
class Manifest:
    jobs: list[PlannedJob]
    launcher: dict[str, Any]  # `name`; any other entry is a setting of hydra.launcher
    threads: int  # for BLAS in each job: sums round differently with another number
    inputs: dict[str, str]  # the SHA-256 of each file that the settings name
    changes: dict[str, Any] = field(default_factory=dict)  # what `fwcli resume` has asked for
    hydra: dict[str, Any] = field(default_factory=dict)  # what `fwcli resume` needs of that section

    @functools.cached_property
    def varied(self) -> list[str]:
        return list(dict.fromkeys(key for job in self.jobs for key in job.varied))

    @functools.cached_property
    def subfolders(self) -> list[str]:
        return [job.subdir or str(number) for number, job in enumerate(self.jobs)]


def write_manifest(folder: Path, manifest: Manifest) -> None:
    write_yaml(folder / names.MANIFEST, {"format_version": FORMAT_VERSION} | asdict(manifest))


def read_manifest(folder: Path) -> Manifest:
    path = folder / names.MANIFEST
    require(path.is_file(), f"{folder} holds no sweep: it has no {names.MANIFEST}.")
    document = versioned(read_yaml(path), path)
    del document["format_version"]
    try:
        document["jobs"] = [PlannedJob(**job) for job in document["jobs"]]
        return Manifest(**document)
    except (KeyError, TypeError):
        raise InputError(f"{path} is damaged. Restore it from a copy.") from None


def read_summary(folder: Path) -> dict[str, Any] | None:
    """None until the run has ended for the first time."""
    path = folder / names.SUMMARY
    return versioned(read_json(path), path) if path.is_file() else None


def is_finished(summary: Mapping[str, Any] | None, limits: Mapping[str, Any]) -> bool:
    """Whether a run has ended in good order, and these limits ask no more of it."""
    if summary is None or summary["status"] not in FINISHED:
        return False
    old = summary["stop"]
    changed = {name: limit for name, limit in limits.items() if limit != old.get(name)}
    if summary["status"] == "converged":
        return "gap" not in changed or (changed["gap"] or 0) > (old.get("gap") or math.inf)
    raised = [
        name
        for name, limit in changed.items()
        if name != "gap" and old.get(name) is not None and (limit is None or limit > old[name])
    ]
    return summary["status"] == "stalled" or not raised


def amended(config: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """The settings, with each changed one in place of the old."""
    return dict(config) | {
        name: config.get(name, {}) | value if isinstance(value, dict) else value
        for name, value in changes.items()
    }


def result_rows(folder: Path, manifest: Manifest) -> list[dict[str, Any]]:
    """A row per job, from the jobs' own folders. One that has not begun is `pending`."""
    rows = []
    for number, job in enumerate(manifest.jobs):
        place = folder / manifest.subfolders[number]
        begun = (place / names.CONFIG).is_file()
        summary = read_summary(place) or {"status": "interrupted" if begun else "pending"}
        varied = {key: job.varied.get(key) for key in manifest.varied}
        row = {"job": number, **varied, "status": summary["status"]}
        row |= {name: summary.get(name) for name in _COLUMNS}
        row |= {"seconds": summary.get("seconds_solve"), "error": summary.get("error")}
        numbers = {n: v for n, v in details(summary).items() if isinstance(v, int | float)}
        rows.append(row | {name: value for name, value in numbers.items() if name not in row})
    return rows
