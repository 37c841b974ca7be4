"""Assignments into the settings of one job, or of each job of a sweep."""

from __future__ import annotations

import copy
import itertools
import json
import logging
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fwcli.cli.keys import FOLDER_KEYS, Key, setting
from fwcli.cli.overrides import UNSET, Assignment, is_group
from fwcli.cli.values import MOST_JOBS
from fwcli.core.errors import require
from fwcli.registry.catalogue import DEFAULTS, GROUPS, Option, option
from fwcli.registry.schema import is_schedule
from fwcli.runs.manifest import PlannedJob

logger = logging.getLogger("fwcli")


def single(assignments: Sequence[Assignment], base: Mapping[str, Any] = {}) -> dict[str, Any]:
    """The settings given, over those of `base`. Defaults are left to the registry."""
    config = copy.deepcopy(dict(base))
    for entry in assignments:
        if lost := _assign(config, entry.key, entry.values[0], entry.folder):
            logger.warning("Left out %s, which the chosen option does not have.", ", ".join(lost))
    return config


def planned(assignments: Sequence[Assignment]) -> list[PlannedJob]:
    """A job for each combination of the swept values, the last key varying fastest."""
    last = {entry.key: entry for entry in assignments}
    axes = [entry for entry in last.values() if len(entry.values) > 1]
    kept = [entry for entry in assignments if len(entry.values) == 1 or last[entry.key] is entry]
    count = math.prod(len(axis.values) for axis in axes)
    require(count <= MOST_JOBS, f"The sweep has {count:,} jobs. Keep it to {MOST_JOBS:,}.")
    jobs = []
    for values in itertools.product(*(axis.values for axis in axes)):
        chosen = {axis.key: value for axis, value in zip(axes, values, strict=True)}
        config: dict[str, Any] = {}
        for entry in kept:
            value = chosen[entry.key] if len(entry.values) > 1 else entry.values[0]
            _assign(config, entry.key, value, entry.folder)
        jobs.append(PlannedJob({".".join(k): _label(v) for k, v in chosen.items()}, config))
    _drop_inapplicable(jobs)
    return list({json.dumps(job.varied): job for job in jobs}.values())


def picked(config: Mapping[str, Any], group: str) -> Option:
    """The option named, or else the one that is usual for the problem."""
    name = config.get(group, {}).get("name")
    if name is None and group == "algo":
        name = picked(config, "problem").document.get("_algo_")
    return option(group, name or DEFAULTS[group])


def _assign(config: dict[str, Any], key: Key, value: Any, folder: Path) -> list[str]:
    """Set one key. Returns the keys that a change of option has cost."""
    section = key[0]
    if value is UNSET:
        parent = _parent(config, key)
        parent.pop(key[-1], None)
    elif len(key) == 1 and section in (*GROUPS, "stop", "hydra"):
        given = {"name": value} if is_group(key) and not isinstance(value, dict) else value
        given = {} if value is None else given
        require(isinstance(given, Mapping), f"{section} is {value!r}. Give a mapping of settings.")
        lost = _pick(config, section, given["name"]) if is_group(key) and "name" in given else []
        for name, item in given.items():
            _assign(config, (section, name), item, folder)
        return lost
    else:
        parent = _parent(config, key)
        kind = setting(key, [parent.get("name")])
        if key not in FOLDER_KEYS or folder != Path():  # a folder is shown as it was typed
            value = kind.anchored(value, folder)
        parent[key[-1]] = copy.deepcopy(value)
    return []


def _parent(config: dict[str, Any], key: Key) -> dict[str, Any]:
    """The mapping that holds a key. Inside a group's setting it starts as that one's default."""
    node = config
    for depth, name in enumerate(key[:-1]):
        if depth == 1 and key[0] in GROUPS:
            entry = picked(config, key[0])
            value = node.get(name, entry.defaults().get(name))
            schedule = is_schedule(entry.types.get(name))
            node[name] = {"scale": value} if schedule and isinstance(value, int | float) else value
        if not isinstance(node.get(name), dict):
            node[name] = {}
        node = node[name]
    return node


def _pick(config: dict[str, Any], group: str, name: Any) -> list[str]:
    """Choose an option. Of another's settings, those that this one also has carry over."""
    new, given = (
        option(group, DEFAULTS[group] if name is None else name),
        config.setdefault(group, {}),
    )
    if given.get("name") in (None, name):
        return []
    usual = option(group, given.pop("name")).defaults()
    saved = usual.keys() <= given.keys()  # a run's config.yaml spells out defaults too
    lost = []
    for key in [key for key in usual if key in given]:
        if key not in new.types and given[key] != usual[key]:
            lost.append(f"{group}.{key}")
        if key not in new.types or (saved and given[key] == usual[key]):
            del given[key]
    return lost


def _drop_inapplicable(jobs: Sequence[PlannedJob]) -> None:
    """Where options vary, a setting is for those that have it. One that none has stays an error."""
    for group in GROUPS:
        somewhere = {name for job in jobs for name in picked(job.config, group).types}
        for job in jobs:
            for name in somewhere - picked(job.config, group).types.keys():
                _drop(job, (group, name))
    parts = [set(picked(job.config, "algo").document["_parts_"].values()) for job in jobs]
    for group in set().union(*parts).intersection(GROUPS):
        for job, used in zip(jobs, parts, strict=True):
            if group not in used:
                _drop(job, (group,))


def _drop(job: PlannedJob, key: Key) -> None:
    (job.config if len(key) == 1 else job.config.get(key[0], {})).pop(key[-1], None)
    for name in job.varied:
        if tuple(name.split("."))[: len(key)] == key:
            job.varied[name] = None


def _label(value: Any) -> Any:
    """A swept value as one cell of results.csv."""
    if isinstance(value, Mapping):
        words = (str(_label(v)) if k == "name" else f"{k}={_nested(v)}" for k, v in value.items())
        return " ".join(words)
    return f"[{','.join(map(_nested, value))}]" if isinstance(value, list) else value


def _nested(value: Any) -> str:
    return f"{{{_label(value)}}}" if isinstance(value, Mapping) else str(_label(value))
