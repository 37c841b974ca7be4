"""Files replaced in one step, and strict JSON."""

from __future__ import annotations

import hashlib
import json
import math
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from fwcli.core.errors import InputError, RunError, require
from fwcli.registry.yaml_files import dump_yaml
from fwcli.runs import ledger

FORMAT_VERSION = 1
# Windows cannot replace a file that is open. A reader or a virus scanner lets go within these.
RETRY_SECONDS = (0.01, 0.05, 0.2, 0.5)


class WriteError(RunError):
    """A file could not be written. What it held before is intact."""


class InUse(WriteError):
    """Another program has the file open."""


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A stream whose content becomes the file only once all of it is on the disk."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        ledger.enter(path)
        with partial.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        _replace(partial, path)
    except OSError as error:
        raise WriteError(f"Could not write {path}: {error.strerror or error}.") from error
    finally:
        with suppress(OSError):
            partial.unlink()


def _replace(partial: Path, path: Path) -> None:
    for pause in RETRY_SECONDS:
        with suppress(PermissionError):
            return os.replace(partial, path)
        time.sleep(pause)
    try:
        os.replace(partial, path)
    except PermissionError as error:
        raise InUse(f"Could not replace {path}. If a program has it open, close it.") from error


def sha256(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def plain(value: Any, finite: bool = False) -> Any:
    """In Python's own lists, dicts and scalars; with `finite`, None for NaN and infinities."""
    if isinstance(value, np.ndarray) and value.dtype.kind == "f":  # a picture's may be long
        cells = value.astype(object)
        cells[finite & ~np.isfinite(value)] = None
        return cells.tolist()
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {str(key): plain(item, finite) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, finite) for item in value]
    if finite and isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def write_json(path: Path, document: Any, indent: int | None = 2) -> None:
    text = json.dumps(plain(document, finite=True), indent=indent, allow_nan=False, default=str)
    with replacing(path) as stream:
        stream.write(text.encode() + b"\n")


def read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read ({error}). Restore it from a copy.") from None


def versioned(document: Any, path: Path) -> dict[str, Any]:
    """The document, if it is in a format that this version knows."""
    version = document.get("format_version") if isinstance(document, dict) else None
    require(isinstance(version, int), f"{path} has no format_version, so fwcli did not write it.")
    require(
        document["format_version"] <= FORMAT_VERSION,
        f"{path} has format version {version}, and this fwcli reads up to {FORMAT_VERSION}. "
        "Upgrade fwcli.",
    )
    return document


def yaml_text(document: Any) -> str:
    return dump_yaml(plain(document))


def write_yaml(path: Path, document: Any) -> None:
    with replacing(path) as stream:
        stream.write(yaml_text(document).encode())
