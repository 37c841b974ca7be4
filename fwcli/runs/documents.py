"""Files replaced in one step, strict JSON, and YAML that reads numbers and text as written."""

from __future__ import annotations

import hashlib
import json
import math
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import yaml

from fwcli.core.errors import InputError, RunError, require

FORMAT_VERSION = 1


class WriteError(RunError):
    """A file could not be written. What it held before is intact."""


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A stream whose content becomes the file only once all of it is on the disk."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(partial, path)
    except OSError as error:
        raise WriteError(f"Could not write {path}: {error.strerror or error}.") from error
    finally:
        with suppress(OSError):
            partial.unlink()


def sha256(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def plain(value: Any, finite: bool = False) -> Any:
    """In Python's own lists, dicts and scalars; with `finite`, None for NaN and infinities."""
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


class _Loader(yaml.SafeLoader):
    """YAML 1.2's scalars: 1e-8 is a number, while no, 010 and 2024-01-01 are text."""

    yaml_implicit_resolvers: dict[Any, Any] = {}

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    problem = f"the key '{key.value}' is given twice"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


class _Dumper(yaml.SafeDumper):
    """Quotes any text that YAML 1.1 or 1.2 would read as something else."""

    def ignore_aliases(self, data: Any) -> bool:
        return True


_SCALARS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9][0-9]*(_[0-9]{3})*)",
    "float": r"[-+]?([0-9]+\.[0-9]*|\.[0-9]+|[0-9]+(?=[eE]))([eE][-+]?[0-9]+)?"
    r"|[-+]?\.(inf|Inf|INF)|\.(nan|NaN|NAN)",
    "merge": r"<<",
}
for _tag, _pattern in _SCALARS.items():
    for _side in (_Loader, _Dumper):
        _side.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"({_pattern})$"), None)


def parse_yaml(text: str | bytes, origin: object) -> Any:
    try:
        return yaml.load(text, _Loader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place = f"{origin}, line {mark.line + 1}" if mark and isinstance(text, bytes) else origin
        cause = getattr(error, "problem", None) or str(error).splitlines()[0]
        raise InputError(f"{place} is not valid YAML: {cause}.") from None


def read_yaml(path: Path) -> dict[str, Any]:
    try:
        document = parse_yaml(path.read_bytes(), path)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    require(
        document is None or isinstance(document, dict),
        f"{path} does not hold settings. Write it as YAML keys, such as 'problem: deconv'.",
    )
    return plain(document or {})


def yaml_text(document: Any) -> str:
    return yaml.dump(plain(document), Dumper=_Dumper, sort_keys=False, allow_unicode=True)


def write_yaml(path: Path, document: Any) -> None:
    with replacing(path) as stream:
        stream.write(yaml_text(document).encode())
