"""A command's arguments as layers of assignments: a preset, then study files, then overrides."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fwcli.cli.keys import Key, setting
from fwcli.cli.values import choices
from fwcli.core.errors import InputError, require
from fwcli.registry.catalogue import EXPERIMENT, GROUPS, option, options
from fwcli.runs.documents import read_yaml

UNSET: Any = object()  # the value of ~key, which returns the key to its default

_PARAMS = ("hydra", "sweeper", "params")
_MODE = ("hydra", "mode")


@dataclass(frozen=True)
class Assignment:
    key: Key
    values: list[Any]  # more than one only in a sweep
    folder: Path  # where relative paths start


@dataclass(frozen=True)
class Request:
    assignments: list[Assignment]  # a later one overrides an earlier one
    sweep: bool


def read_request(arguments: Sequence[str], sweep: bool = False) -> Request:
    """From `key=value` overrides and the paths of study files, in any order."""
    paths = [Path(word) for word in arguments if _is_study(word)]
    typed = [_override(word) for word in arguments if not _is_study(word)]
    presets = [option(EXPERIMENT, text).path for key, text in typed if key == (EXPERIMENT,)]
    studies = [(path.parent, _read_study(path)) for path in (*presets, *paths)]
    sweep = sweep or any(key == _MODE and str(text).upper() == "MULTIRUN" for key, text in typed)
    assignments: list[Assignment] = []
    for folder, study in studies:
        given = dict(_flattened(study))
        params = given.pop(_PARAMS, None) or {}
        require(isinstance(params, Mapping), "hydra.sweeper.params must map keys to their values.")
        sweep = sweep or bool(params) or str(given.get(_MODE)).upper() == "MULTIRUN"
        assignments += [Assignment(key, [value], folder) for key, value in given.items()]
        _extend(assignments, [(_key(k), v) for k, v in params.items()], folder, sweep=True)
    _extend(assignments, [pair for pair in typed if pair[0] != (EXPERIMENT,)], Path(), sweep)
    return Request([entry for entry in assignments if entry.key != _MODE], sweep)


def _is_study(word: str) -> bool:
    if word.endswith((".yaml", ".yml")) and os.path.isfile(word):
        return True
    return "=" not in word and not re.fullmatch(r"~[\w.]+", word)


def _read_study(path: Path) -> dict[str, Any]:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give a study file, such as {path / 'config.yaml'}.")
    if path.suffix not in (".yaml", ".yml"):
        fix = f"problem.data={path}" if path.exists() else "problem=deconv, with no spaces around ="
        raise InputError(f"'{path}' is neither key=value nor a .yaml study file. Try {fix}.")
    return read_yaml(path)


def _override(word: str) -> tuple[Key, Any]:
    name, _, text = word.partition("=")
    return _key(name), UNSET if name.startswith("~") else text


def _key(name: str) -> Key:
    """Hydra's + and ++ change nothing here, since every known key may be set."""
    name = name.lstrip("+~")
    key = (*name.split("/"), "name") if name.startswith("hydra/") else tuple(name.split("."))
    require(all(key), f"'{name}' is not a key. Write key=value, as in stop.gap=1e-9.")
    return key[:1] if key[0] in GROUPS and key[1:] == ("name",) else key


def _flattened(study: Mapping[str, Any]) -> Iterable[tuple[Key, Any]]:
    """Hydra's section key by key, and each other section whole."""
    for name, value in study.items():
        if name == "hydra" and isinstance(value, Mapping):
            for part, inner in value.items():
                if isinstance(inner, Mapping):
                    yield from ((("hydra", part, k), v) for k, v in inner.items())
                else:
                    yield ("hydra", part, *(["name"] if part == "launcher" else [])), inner
        elif name != "_summary_":
            yield _key(name), value


def _extend(
    assignments: list[Assignment], pairs: Sequence[tuple[Key, Any]], folder: Path, sweep: bool
) -> None:
    """Add one layer. Groups go first, since an option decides what its keys mean."""
    for key, given in sorted(pairs, key=lambda pair: not is_group(pair[0])):
        if isinstance(given, str):
            picked = [v for a in reversed(assignments) if a.key == key[:1] for v in a.values]
            kind = setting(key, [v.get("name") if isinstance(v, dict) else v for v in picked])
            names = list(options(key[0])) if is_group(key) else []
            values = choices(".".join(key), given, kind, sweep and key[0] != "hydra", names)
        else:
            values = given if isinstance(given, list) else [given]
            require(values, f"hydra.sweeper.params gives no value for {'.'.join(key)}.")
        assignments.append(Assignment(key, values, folder))


def is_group(key: Key) -> bool:
    return len(key) == 1 and key[0] in GROUPS
