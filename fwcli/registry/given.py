"""Functions and tables given from Python, where a study file would name a file.

Each gets a name such as `python:data`. Settings hold only that name, so they stay plain data, and
`Sources` gives the object back.
"""

from __future__ import annotations

import numbers
import os
from collections.abc import Mapping, Sequence
from typing import Any

from fwcli.core.problem import Problem
from fwcli.registry.catalogue import DEFAULTS, option
from fwcli.registry.schema import fits


def named(problem: Any, given: dict[str, Any]) -> Any:
    """A problem's settings with a name in place of each object, which goes into `given`."""
    if not isinstance(problem, Mapping):
        return problem
    entry = option("problem", problem.get("name") or DEFAULTS["problem"])
    settings = {}
    for key, value in problem.items():
        about = entry.metadata.get(key, {})
        if about.get("nested"):
            settings[key] = named(value, given)
        elif _is_object(value, about, entry.types.get(key)):
            settings[key] = _kept(value, key, given)
        else:
            settings[key] = _functions_named(value, given, key)
    return settings


def _is_object(value: Any, about: Mapping[str, Any], hint: Any) -> bool:
    """A table in place of a path, or an executor in place of an address."""
    if about.get("service"):
        return not isinstance(value, str | os.PathLike | None)
    return bool(about.get("path")) and _is_table(value, hint)


def _is_table(value: Any, hint: Any) -> bool:
    """A mapping or a list is one unless the setting has a use of its own for it."""
    if isinstance(value, str | os.PathLike | numbers.Number | None):
        return False
    return not (isinstance(value, Mapping | Sequence) and fits(value, hint))


def _functions_named(setting: Any, given: dict[str, Any], key: str = "") -> Any:
    if isinstance(setting, Mapping):
        return {name: _functions_named(value, given, name) for name, value in setting.items()}
    if key == "constraints" and setting is not None:
        single = not _is_list(setting) or _is_triple(setting)
        return [_functions_named(item, given) for item in ([setting] if single else setting)]
    if _is_list(setting) and any(isinstance(item, Mapping) for item in setting):
        return [_functions_named(item, given) for item in setting]
    if _is_triple(setting):
        return f"{_functions_named(setting[0], given)} {setting[1]} {setting[2]}"
    if not callable(setting) or isinstance(setting, Problem):
        return setting
    own = getattr(setting, "__name__", "")
    return _kept(setting, own if own.isidentifier() else key or "function", given)


def _kept(thing: Any, stem: str, given: dict[str, Any]) -> str:
    name = f"python:{stem}"
    name += f"_{len(given) + 1}" if name in given else ""
    given[name] = thing
    return name


def _is_list(item: Any) -> bool:
    return isinstance(item, Sequence) and not isinstance(item, str)


def _is_triple(item: Any) -> bool:
    if not (_is_list(item) and len(item) == 3):
        return False
    return callable(item[0]) and item[1] in ("<", "<=", "=", "==", ">=", ">")
