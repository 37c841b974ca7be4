"""The user's folders of configs: --config-dir, and hydra.searchpath wherever it is given."""

from __future__ import annotations

import importlib.resources
import logging
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fwcli.cli.keys import Setting
from fwcli.cli.overrides import UNSET, Request
from fwcli.cli.values import choices
from fwcli.core.errors import InputError, require, unknown
from fwcli.registry import catalogue
from fwcli.registry.yaml_files import read_yaml

SEARCHPATH = ("hydra", "searchpath")

logger = logging.getLogger("fwcli")


def located(request: Request) -> tuple[list[Path], list[Path]]:
    """Those folders, and the files that every job starts from: fwcli's, then --config-name."""
    for folder in request.folders:
        require(folder.is_dir(), f"--config-dir {folder} is not a folder. Check the path.")
    folders = [folder.resolve() for folder in request.folders]
    for entry in request.overrides:
        if entry.key == SEARCHPATH and entry.text is not UNSET:
            (listed,) = choices(entry.name, entry.text, Setting(list[str]), sweep=False)
            folders += _folders(listed, Path())
    bases = [catalogue.CONF / "config.yaml"]
    if request.primary is not None:
        bases = list(dict.fromkeys([*bases, _primary(request.primary, folders)]))
    for folder in request.folders if request.primary is None else ():
        if (folder / "config.yaml").is_file() and folder.resolve() != catalogue.CONF:
            logger.warning("%s is read only with --config-name config.", folder / "config.yaml")
    for folder in request.folders:
        _warn_of_unread(folder)
    for path in (*bases, *request.studies):
        document = read_yaml(path)
        section = document["hydra"] if isinstance(document.get("hydra"), dict) else {}
        folders += _folders(
            section.get("searchpath", document.get("hydra.searchpath")), path.parent
        )
    return folders, bases


def _warn_of_unread(folder: Path) -> None:
    groups = (*catalogue.GROUPS, catalogue.EXPERIMENT)
    inside = [folder / group for group in groups if (folder / group).is_dir()]
    for path in (path for group in inside for path in sorted(group.glob("*.yml"))):
        logger.warning("%s is not read: Hydra needs the ending .yaml. Rename it.", path)
    if folder.name in groups and not inside:
        logger.warning(
            "--config-dir %s is one group's folder. To add its options, give the folder above it.",
            folder,
        )


def _primary(name: str, folders: list[Path]) -> Path:
    places = [*folders, catalogue.CONF]
    for path in (folder / file for folder in places for file in (name, f"{name}.yaml")):
        if path.is_file():
            return path
    known = dict.fromkeys(path.stem for folder in places for path in sorted(folder.glob("*.yaml")))
    raise InputError(f"{unknown('--config-name', name, known)} --config-dir adds a folder of them.")


def _folders(listed: Any, origin: Path) -> Iterator[Path]:
    for entry in map(str, listed if isinstance(listed, list) else filter(None, [listed])):
        if "${" in entry and not Path(entry).is_dir():
            from fwcli.cli.interpolation import resolved_alone

            entry = resolved_alone(entry)
        if entry.startswith("pkg://"):
            places = _in_package(entry.removeprefix("pkg://"))
        else:
            path = Path(entry.removeprefix("file://")).expanduser()
            places = [origin / path, path]
        if folder := next(filter(Path.is_dir, places), None):
            yield folder.resolve()
        else:
            logger.warning("%s, in hydra.searchpath, is not a folder here.", entry)


def _in_package(name: str) -> list[Path]:
    if str(Path.cwd()) not in sys.path:  # as for an objective's module
        sys.path.append(str(Path.cwd()))
    package, *inner = name.replace("/", ".").split(".")
    try:
        root = importlib.resources.files(package)
    except (ImportError, TypeError, ValueError):
        return []
    # A namespace package has no one path, but its entries do.
    return [Path(str(entry)).parent.joinpath(*inner) for entry in root.iterdir()]
