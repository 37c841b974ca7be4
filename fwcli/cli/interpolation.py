"""${…}: a reference in a number or a path, and only text in a name or a formula.

Between `protected` and `resolved`, settings are in OmegaConf's form, with their text escaped.
"""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from fwcli.cli.keys import Setting, entries
from fwcli.core.errors import InputError
from fwcli.registry.job import KEYS

# A path with a reference in it is only anchored once resolved. Until then it carries the folders
# where it may start, parted by a character that no path has.
_FROM = "\0"
_REFERENCE = re.compile(rf"\$\{{({'|'.join(KEYS)})\b[^{{}}]*\}}")


def leaves(value: Any, change: Callable[[str], Any]) -> Any:
    """The value with each text in it changed."""
    if isinstance(value, Mapping):
        return {key: leaves(item, change) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [leaves(item, change) for item in value]
    return change(value) if isinstance(value, str) else value


def escaped(value: Any) -> Any:
    """So that OmegaConf takes ${…} in it for text."""
    return leaves(value, lambda text: re.sub(r"(\\*)\$\{", r"\1\1\\${", text))


def protected(value: Any, kind: Setting, folders: Sequence[Path]) -> Any:
    """A setting in OmegaConf's form. Its files are in the first of the folders that has them."""
    if kind.metadata.get("nested") and isinstance(value, str | Mapping):
        inner = {"problem": {"name": value} if isinstance(value, str) else value}
        return {key[1]: protected(item, its, folders) for key, item, its in entries(inner)}
    placed, found = _placed(value, kind, folders)
    is_path = kind.metadata.get("path") or (kind.metadata.get("reference") and ".py:" in str(value))
    if is_path and isinstance(value, str) and "${" in value and not found:
        return deferred(value, folders)
    if kind.takes_text:
        return escaped(placed)
    if kind.may_hold_text and not isinstance(placed, str):
        return leaves(placed, lambda text: text if _REFERENCE.fullmatch(text) else escaped(text))
    return placed


def deferred(path: str, folders: Sequence[Path]) -> str:
    return _FROM.join([*(escaped(str(folder.absolute())) for folder in folders), path])


def anchored(value: Any, kind: Setting) -> Any:
    """A resolved setting, with the path that `deferred` left open made absolute."""
    if kind.metadata.get("nested") and isinstance(value, Mapping):
        return {key[1]: anchored(item, its) for key, item, its in entries({"problem": value})}
    if not isinstance(value, str) or _FROM not in value:
        return value
    *folders, path = value.split(_FROM)
    return _placed(path, kind, [*map(Path, folders)])[0]


def _placed(value: Any, kind: Setting, folders: Sequence[Path]) -> tuple[Any, bool]:
    tried = [kind.anchored(value, folder) for folder in folders]
    for placed in tried if kind.names_files else ():
        if kind.files(placed) or (kind.metadata.get("path") and os.path.isdir(str(placed))):
            return placed, True
    return tried[0], False


def resolved(node: DictConfig, key: str) -> Any:
    with explained():
        value = OmegaConf.select(node, key, throw_on_missing=True)
        return OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value


def resolved_alone(text: str) -> str:
    """Text whose references need no settings, such as ${oc.env:HOME}."""
    with explained():
        return str(OmegaConf.create({"searchpath": text}).searchpath)


@contextmanager
def explained() -> Iterator[None]:
    """Turn what Hydra and OmegaConf raise into one line."""
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        cause = error if str(error) else error.__cause__
        said, _, details = str(cause).partition("    full_key:")
        key = getattr(cause, "full_key", None) or details.partition("\n")[0].strip()
        said = re.sub(r"\w+ raised while composing config:|Config search path:(?s:.*)", "", said)
        place = f"Bad setting {key}" if key else "Hydra refuses the settings"
        raise InputError(f"{place}: {' '.join(said.split()).rstrip('.')}.") from None
