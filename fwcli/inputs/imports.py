"""The user's own modules that a Python file imports, found by reading it, not by running it.

So an import inside a function counts, and the answer is the same in every process.
"""

from __future__ import annotations

import ast
import sys
import sysconfig
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

FWCLI = Path(__file__).resolve().parents[1]
_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}


def local_modules(path: Path) -> list[Path]:
    """Directly or through each other. Installed libraries are left out."""
    path = path.resolve()
    if path.suffix != ".py" or is_library(path):
        return []
    places = [path.parent, *(Path(entry).resolve() for entry in sys.path)]
    roots = [root for root in dict.fromkeys(places) if not is_library(root)]
    found = [path]
    for file in found:  # it grows
        for module in _imported(file, roots):
            if module not in found and not is_library(module):
                found.append(module)
    return found[1:]


def is_library(path: Path) -> bool:
    standard = Path(sysconfig.get_path("stdlib")).resolve()
    installed = _LIBRARY_FOLDERS.intersection(path.parts)
    return bool(installed) or path.is_relative_to(standard) or path.is_relative_to(FWCLI)


def _imported(file: Path, roots: Sequence[Path]) -> Iterator[Path]:
    try:
        with warnings.catch_warnings(action="ignore"):  # Python shows them when it runs the file
            tree = ast.parse(file.read_bytes())
    except (OSError, SyntaxError, ValueError, RecursionError):
        return
    for node in ast.walk(tree):
        match node:
            case ast.Import(names=aliases):
                for alias in aliases:
                    yield from _files(alias.name, roots)
            case ast.ImportFrom(module=module, names=aliases, level=level):
                for alias in aliases:
                    start = file.parents[level - 1 : level] if level else roots
                    yield from _files(f"{module or ''}.{alias.name}", start)
            case ast.Call(
                func=ast.Name(id="import_module") | ast.Attribute(attr="import_module"),
                args=[ast.Constant(value=str(name)), *_],
            ):
                yield from _files(name, roots)


def _files(dotted: str, roots: Sequence[Path]) -> list[Path]:
    """Each package and module along a dotted name, under the first root that has any."""
    parts = [part for part in dotted.split(".") if part]
    for root in roots:
        steps = [root.joinpath(*parts[:count]) for count in range(1, len(parts) + 1)]
        files = [f for s in steps for f in (s / "__init__.py", s.with_suffix(".py")) if f.is_file()]
        if files:
            return [file.resolve() for file in files]
    return []
