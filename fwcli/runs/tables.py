"""A result's tables as data frames, each made or read only when it is first asked for."""

from __future__ import annotations

import csv
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fwcli.core.errors import InputError
from fwcli.core.problem import Columns
from fwcli.runs.contents import Contents
from fwcli.runs.sheets import restored

if TYPE_CHECKING:
    import pandas as pd

_USUAL = ("atoms", "trace")


class Tables(Mapping[str, "pd.DataFrame"]):
    """A run's `atoms` and `trace`, and its problem's own tables, whose very names may be work."""

    def __init__(self, run: Contents) -> None:
        self._run = run
        self._made: dict[str, pd.DataFrame] = {}

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name not in self:
            raise KeyError(f"There is no table {name!r}. This run has: {', '.join(self)}.")
        if name not in self._made:
            columns = getattr(self._run, name) if name in _USUAL else self._run.table(name)
            self._made[name] = _frame(columns or {})
        return self._made[name]

    def __contains__(self, name: object) -> bool:
        return name in _USUAL or name in self._run.files

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys([*_USUAL, *self._run.files]))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __repr__(self) -> str:
        return f"<tables {', '.join(self)}>"


def _frame(columns: Columns) -> pd.DataFrame:
    """A table with a row for each row of the user's frame has that frame's `index`."""
    import pandas as pd

    return pd.DataFrame(dict(columns), index=getattr(columns, "index", None))


def table_files(folder: Path, summary: Mapping[str, Any]) -> dict[str, Path]:
    """The files of a problem's tables, by the names that it gave them."""
    files = {}
    for file in summary.get("tables", ()):
        path = folder / Path(file).name
        name = path.stem
        while name.startswith("fwcli_"):  # it gave way to a file of the user's
            name = name.removeprefix("fwcli_")
        files[name] = path
    return {name: path for name, path in files.items() if path.is_file()}


def read_frame(path: Path) -> pd.DataFrame:
    """A table that a run wrote, with the very numbers and words that it was given."""
    import pandas as pd

    try:
        if path.suffix == ".parquet":
            return pd.read_parquet(path)
        cells = pd.read_csv(path, dtype=object, keep_default_na=False, na_values=[""])
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read ({error}). Restore it from a copy.") from None
    return pd.DataFrame({restored(name): _typed(cells[name]) for name in cells.columns})


def _typed(cells: pd.Series) -> Any:
    """Numbers by Python's own parser: that of pandas 2 can be wrong in the last bit."""
    if len(cells) and cells.isin(["True", "False"]).all():
        return cells == "True"
    if not cells.dropna().str.match(r"0\d|.*_").any():  # 007 and 1_2 are names
        for kind in ("int64", "float64"):
            try:
                return cells.to_numpy().astype(kind)
            except (ValueError, OverflowError):
                continue
    return cells.map(restored, na_action="ignore")


def read_rows(path: Path) -> Iterator[list[str]]:
    """The header and rows of a CSV file that a run wrote, as text. It needs no pandas."""
    with path.open(encoding="utf-8", errors="replace", newline="") as stream:
        yield from ([restored(cell) for cell in row] for row in csv.reader(stream))
