"""A file of settings for the whole job: a study, an experiment, or a primary config.

One with a defaults list or a package header is in Hydra's form. In any other, a group's option
is named beside its settings, a mapping replaces the one before it, and the folder of a run starts
at the file's own.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fwcli.cli.interpolation import deferred, escaped, protected
from fwcli.cli.keys import FOLDER_KEYS, Key, parse_key, setting
from fwcli.core.errors import require
from fwcli.registry.catalogue import DESCRIPTION, EXPERIMENT, GROUPS, option
from fwcli.registry.job import is_saved
from fwcli.registry.yaml_files import package_header, read_yaml

# Stands for Hydra's ???, which a merge would pass over in favour of the default below it.
REQUIRED = "(required)"
PARAMS = ("hydra", "sweeper", "params")

_PLUGGED = ("launcher", "sweeper")
_CHOICE = re.compile(rf"(?:override )?/?({'|'.join(GROUPS)}|{EXPERIMENT}|hydra/\w+)")


@dataclass
class Study:
    path: Path
    hydras: bool  # whether it is in Hydra's form
    saved: bool  # whether it is a run's config.yaml
    choices: dict[str, Any] = field(default_factory=dict)  # an option for each group
    included: list[Any] = field(default_factory=list)  # the rest of its defaults list
    settings: dict[Key, Any] = field(default_factory=dict)  # as written
    params: dict[str, Any] = field(default_factory=dict)  # hydra.sweeper.params, as written

    def body(self) -> dict[str, Any]:
        """The settings as Hydra should merge them."""
        folders = [self.path.parent, *[Path()] * self.hydras]
        body: dict[str, Any] = {}
        for key, value in self.settings.items():
            if key in FOLDER_KEYS:
                value = deferred(str(value), folders) if value and not self.hydras else value or ""
            elif key == ("hydra", "mode"):
                value = value and str(value).upper()
            elif value == "???":
                value = REQUIRED
            elif key[0] != "hydra":
                inner = self.settings.get((*key[:2], "name"))  # of a problem within the problem
                value = protected(value, setting(key, [inner, self.choices.get(key[0])]), folders)
            place(body, key, value)
        if self.params:
            place(body, PARAMS, {name: as_text(given) for name, given in self.params.items()})
        return body

    def replaced(self) -> list[Key]:
        """The settings that must be emptied first, so that nothing merges with them."""
        whole = [key for key, value in self.settings.items() if isinstance(value, dict | list)]
        return [] if self.hydras else [key for key in whole if key[0] in GROUPS]


def read_study(path: Path, is_known: Callable[[str, Any], bool], hydras: bool = False) -> Study:
    """`is_known` says whether one of Hydra's own groups has an option."""
    document = read_yaml(path)
    listed = document.pop("defaults", None)
    require(
        isinstance(listed, list | None),
        f"defaults in {path} must be a list. Begin each entry with -.",
    )
    study = Study(path, hydras or bool(listed or package_header(path)), is_saved(document))
    for entry in listed or ():
        single = isinstance(entry, dict) and len(entry) == 1
        if single and (found := _CHOICE.fullmatch(*entry)):
            (study.choices[found[1]],) = entry.values()
        else:
            study.included.append(entry)
    for key, value in _flattened(document, (), path):
        plugged = key[0] == "hydra" and key[1] in _PLUGGED
        if len(key) == 1 and _CHOICE.fullmatch(key[0]):
            study.choices[key[0]] = value
        elif plugged and (not key[2:] or (key[2:] == ("name",) and is_known(key[1], value))):
            study.choices[f"hydra/{key[1]}"] = value
        elif key[:3] == PARAMS:
            given = {".".join(key[3:]): value} if key[3:] else value or {}
            require(isinstance(given, dict), "hydra.sweeper.params must map keys to their values.")
            study.params |= given
        elif key != ("hydra", "searchpath") and key[0] not in DESCRIPTION:
            study.settings[key] = value
    for group in GROUPS:
        if (name := study.choices.get(group)) is not None and not re.search(r"\$\{|\?", str(name)):
            option(group, name)
    return study


def _flattened(section: Mapping[str, Any], within: Key, path: Path) -> Iterator[tuple[Key, Any]]:
    """The settings of each section one by one, however their keys are split between levels."""
    for name, value in section.items():
        key = parse_key(".".join((*within, name)))
        is_section = key in [(s,) for s in (*GROUPS, "stop", "hydra")] and name != "name"
        if not is_section and not (key[0] == "hydra" and len(key) == 2):
            yield key, value
        elif isinstance(value, Mapping):
            yield from _flattened(value, key, path)
        elif value is not None or not is_section:
            require(
                key[0] in GROUPS or not is_section,
                f"{name} in {path} is {value!r}. Give a mapping of settings.",
            )
            yield key, value


def as_text(given: Any) -> str:
    """An entry of hydra.sweeper.params, which Hydra holds only as text."""
    if isinstance(given, list):
        return escaped(",".join(map(str, given)))
    return given if isinstance(given, str) else escaped(str(given))


def place(tree: dict[str, Any], key: Key, value: Any) -> None:
    for name in key[:-1]:
        if not isinstance(tree.get(name), dict):
            tree[name] = {}
        tree = tree[name]
    tree[key[-1]] = value
