"""The options of each group, read from conf/<group>/<name>.yaml.

Keys with underscores describe an option; any others override its dataclasses' defaults.

    _summary_  one line for `fwcli list`
    _target_   'module:Class' of a problem's settings, an estimator or an oracle
    _parts_    an algorithm's influence, lmo and update: each 'module:Class', or the name of
               the group (estimator, lmo) that the user picks it from
    _stop_     default limits; a problem's are keyed by algorithm and override that algorithm's
    _algo_     the algorithm that a problem gets when none is named

A plugin is a package with a conf/ folder of its own, named by an entry point in `fwcli.plugins`.
"""

from __future__ import annotations

import copy
import functools
import importlib
import importlib.metadata
import importlib.resources
import logging
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import yaml

from fwcli.core.errors import InputError, unknown
from fwcli.registry.schema import checked, defaults, field_types

GROUPS = ("problem", "algo", "estimator", "lmo")
DEFAULTS = {"problem": "deconv", "algo": "sliding", "estimator": "refined", "lmo": "auto"}
EXPERIMENT = "experiment"  # a group whose options are whole study files
PLUGINS = "fwcli.plugins"

_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel carries conf/ inside the package; a checkout has it beside the package.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


def load_class(reference: str) -> Any:
    module, _, name = reference.partition(":")
    return getattr(importlib.import_module(module), name)


@dataclass(frozen=True)
class Option:
    """One choice in a group. Its file is read, and its classes imported, on first use."""

    group: str
    name: str
    path: Path
    plugin: str | None = None  # the package that adds it

    @functools.cached_property
    def document(self) -> dict[str, Any]:
        loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
        return yaml.load(self.path.read_text(encoding="utf-8"), loader)

    @property
    def summary(self) -> str:
        return self.document.get("_summary_", "")

    @functools.cached_property
    def classes(self) -> list[Any]:
        """The dataclasses whose fields are this option's settings."""
        parts = self.document.get("_parts_") or {"": self.document["_target_"]}
        return [load_class(part) for part in parts.values() if part not in GROUPS]

    @functools.cached_property
    def types(self) -> dict[str, Any]:
        return {name: hint for cls in self.classes for name, hint in field_types(cls).items()}

    @functools.cached_property
    def metadata(self) -> dict[str, Mapping[str, Any]]:
        return {field.name: field.metadata for cls in self.classes for field in fields(cls)}

    def defaults(self) -> dict[str, Any]:
        values = {name: value for cls in self.classes for name, value in defaults(cls).items()}
        overrides = {key: value for key, value in self.document.items() if key[0] != "_"}
        return values | copy.deepcopy(overrides)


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
            for entry in found:
                _try_out(entry)
        except (Exception, SystemExit) as error:
            cause = f"{type(error).__name__}: {error}"
            logging.getLogger("fwcli").warning("Left out the broken plugin %s. %s", plugin, cause)
        else:
            added += found
    return added


def _try_out(entry: Option) -> None:
    """Touch all that listing and matching will ask of an option."""
    str(entry.summary)
    if entry.group == EXPERIMENT:
        return
    checked({k: v for k, v in entry.defaults().items() if v is not None}, entry.types, entry.group)
    if entry.group == "algo" and set(entry.document["_parts_"]) != {"influence", "lmo", "update"}:
        raise ValueError(f"_parts_ in {entry.path} must name an influence, an lmo and an update")
    for cls in entry.classes:
        for attribute in ("problem", "bounded") if entry.group == "problem" else ("needs",):
            getattr(cls, attribute)


@functools.cache
def options(group: str) -> dict[str, Option]:
    known = {entry.name: entry for entry in _found(CONF, group)}
    for entry in plugin_options():
        if entry.group == group and (first := known.setdefault(entry.name, entry)) is not entry:
            raise InputError(
                f"{group}={entry.name} is defined by both {first.plugin or 'fwcli'} and "
                f"{entry.plugin}. Rename the plugin's option, or uninstall {entry.plugin}."
            )
    return known


def option(group: str, name: object) -> Option:
    known = options(group)
    if not isinstance(name, str) or name not in known:
        raise unknown(group, name, known)
    return known[name]
