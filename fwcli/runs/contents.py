"""What a run has to show, whether it is in a folder or in memory. Reports are made from this."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fwcli.core.problem import Columns
from fwcli.core.view import Excerpt, View
from fwcli.runs.checkpoint import Checkpoint
from fwcli.runs.sheets import text_rows, write_table

# No page shows more of a table than this.
EXCERPT_ROWS = 1000


class Contents:
    """Each part is empty, unless a subclass reads or computes it when it is first asked for."""

    folder: Path | None = None

    @cached_property
    def summary(self) -> dict[str, Any]:
        return {}

    @cached_property
    def config(self) -> dict[str, Any]:
        return {}

    @cached_property
    def atoms(self) -> Columns | None:
        """The coordinates, then `weight`."""
        return None

    @cached_property
    def trace(self) -> Columns | None:
        return None

    @cached_property
    def influence(self) -> Columns | None:
        """The coordinates, then `influence`, `estimate` or both."""
        return None

    @cached_property
    def files(self) -> dict[str, str]:
        """The problem's own tables: each one's name, and its file's."""
        return {}

    @cached_property
    def views(self) -> list[View]:
        return []

    @cached_property
    def excerpts(self) -> list[Excerpt]:
        """With cells as text."""
        return []

    @cached_property
    def warnings(self) -> list[str]:
        return []

    @cached_property
    def checkpoint(self) -> Checkpoint | None:
        return None

    def table(self, name: str) -> Columns:
        """One of `files`."""
        raise NotImplementedError

    def rows(self, name: str) -> Iterator[list[str]]:
        """The header and rows of one of `files`, as text."""
        return text_rows(self.table(name))

    def write_table(self, name: str, path: Path) -> None:
        write_table(path, self.table(name))

    def where(self, name: str) -> str:
        """How a reader finds the whole of a table."""
        if self.folder is None:
            return f"tables[{name!r}]"
        return self.files.get(name, f"{name}.csv")

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy holds the parts themselves, since neither a problem nor a folder may travel."""
        parts = ("summary", "config", "atoms", "trace", "influence", "files", "views", "excerpts")
        held = {name: getattr(self, name) for name in (*parts, "warnings")}
        return Held, (held, {name: self.table(name) for name in self.files})


class Held(Contents):
    """Contents that were pickled."""

    def __init__(self, parts: Mapping[str, Any], tables: Mapping[str, Columns]) -> None:
        vars(self).update(parts)
        self._tables = tables

    def table(self, name: str) -> Columns:
        return self._tables[name]

    def __reduce__(self) -> tuple[Any, ...]:
        return Held, (vars(self), self._tables)


def as_text(excerpts: Iterable[Excerpt]) -> list[Excerpt]:
    """With the cells that a CSV file would have, and one row more than is ever shown."""
    texts = []
    for excerpt in excerpts:
        head = {name: cells[: EXCERPT_ROWS + 1] for name, cells in excerpt.columns.items()}
        header, *rows = text_rows(head)
        columns = {name: [row[at] for row in rows] for at, name in enumerate(header)}
        texts.append(replace(excerpt, columns=columns))
    return texts


def as_floats(view: View) -> View:
    """With its numbers as they come back from views.json: floats, and NaN unless finite."""

    def floats(values: Any) -> Any:
        array = np.asarray(values, dtype=float)
        return None if values is None else np.where(np.isfinite(array), array, np.nan)

    layers = [
        replace(one, x=floats(one.x), y=floats(one.y), z=floats(one.z)) for one in view.layers
    ]
    return replace(view, layers=layers, panels=list(map(as_floats, view.panels)))
