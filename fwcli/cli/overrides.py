"""What the user has typed: overrides, study files, and folders of configs."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fwcli.cli.keys import Key, is_group, parse_key, setting
from fwcli.cli.values import choices
from fwcli.core.errors import InputError, require
from fwcli.registry.catalogue import EXPERIMENT, GROUPS, options

UNSET: Any = object()  # the value of ~key, which returns the key to its default

_STUDY_SUFFIXES = (".yaml", ".yml")


@dataclass(frozen=True)
class Override:
    key: Key
    text: Any  # as typed; in hydra.sweeper.params it may also be a list of values
    prefix: str = ""  # Hydra's +, ++ or ~. Each of fwcli's own keys may be set with or without +
    folder: Path = Path()  # where relative paths start

    @classmethod
    def parse(cls, word: str) -> Override:
        name, _, text = word.partition("=")
        prefix = name[: len(name) - len(name.lstrip("+~"))]
        return cls(parse_key(name), UNSET if "~" in prefix else text, prefix)

    @property
    def name(self) -> str:
        return ".".join(self.key)

    @property
    def word(self) -> str:
        return self.prefix + self.name + f"={self.text}" * (self.text is not UNSET)

    @property
    def is_hydras(self) -> bool:
        return self.key[0].partition("/")[0] == "hydra"


@dataclass(frozen=True)
class Request:
    overrides: list[Override] = field(default_factory=list)  # a later one wins
    studies: list[Path] = field(default_factory=list)
    sweep: bool = False
    folders: Sequence[Path] = ()  # --config-dir
    primary: str | None = None  # --config-name


def read_request(words: Sequence[str], **flags: Any) -> Request:
    """From `key=value` overrides and the paths of study files, in any order."""
    overrides = [Override.parse(word) for word in words if not _is_study(word)]
    presets = [entry for entry in overrides if entry.key == (EXPERIMENT,)]
    if len(presets) > 1 and not any(re.search(r"[~,(\[]", f"{e.prefix}{e.text}") for e in presets):
        overrides.append(Override((EXPERIMENT,), f"[{','.join(e.text for e in presets)}]"))
    return Request(overrides, [_study(Path(word)) for word in words if _is_study(word)], **flags)


def _is_study(word: str) -> bool:
    if word.lower().endswith(_STUDY_SUFFIXES) and os.path.isfile(word):
        return True
    return "=" not in word and not re.fullmatch(r"~[\w./]+(?<!\.yaml)", word)


def _study(path: Path) -> Path:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give a study file, such as {path / 'config.yaml'}.")
    if path.suffix.lower() not in _STUDY_SUFFIXES:
        fix = f"problem.data={path}" if path.exists() else "problem=deconv, with no spaces around ="
        raise InputError(f"'{path}' is neither key=value nor a .yaml study file. Try {fix}.")
    return path


@dataclass(frozen=True)
class Assignment:
    origin: Override
    values: list[Any]  # more than one only in a sweep

    @property
    def key(self) -> Key:
        return self.origin.key


def assignments(
    layers: Iterable[Sequence[Override]], chosen: Mapping[str, Any], sweep: bool
) -> list[Assignment]:
    """The overrides' values. Groups go first in each layer: an option decides what keys mean."""
    read: list[Assignment] = []
    for layer in layers:
        for entry in sorted(layer, key=lambda entry: not is_group(entry.key)):
            group = entry.key[0]
            if isinstance(entry.text, str):
                picked = [v for a in reversed(read) if a.key == (group,) for v in a.values]
                names = [v.get("name") if isinstance(v, dict) else v for v in picked]
                kind = setting(entry.key, [*names, chosen.get(group)])
                known = list(options(group)) if entry.name in (*GROUPS, EXPERIMENT) else []
                values = choices(entry.name, entry.text, kind, sweep, known)
            else:
                values = entry.text if isinstance(entry.text, list) else [entry.text]
                require(values, f"hydra.sweeper.params gives no value for {entry.name}.")
            read.append(Assignment(entry, values))
    return read
