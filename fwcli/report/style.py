"""How every plot looks, and how it becomes a file."""

from __future__ import annotations

import io
import textwrap
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib.style
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.figure import Figure

FORMATS = ("png", "pdf", "svg")
# Okabe and Ito's colours, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, RED = COLOURS[:2]
GREY = "#7F7F7F"
DASHES = ("-", "--", ":", "-.")
PANEL = (4.8, 3.4)  # inches: legible when shrunk to one column of a two-column paper
DPI = 150
LONGEST_LABEL = 120  # characters; a longer one would squeeze the axes away
LEGEND_ENTRIES = 24

STYLE: dict[str, Any] = {
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.formatter.limits": (-4, 6),
    "font.size": 9.5,
    "legend.fontsize": 8.5,
    "legend.frameon": False,
    "lines.linewidth": 1.5,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "svg.hashsalt": "fwcli",  # the same plot gives the same file
}
UNDATED: dict[str, Any] = {"png": {}, "pdf": {"CreationDate": None}, "svg": {"Date": None}}


@dataclass(frozen=True)
class Plot:
    name: str
    title: str  # for those who cannot see the picture
    draw: Callable[[Figure], None]
    caption: str = ""  # what the picture does not say itself


@contextmanager
def canvas() -> Iterator[Figure]:
    """A figure in the house style, whatever the user's matplotlibrc says. It needs no display."""
    with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield Figure(figsize=PANEL, layout="constrained")


def panels(figure: Figure, columns: int = 1, rows: int = 1, scale: float = 1.0) -> list[Axes]:
    figure.set_size_inches(PANEL[0] * columns * scale, PANEL[1] * rows * scale)
    return list(figure.subplots(rows, columns, squeeze=False).flat)


def picture(figure: Figure, format: str, dpi: float = DPI) -> bytes:
    stream = io.BytesIO()
    figure.savefig(stream, format=format, dpi=dpi, metadata=UNDATED[format])
    return stream.getvalue()


def literal(text: object, width: int = 56) -> str:
    """Users' text as matplotlib must be given it to draw it as typed, never as mathematics."""
    shown = "".join(c if c.isprintable() else " " for c in str(text))
    if len(shown) > LONGEST_LABEL:
        shown = shown[:LONGEST_LABEL] + "…"
    shown = textwrap.fill(shown, width).replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown  # legends hide such labels


def legend(axes: Axes, columns: int = 2) -> None:
    """Below the axes, where it covers no data."""
    handles, labels = axes.get_legend_handles_labels()
    if handles:
        longest = max(len(line) for label in labels for line in label.split("\n"))
        more = len(handles) - LEGEND_ENTRIES
        figure = axes.figure
        assert isinstance(figure, Figure)
        count = min(len(handles), LEGEND_ENTRIES)
        short = sum(map(len, labels)) + 8 * count < 70
        columns = count if short else columns if longest < 30 else 1
        figure.legend(
            handles[:count],
            labels[:count],
            loc="outside lower center",
            ncols=columns,
            title=f"{more} more are not listed" if more > 0 else None,
        )
        figure.set_figheight(figure.get_figheight() + 0.2 * -(-count // columns))
