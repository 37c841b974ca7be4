"""How every plot looks, and how it becomes a file."""

from __future__ import annotations

import functools
import io
import textwrap
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeAlias

import matplotlib.style
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from fwcli.core.errors import require

FORMATS = ("png", "pdf", "svg")
# Okabe and Ito's colours, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, RED = COLOURS[:2]
GREY = "#7F7F7F"
_NAMES = ("blue", "red", "green", "pink", "orange", "sky", "black", "grey")
NAMED = dict(zip(_NAMES, (*COLOURS, GREY), strict=True))
DASHES = ("-", "--", ":", "-.")
PANEL = (4.8, 3.4)  # inches: legible when shrunk to one column of a two-column paper
DPI, NOTEBOOK_DPI = 150, 100
LONGEST_LABEL = 120  # characters; a longer one would squeeze the axes away
LEGEND_ENTRIES = 24

STYLE: dict[str, Any] = {
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.formatter.limits": (-4, 6),
    # Near where they end up, so that the ticks which are measured are those which are drawn.
    "figure.subplot.left": 0.12,
    "figure.subplot.right": 0.96,
    "figure.subplot.bottom": 0.18,
    "figure.subplot.top": 0.92,
    "font.size": 9.5,
    "legend.fontsize": 8.5,
    "legend.frameon": False,
    "lines.linewidth": 1.5,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "svg.hashsalt": "fwcli",  # the same plot gives the same file
}
UNDATED: dict[str, Any] = {"png": {}, "pdf": {"CreationDate": None}, "svg": {"Date": None}}

# Where a plot is drawn: a figure or a part of one that is ours to lay out, or the user's axes.
Place: TypeAlias = Figure | SubFigure | Axes


class Sheet(Figure):
    """A figure of ours. A notebook shows it even if pyplot was never imported."""

    @functools.cached_property
    def heights(self) -> dict[Any, float]:
        """The inches that its subfigures need, where that is not a panel's height."""
        return {}

    def _repr_png_(self) -> bytes:
        with house_style():
            return picture(self, "png", NOTEBOOK_DPI)


@dataclass(frozen=True)
class Plot:
    name: str
    title: str  # for those who cannot see the picture
    draw: Callable[[Place], None]
    caption: str = ""  # what the picture does not say itself
    diagnostic: bool = False  # it is about the solver, and not the answer
    wide: bool = False  # it has several panels


@contextmanager
def house_style() -> Iterator[None]:
    """Whatever the user's matplotlibrc says."""
    with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


@contextmanager
def canvas() -> Iterator[Figure]:
    """A figure in the house style. It needs no display."""
    with house_style():
        yield Sheet(figsize=PANEL, dpi=DPI, layout="constrained")


def is_ours(figure: Figure | SubFigure) -> bool:
    return isinstance(figure.figure, Sheet)  # that of a subfigure is the whole


def panels(
    place: Place, columns: int = 1, rows: int = 1, scale: float = 1.0, shared: bool = False
) -> list[Axes]:
    """Axes to draw on. A whole figure takes their size, and the user's axes are divided."""
    sharing: dict[str, Any] = {"squeeze": False, "sharex": shared, "sharey": shared}
    if isinstance(place, Axes):
        if columns * rows == 1:
            return [place]
        spec = place.get_subplotspec()
        require(spec, "This plot has several panels. Give axes from `subplots`, or none.")
        assert spec is not None
        grid = spec.subgridspec(rows, columns).subplots(**sharing)
        place.set_axis_off()
        return list(grid.flat)
    if isinstance(place, Figure):
        place.set_figwidth(PANEL[0] * columns * scale)
    grid = place.subplots(rows, columns, **sharing)
    taller(grid[0, 0], PANEL[1] * (rows * scale - 1))
    return list(grid.flat)


def taller(axes: Axes, inches: float) -> None:
    """Make room for these axes' plot, unless the figure is the user's."""
    figure = axes.figure
    if isinstance(figure, Sheet):
        figure.set_figheight(figure.get_figheight() + inches)
    elif isinstance(sheet := figure.figure, Sheet):
        sheet.heights[figure] = sheet.heights.get(figure, PANEL[1]) + inches


def picture(figure: Figure, format: str, dpi: float = DPI) -> bytes:
    stream = io.BytesIO()
    figure.savefig(stream, format=format, dpi=dpi, metadata=UNDATED[format])
    return stream.getvalue()


def literal(text: object, width: int = 56, cut: int = LONGEST_LABEL) -> str:
    """Users' text as matplotlib must be given it to draw it as typed, never as mathematics."""
    shown = "".join(c if c.isprintable() else " " for c in str(text))
    if len(shown) > cut:
        shown = shown[:cut] + "…"
    shown = textwrap.fill(shown, width).replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown  # legends hide such labels


def legend(*grid: Axes, columns: int = 2) -> None:
    """Each label once. In a figure of ours it goes below the axes, where it covers no data."""
    entries: dict[str, Any] = {}
    for axes in grid:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    if not entries:
        return
    labels, more = list(entries)[:LEGEND_ENTRIES], len(entries) - LEGEND_ENTRIES
    handles, figure = [entries[label] for label in labels], grid[0].figure
    title = f"{more} more are not listed" if more > 0 else None
    if not is_ours(figure):
        grid[0].legend(handles, labels, title=title)
        return
    longest = max(len(line) for label in labels for line in label.split("\n"))
    room = 70 * figure.bbox.width / figure.dpi / PANEL[0]  # in characters
    short = sum(map(len, labels)) + 8 * len(labels) < room
    columns = len(labels) if short else columns if longest < 0.43 * room else 1
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, title=title)
    taller(grid[0], 0.2 * -(-len(labels) // columns))
