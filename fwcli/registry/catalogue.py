"""The options of each group, read from <folder>/<group>/<name>.yaml.

The folders are fwcli's conf/, each plugin's, and the user's own. Keys with underscores describe
an option; the others are its settings, over its dataclasses' defaults.

    _summary_  one line for `fwcli list`
    _target_   'module:Class' or 'module.Class' of a problem's settings, an estimator or an oracle
    _parts_    an algorithm's influence, lmo and update: each a class, or the name of the group
               (estimator, lmo) that the user picks it from
    _stop_     default limits; a problem's are keyed by algorithm and override that algorithm's
    _algo_     the algorithm that a problem gets when none is named

A plugin is a package with a conf/ folder of its own, named by an entry point in `fwcli.plugins`.
Nothing here imports Hydra, so help, `fwcli list` and `fwcli.solve` do not wait for it.
"""

from __future__ import annotations

import copy
import functools
import importlib
import importlib.metadata
import importlib.resources
import logging
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from fwcli.core.errors import InputError, require, unknown
from fwcli.registry.schema import checked, defaults, field_types
from fwcli.registry.yaml_files import package_header, read_yaml

GROUPS = ("problem", "algo", "estimator", "lmo")
DEFAULTS = {"problem": "deconv", "algo": "sliding", "estimator": "refined", "lmo": "auto"}
EXPERIMENT = "experiment"  # a group whose options are whole study files
PLUGINS = "fwcli.plugins"
DESCRIPTION = ("_summary_", "_target_", "_parts_", "_stop_", "_algo_")
GLOBAL = "_global_"

_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel carries conf/ inside the package; a checkout has it beside the package.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

_own_folders: list[Path] = []


def load_class(reference: str) -> Any:
    module, _, name = reference.rpartition(":" if ":" in reference else ".")
    return getattr(importlib.import_module(module), name)


@dataclass(frozen=True)
class Option:
    """One choice in a group. Its file is read, and its classes imported, on first use."""

    group: str
    name: str
    path: Path
    plugin: str | None = None  # the package, or the user's folder, that adds it

    @property
    def is_own(self) -> bool:
        return self.path.parents[1] in _own_folders

    @functools.cached_property
    def written(self) -> dict[str, Any]:
        """The file's own keys."""
        document = read_yaml(self.path, switches=True)
        if self.group in document and self.group in GROUPS and package_header(self.path) == GLOBAL:
            kept = {key: document[key] for key in ("defaults", *DESCRIPTION) if key in document}
            return kept | dict(document[self.group])
        return document

    @functools.cached_property
    def document(self) -> dict[str, Any]:
        """Those, merged with the options of this group that its defaults list names."""
        listed = self.written.get("defaults", [])
        require(isinstance(listed, list), f"defaults in {self.path} must be a list, as in [dfw].")
        document: dict[str, Any] = {}
        for entry in listed if "_self_" in listed else [*listed, "_self_"]:
            if entry == "_self_":
                document = merged(document, self.written)
            elif parent := self._parent(entry):
                document = merged(document, parent.document)
        return {key: value for key, value in document.items() if key != "defaults"}

    def _parent(self, entry: Any) -> Option | None:
        """The option of this group that an entry of the defaults list names, if it names one."""
        name = str(entry).partition("@")[0].lstrip("/").removeprefix(f"{self.group}/")
        if not isinstance(entry, str) or entry == "_self_" or "/" in name:
            return None
        known = options(self.group)
        if (name := name.removesuffix(".yaml")) not in known:
            raise unknown(f"{self.group} in the defaults of {self.path}:", name, known)
        return known[name]

    @functools.cached_property
    def needs_hydra(self) -> bool:
        """Whether its file reaches beyond its own group, where `document` does not follow."""
        parents = [self._parent(e) for e in self.written.get("defaults", []) if e != "_self_"]
        beyond = any(parent is None or parent.needs_hydra for parent in parents)
        return beyond or package_header(self.path) == GLOBAL

    @property
    def summary(self) -> str:
        return str(self.written.get("_summary_", ""))

    @functools.cached_property
    def classes(self) -> list[Any]:
        """The dataclasses whose fields are this option's settings."""
        for key in self.document.keys() - DESCRIPTION:
            # A plugin may keep notes of its own under such keys.
            if key.startswith("_") and (self.is_own or not self.plugin):
                raise unknown(f"key in {self.path}:", key, DESCRIPTION)
        key = "_parts_" if self.group == "algo" else "_target_"
        example = f"defaults: [{DEFAULTS[self.group]}]"
        require(
            key in self.document,
            f"{self.path} has no {key}. Give it, or build on another option, as in '{example}'.",
        )
        parts = self.document[key] if self.group == "algo" else {"": self.document[key]}
        require(
            self.group != "algo" or set(parts) == {"influence", "lmo", "update"},
            f"_parts_ in {self.path} must name an influence, an lmo and an update.",
        )
        classes = [load_class(part) for part in parts.values() if part not in GROUPS]
        for cls in classes:
            fields(cls)
            for attribute in ("problem", "bounded") if self.group == "problem" else ("needs",):
                getattr(cls, attribute)
        return classes

    @functools.cached_property
    def fault(self) -> str | None:
        """Why it cannot be used, if it cannot."""
        try:
            _ = self.written if self.group == EXPERIMENT else self.classes
        except InputError as error:
            return str(error)
        except RecursionError:
            return f"The defaults list of {self.path} leads back to itself. Break the circle."
        except (Exception, SystemExit) as error:
            return f"The classes in {self.path} cannot be loaded. {type(error).__name__}: {error}"
        return None

    @functools.cached_property
    def types(self) -> dict[str, Any]:
        return {name: hint for cls in self.classes for name, hint in field_types(cls).items()}

    @functools.cached_property
    def metadata(self) -> dict[str, Mapping[str, Any]]:
        return {field.name: field.metadata for cls in self.classes for field in fields(cls)}

    def defaults(self) -> dict[str, Any]:
        """Each setting. One that it inherits is left out if its own classes have no use for it."""
        for key in self.written.keys() - {*self.types, "defaults", "name"}:
            if not key.startswith("_"):
                raise unknown(f"setting in {self.path}:", key, self.types)
        values = {name: value for cls in self.classes for name, value in defaults(cls).items()}
        return values | copy.deepcopy({n: self.document[n] for n in values if n in self.document})


def merged(under: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    """As Hydra merges: mappings key by key, and anything else whole."""
    both = {k for k, v in over.items() if isinstance(v, dict) and isinstance(under.get(k), dict)}
    return {**under, **{k: merged(under[k], v) if k in both else v for k, v in over.items()}}


@contextmanager
def searching(folders: Iterable[str | Path]) -> Iterator[None]:
    """Within the block, the options in these folders of the user's can be chosen too."""
    count = len(_own_folders)
    for folder in map(Path, folders):
        if folder not in search_path():
            _own_folders.append(folder)
            # Their classes may be in or beside the folder. Last, so that they hide no library.
            places = dict.fromkeys(map(str, (folder, folder.parent, Path.cwd())))
            sys.path += [place for place in places if place not in sys.path]
    try:
        yield
    finally:
        del _own_folders[count:]


def own_folders() -> list[Path]:
    return list(_own_folders)


def search_path() -> list[Path]:
    """Every folder of configs."""
    return [CONF, *dict.fromkeys(o.path.parents[1] for o in plugin_options()), *_own_folders]


def _found(conf: Path, group: str, plugin: str | None = None) -> list[Option]:
    return [Option(group, p.stem, p, plugin) for p in sorted((conf / group).glob("*.yaml"))]


@functools.cache
def plugin_options() -> list[Option]:
    """What installed plugins add. One that cannot be loaded in full is left out, with a warning."""
    added = []
    for point in importlib.metadata.entry_points(group=PLUGINS):
        plugin = point.dist.name if point.dist else point.name
        try:
            conf = Path(str(importlib.resources.files(point.module))) / "conf"
            found = [o for group in (*GROUPS, EXPERIMENT) for o in _found(conf, group, plugin)]
            if not found:
                raise FileNotFoundError(f"there is no <group>/<name>.yaml in {conf}")
            # One that builds on others can only be judged once all are known.
            for entry in (entry for entry in found if "defaults" not in entry.written):
                _try_out(entry)
        except (Exception, SystemExit) as error:
            cause = f"{type(error).__name__}: {error}"
            logging.getLogger("fwcli").warning("Left out the broken plugin %s. %s", plugin, cause)
        else:
            added += found
    return added


def _try_out(entry: Option) -> None:
    require(not entry.fault, entry.fault or "")
    if entry.group != EXPERIMENT:
        plain = {k: v for k, v in entry.defaults().items() if v is not None and "${" not in str(v)}
        checked(plain, entry.types, entry.group)


def options(group: str) -> dict[str, Option]:
    return _options(group, tuple(_own_folders))


@functools.cache
def _options(group: str, folders: tuple[Path, ...]) -> dict[str, Option]:
    known = {entry.name: entry for entry in _found(CONF, group)}
    own = [entry for folder in folders for entry in _found(folder, group, str(folder))]
    for entry in (*plugin_options(), *own):
        if entry.group == group and (first := known.setdefault(entry.name, entry)) is not entry:
            raise InputError(
                f"{group}={entry.name} is defined by both {first.plugin or 'fwcli'} and "
                f"{entry.plugin}. Rename {entry.path}, or do without {entry.plugin}."
            )
    return known


def usable(group: str) -> dict[str, Option]:
    """A broken file is an error for whoever chooses it, and for nobody else."""
    return {name: entry for name, entry in options(group).items() if not entry.fault}


def option(group: str, name: object) -> Option:
    known = options(group)
    if not isinstance(name, str) or name not in known:
        raise unknown(group, name, known)
    if fault := known[name].fault:
        raise InputError(fault)
    return known[name]
