"""What a key means: its declared type, whether it is the user's text, and the files it names."""

from __future__ import annotations

import os
import shlex
import types
import typing
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeAlias

from fwcli.core.errors import InputError
from fwcli.core.parts import Stop
from fwcli.core.settings import PATH
from fwcli.registry.catalogue import DEFAULTS, GROUPS, options
from fwcli.registry.job import General
from fwcli.registry.schema import field_types

Key: TypeAlias = tuple[str, ...]  # problem.factors.x is ("problem", "factors", "x")

FOLDER_KEYS = (("hydra", "run", "dir"), ("hydra", "sweep", "dir"))


@dataclass(frozen=True)
class Setting:
    hint: Any = Any
    metadata: Mapping[str, Any] = field(default_factory=dict)

    @property
    def alternatives(self) -> tuple[Any, ...]:
        union = typing.get_origin(self.hint) in (types.UnionType, typing.Union)
        return typing.get_args(self.hint) if union else (self.hint,)

    @property
    def takes_texts(self) -> bool:
        return list[str] in self.alternatives

    @property
    def takes_text(self) -> bool:
        """Whether it takes only the user's own words: a path, a name, a formula, a list of them."""
        kinds = set(self.alternatives) - {type(None)}
        return kinds <= {str, list[str]}

    def anchored(self, value: Any, folder: Path) -> Any:
        """The value, with the files that it names taken from this folder and made absolute."""
        if self.metadata.get("command") and isinstance(value, str):
            value = [value] if _is_file(value, folder) else _words(value)
        if self.metadata.get("nested") and isinstance(value, str | Mapping):
            inner = {"problem": {"name": value} if isinstance(value, str) else value}
            return {key[1]: kind.anchored(item, folder) for key, item, kind in entries(inner)}
        if self.metadata.get("command") and isinstance(value, list):
            return [_absolute(i, folder) if _is_file(i, folder) else i for i in value]
        if self.metadata.get("path") and isinstance(value, str):
            return _absolute(value, folder)
        if self.metadata.get("reference") and isinstance(value, str):
            file, _, function = value.rpartition(":")
            if _is_file(f"{file}.py", folder) and "." not in file and not find_spec(file):
                file += ".py"  # a module that can be found only from this folder
            return f"{_absolute(file, folder)}:{function}" if file.endswith(".py") else value
        return value

    def files(self, value: Any) -> list[str]:
        """The existing files that an anchored value names."""
        if self.metadata.get("nested") and isinstance(value, Mapping):
            return [f for _, item, kind in entries({"problem": value}) for f in kind.files(item)]
        if self.metadata.get("reference") and isinstance(value, str):
            value = value.rpartition(":")[0]
        named = (value if isinstance(value, list) else [value]) if self.names_files else []
        return [item for item in named if _is_file(item, Path()) and os.path.isabs(item)]

    @property
    def names_files(self) -> bool:
        return any(self.metadata.get(kind) for kind in ("path", "reference", "command"))


def _is_file(item: Any, folder: Path) -> bool:
    return isinstance(item, str) and os.path.isfile(os.path.join(folder, item))


def _words(command: str) -> list[str]:
    try:
        return shlex.split(command)
    except ValueError:
        raise InputError(f"The command {command} has an open quote. Give it as a list.") from None


def _absolute(path: str, folder: Path) -> str:
    whole = (folder / os.path.expanduser(path)).absolute()
    # Dropping '..' by its spelling would be wrong after a symbolic link.
    return str(whole.parent.resolve() / whole.name if ".." in whole.parts[:-1] else whole)


def setting(key: Key, names: Sequence[Any] = ()) -> Setting:
    """The setting at a key, in the first of the named options that has it, or else in any."""
    section, name = key[0], key[-1]
    if key in FOLDER_KEYS:
        return Setting(str, PATH)
    if len(key) == 1 and name in field_types(General):
        metadata = next(entry.metadata for entry in fields(General) if entry.name == name)
        return Setting(field_types(General)[name], metadata)
    if len(key) == 3 and setting(key[:2]).metadata.get("nested"):
        return setting(("problem", name), names)
    if len(key) == 2 and section == "stop":
        return Setting(field_types(Stop).get(name, Any))
    if len(key) == 2 and section in GROUPS:
        known = options(section)
        preferred = [n for n in names if isinstance(n, str) and n in known]
        for entry in (known[n] for n in (*preferred, DEFAULTS[section], *known) if n in known):
            if name in entry.types:
                return Setting(entry.types[name], entry.metadata[name])
    return Setting()


def entries(config: Mapping[str, Any]) -> list[tuple[Key, Any, Setting]]:
    """Each setting that a study gives, with its value."""
    found: list[tuple[Key, Any, Setting]] = []
    for section, given in config.items():
        if section in (*GROUPS, "stop"):
            names = [given.get("name")]
            found += [((section, n), v, setting((section, n), names)) for n, v in given.items()]
        elif section != "hydra":
            found.append(((section,), given, setting((section,))))
    return found


def interpolated(config: Mapping[str, Any]) -> list[tuple[Key, str]]:
    """The settings given as ${…}. In the user's own text that is only text."""
    return [
        (key, value)
        for key, value, kind in entries(config)
        if isinstance(value, str) and "${" in value and not kind.takes_text
    ]
