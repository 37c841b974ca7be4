"""The options of each group, read from conf/<group>/<name>.yaml.

Keys with underscores describe an option; any others override its dataclasses' defaults.

    _summary_  one line for `fwcli list`
    _target_   'module:Class' of a problem's settings, an estimator or an oracle
    _parts_    an algorithm's influence, lmo and update: each 'module:Class', or the name of
               the group (estimator, lmo) that the user picks it from
    _stop_     default limits; a problem's are keyed by algorithm and override that algorithm's
    _algo_     the algorithm that a problem gets when none is named
"""

from __future__ import annotations

import copy
import functools
import importlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from fwcli.core.errors import unknown
from fwcli.registry.schema import defaults, field_types

GROUPS = ("problem", "algo", "estimator", "lmo")
DEFAULTS = {"problem": "deconv", "algo": "sliding", "estimator": "refined", "lmo": "auto"}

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

    def defaults(self) -> dict[str, Any]:
        values = {name: value for cls in self.classes for name, value in defaults(cls).items()}
        overrides = {key: value for key, value in self.document.items() if key[0] != "_"}
        return values | copy.deepcopy(overrides)


@functools.cache
def options(group: str) -> dict[str, Option]:
    paths = sorted((CONF / group).glob("*.yaml"))
    return {path.stem: Option(group, path.stem, path) for path in paths}


def option(group: str, name: object) -> Option:
    known = options(group)
    if not isinstance(name, str) or name not in known:
        raise unknown(group, name, known)
    return known[name]
