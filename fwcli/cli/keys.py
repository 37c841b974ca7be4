"""What a key means: its declared type, whether it is the user's text, and the files it names."""

from __future__ import annotations

import os
import re
import shlex
import types
import typing
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeAlias

from fwcli.core.errors import InputError, require
from fwcli.core.parts import Stop
from fwcli.registry.catalogue import DEFAULTS, EXPERIMENT, GROUPS, options, search_path
from fwcli.registry.job import KEYS, General
from fwcli.registry.schema import field_types

Key: TypeAlias = tuple[str, ...]  # problem.factors.x is ("problem", "factors", "x")

FOLDER_KEYS = (("hydra", "run", "dir"), ("hydra", "sweep", "dir"))

# file.py:name, which in a constraint is followed by a comparison.
_FUNCTION = re.compile(r"(.+):([\w.]+\s*(?:[<>=][^:]*)?)", re.DOTALL)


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

    @property
    def may_hold_text(self) -> bool:
        def holds(hint: Any) -> bool:
            inner = typing.get_args(hint)[typing.get_origin(hint) is dict :]  # keys do not count
            return hint is str or any(map(holds, inner))

        return holds(self.hint)

    def anchored(self, value: Any, folder: Path) -> Any:
        """The value, with the files that it names taken from this folder and made absolute."""
        if self.metadata.get("command") and isinstance(value, str):
            value = [value] if _is_file(value, folder) else _words(value)
        if self.metadata.get("command") and isinstance(value, list):
            return [_absolute(i, folder) if _is_file(i, folder) else i for i in value]
        if self.metadata.get("path") and isinstance(value, str):
            return _absolute(value, folder)
        if self.metadata.get("reference") and isinstance(value, list):
            return [self.anchored(item, folder) for item in value]
        if self.metadata.get("reference") and isinstance(value, Mapping):
            return {key: self.anchored(item, folder) for key, item in value.items()}
        if self.metadata.get("reference") and (named := _FUNCTION.fullmatch(str(value))):
            file, rest = named.groups()
            if _is_file(f"{file}.py", folder) and "." not in file and not find_spec(file):
                file += ".py"  # a module that can be found only from this folder
            return f"{_absolute(file, folder)}:{rest}" if file.endswith(".py") else value
        return value

    def files(self, value: Any) -> list[str]:
        """The existing files that an anchored value names."""
        if self.metadata.get("nested") and isinstance(value, Mapping):
            return [f for _, item, kind in entries({"problem": value}) for f in kind.files(item)]
        if self.names_files and isinstance(value, list | Mapping):
            items = value.values() if isinstance(value, Mapping) else value
            return [file for item in items for file in self.files(item)]
        named = [value] if self.names_files else []
        if self.metadata.get("reference"):
            named = [found[1] for item in named if (found := _FUNCTION.fullmatch(str(item)))]
        return [item for item in named if _is_file(item, Path()) and os.path.isabs(item)]

    @property
    def names_files(self) -> bool:
        return any(self.metadata.get(kind) for kind in ("path", "reference", "command"))


def _is_file(item: Any, folder: Path) -> bool:
    return isinstance(item, str) and os.path.isfile(os.path.join(folder, item))


def _words(command: str) -> list[str]:
    """A backslash escapes a space or a quote. Any other is text, as in a path on Windows."""
    pieces = re.findall(r"""'[^']*'|"(?:\\"|[^"])*"|\\[ "']|.""", command, re.DOTALL)
    for at, piece in enumerate(pieces):
        if piece == "\\" or piece[0] == '"':
            pieces[at] = re.sub(r'\\(?!")', r"\\\\", piece)
    try:
        return shlex.split("".join(pieces))
    except ValueError:
        raise InputError(f"The command {command} has an open quote. Give it as a list.") from None


def _absolute(path: str, folder: Path) -> str:
    whole = (folder / os.path.expanduser(path)).absolute()
    # Dropping '..' by its spelling would be wrong after a symbolic link.
    return str(whole.parent.resolve() / whole.name if ".." in whole.parts[:-1] else whole)


def parse_key(name: str) -> Key:
    key = tuple(name.lstrip("+~").split("."))
    require(all(key), f"'{name}' is not a key. Write key=value, as in stop.gap=1e-9.")
    return key[:1] if key[0] in GROUPS and key[1:] == ("name",) else key


def is_group(key: Key) -> bool:
    """Whether the key picks an option: of one of fwcli's groups, or of a folder of the user's."""
    if len(key) > 1 or key[0] in {*KEYS, EXPERIMENT} - {"stop"}:
        return len(key) == 1 and key[0] in (*GROUPS, EXPERIMENT)
    return any((folder / key[0]).is_dir() for folder in search_path())


def setting(key: Key, names: Sequence[Any] = ()) -> Setting:
    """The setting at a key, in the first of the named options that has it, or else in any."""
    section, name = key[0], key[-1]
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
            if not entry.fault and name in entry.types:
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
