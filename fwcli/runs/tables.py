"""A result's tables as data frames, each made or read only when it is first asked for."""

from __future__ import annotations

import csv
import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fwcli.core.errors import InputError
from fwcli.core.problem import Columns, Problem
from fwcli.core.result import Result
from fwcli.runs import folder as names
from fwcli.runs.manifest import FINISHED
from fwcli.runs.sheets import restored
from fwcli.runs.write import coordinate_columns

if TYPE_CHECKING:
    import pandas as pd

Makers = Mapping[str, Callable[[], "pd.DataFrame"]]


class Tables(Mapping[str, "pd.DataFrame"]):
    """The tables in `known`, and those that `others` lists, which may itself be work."""

    def __init__(self, known: Makers, others: Callable[[], Makers] = dict) -> None:
        self._known, self._others = known, functools.cache(others)
        self._made: dict[str, pd.DataFrame] = {}

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name not in self:
            raise KeyError(f"There is no table {name!r}. This run has: {', '.join(self)}.")
        if name not in self._made:
            self._made[name] = (self._known.get(name) or self._others()[name])()
        return self._made[name]

    def __contains__(self, name: object) -> bool:
        return name in self._known or name in self._others()

    def __iter__(self) -> Iterator[str]:
        return iter({**self._known, **self._others()})

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __repr__(self) -> str:
        return f"<tables {', '.join(self)}>"

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy holds the tables themselves, since the problem may not survive pickling."""
        return dict, (dict(self),)


def with_tables(result: Result, problem: Problem) -> Result:
    """The result of a solve, with the tables that its run folder would have."""
    measure, trace = result.measure, result.trace
    atoms = dict(zip(coordinate_columns(problem.domain.names), measure.atoms.T, strict=True))

    def others() -> Makers:
        own = problem.tables(measure) if result.status in FINISHED else {}
        return {n.removesuffix(".parquet"): functools.partial(_frame, c) for n, c in own.items()}

    tables = Tables(
        {
            "atoms": lambda: _frame(atoms | {"weight": measure.weights}),
            "trace": lambda: _frame(trace),
        },
        others,
    )
    if type(problem).close is not Problem.close:  # its processes are about to end
        len(tables)
    return replace(result, tables=tables)


def _frame(columns: Columns | list[Any]) -> pd.DataFrame:
    import pandas as pd

    if isinstance(columns, list):
        return pd.DataFrame(columns)
    return pd.DataFrame(dict(columns), index=getattr(columns, "index", None))


def table_files(folder: Path, summary: Mapping[str, Any]) -> dict[str, Path]:
    """The files of a run's tables, by the names that its problem gave them."""
    files = {}
    for file in (*summary.get("tables", ()), names.ATOMS, names.TRACE):
        path = folder / Path(file).name
        name = path.stem
        while name.startswith("fwcli_"):  # it gave way to a file of the user's
            name = name.removeprefix("fwcli_")
        files[name] = path
    return {name: path for name, path in files.items() if path.is_file()}


def saved_tables(folder: Path, summary: Mapping[str, Any]) -> Tables:
    files = table_files(folder.absolute(), summary)
    return Tables({name: functools.partial(read_frame, path) for name, path in files.items()})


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
