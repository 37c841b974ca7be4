"""Which runs belong on one curve, and what that curve is called."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

from fwcli.runs.read import RunFiles

Groups: TypeAlias = dict[str, list[RunFiles]]

# Settings that leave the numbers as they are, or that a band is taken over.
IGNORED = ("seed", "plots", "diagnostics")


def by_varied(jobs: Sequence[RunFiles]) -> Groups:
    """The jobs of a sweep, together where only the seed differs."""
    groups: Groups = {}
    for job in jobs:
        label = _label({key: value for key, value in job.varied.items() if key != "seed"})
        groups.setdefault(label or f"algo={job.summary['algo']}", []).append(job)
    return groups


def by_settings(runs: Sequence[RunFiles]) -> Groups:
    """Any runs, named by as few settings as tell them apart; failing that, by their folders."""
    settings = [dict(_flat(run.config)) for run in runs]
    candidates = dict.fromkeys(key for entry in settings for key in entry if key not in IGNORED)
    keys: list[str] = []
    for key in sorted(candidates, key=lambda key: "." in key):
        if _distinct(settings, [*keys, key]) > _distinct(settings, keys):
            keys.append(key)
    groups: Groups = {}
    for run, entry in zip(runs, settings, strict=True):
        label = _label({key: entry[key] for key in keys if key in entry})
        groups.setdefault(label if keys else short_path(run), []).append(run)
    return groups


def short_path(run: RunFiles) -> str:
    return "/".join(run.folder.absolute().parts[-3 if run.varied else -2 :])


def instance(run: RunFiles) -> str:
    """Equal for runs that minimise the same J. Data may be simulated, so the seed counts."""
    settings = dict(run.config.get("problem", {}))
    digests = run.summary["inputs"]
    settings = {key: digests.get(str(value), value) for key, value in settings.items()}
    return json.dumps([settings, sorted(digests.values()), run.summary["seed"]], sort_keys=True)


def _flat(config: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for group, entry in config.items():
        if isinstance(entry, Mapping):
            yield from ((group if k == "name" else f"{group}.{k}", v) for k, v in entry.items())
        else:
            yield group, entry


def _distinct(settings: Sequence[Mapping[str, Any]], keys: Sequence[str]) -> int:
    return len({repr([entry.get(key) for key in keys]) for entry in settings})


def _label(settings: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}={value}" for key, value in settings.items())
