"""The result that the library returns: a solver's, which can also show and save itself."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fwcli.core import result as core
from fwcli.core.errors import require
from fwcli.runs.contents import Contents
from fwcli.runs.tables import Tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Result(core.Result):
    """The measure found, and how far from optimal it is.

    It prints as the summary that the command shows, and `plot` and `save` give the rest of a run.

    `gap` is −min h, which bounds J − J* for convex J, and `gap_kind` says how far to trust it.
    It is NaN where the run has none.

    `tables` holds `atoms`, `trace` and the problem's own tables, such as `run_sheet` or
    `posterior`, as pandas data frames. They are computed when first asked for.
    """

    _contents: Contents | None = field(default=None, compare=False)

    def plot(self, name: str | Sequence[str] | None = None, ax: Any = None) -> Figure:
        """A matplotlib figure of the main pictures, or of those named as in a run's plots/.

        Given `ax`, which is axes or a list of them, it draws there and returns their figure.
        """
        from fwcli.report.figure import figure_of

        return figure_of(self._shown(), name, ax)

    def save(self, folder: str | os.PathLike[str], plots: bool = True) -> Path:
        """Write a new run folder, which `fwcli.load` and `fwcli report` open, and return it."""
        from fwcli.runs.save import save

        save(self._shown(), place := Path(folder).expanduser())
        if plots:
            from fwcli.report.pages import report

            report(place)
        return place

    def __repr__(self) -> str:
        from fwcli.report.text import summary_text

        return super().__repr__() if self._contents is None else summary_text(self._contents)

    def _repr_html_(self) -> str | None:
        from fwcli.report.sections import card

        return None if self._contents is None else card(self._contents)

    def __getstate__(self) -> dict[str, Any]:
        """The solver's own state may hold the user's functions, and the contents replace it."""
        return vars(self) | {"_state": None, "_estimate": None}

    def _shown(self) -> Contents:
        require(self._contents, "This result was built by hand. Use one from solve or load.")
        assert self._contents is not None
        return self._contents


def presented(result: core.Result, contents: Contents) -> Result:
    values = {entry.name: getattr(result, entry.name) for entry in fields(core.Result)}
    values.update(tables=Tables(contents), _contents=contents)
    return Result(**values)
