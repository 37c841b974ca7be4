"""The list of the files that fwcli has made in a folder. It replaces and deletes no other.

A folder written before there were such lists has none, and there fwcli goes by the files' names.
"""

from __future__ import annotations

import errno
import os
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

LEDGER = ".made"
PLOTS = "plots"  # the one subfolder, whose files are on its parent's list

_TEXT: dict[str, Any] = {"encoding": "utf-8", "errors": "surrogateescape"}


def folded(name: str) -> str:
    """One spelling for all the names that Windows or macOS takes for one file."""
    return unicodedata.normalize("NFC", name).casefold()


def made(folder: Path) -> list[str] | None:
    """The files' paths within the folder; None if it keeps no list."""
    try:
        return (folder / LEDGER).read_text(**_TEXT).splitlines()
    except FileNotFoundError:
        return None


def enter(path: Path) -> None:
    """List a file that is about to be written. Raises FileExistsError if it is someone else's."""
    inner = path.parent.name == PLOTS and not (path.parent / LEDGER).exists()
    folder = path.parents[inner]
    name, listed = path.relative_to(folder).as_posix(), made(folder)
    if listed is None or name in listed:
        return
    for other in os.listdir(path.parent):
        ours = (path.parent / other).relative_to(folder).as_posix() in listed
        if folded(other) == folded(path.name) and not ours:
            reason = f"{other} is there, and fwcli did not make it. Move or rename it"
            raise FileExistsError(errno.EEXIST, reason)
    with (folder / LEDGER).open("a", **_TEXT) as ledger:
        ledger.write(f"{name}\n")


def remove(folder: Path, names: Iterable[str]) -> None:
    """Delete these files of fwcli's, and strike them off."""
    gone, listed = set(names), made(folder)
    for name in gone:
        # The list is a text file in a folder that may have come from anyone.
        if (folder / name).resolve().parent in (folder.resolve(), folder.resolve() / PLOTS):
            (folder / name).unlink(missing_ok=True)
    if any(name.startswith(f"{PLOTS}/") for name in gone):
        with suppress(OSError):  # the user has put something there
            (folder / PLOTS).rmdir()
    if listed is not None and gone.intersection(listed):
        partial = folder / f"{LEDGER}.partial"
        partial.write_text("".join(f"{name}\n" for name in listed if name not in gone), **_TEXT)
        os.replace(partial, folder / LEDGER)
