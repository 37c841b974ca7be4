"""What a problem shows its reader, as plain data, so that it need not know how to draw.

A report opens with the entries `title` and `headline` of the problem's summary: the task, and its
answer in a sentence. The problem's excerpts follow, and then its views.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

from fwcli.core.arrays import Array
from fwcli.core.measure import Measure


@dataclass(frozen=True)
class Layer:
    """One set of marks.

    line, steps, stems: y against x.    area: y against x, shaded down to z (or to zero).
    bars: heights y between edges x.    points: (x, y), with marker areas in proportion to z.
    field: z of shape (len(y), len(x)) as filled contours, NaN left blank.
    image: the same as coloured cells centred on x and y; if z has both signs, zero is white.
    mesh: z at scattered (x, y) as filled contours.
    level: a horizontal rule at each y.    rule: a vertical one at each x. Both are dashed, or
    with z solid, and as thick as z is large.
    intervals: a horizontal bar from x to z at each y.
    arrows: from each (x, y) to that row of z, of shape (len(x), 2).
    text: each of `texts` beside its (x, y).

    The label of a field, image or mesh is that of its colour bar, whose ends are `z_limits`.
    """

    kind: Literal[
        "line",
        "steps",
        "stems",
        "area",
        "bars",
        "points",
        "field",
        "image",
        "mesh",
        "level",
        "rule",
        "intervals",
        "arrows",
        "text",
    ]
    x: Array
    y: Array
    z: Array | None = None
    label: str = ""
    # By default each layer takes the next colour, or that of an earlier one with its label.
    colour: Literal["", "blue", "red", "green", "pink", "orange", "sky", "black", "grey"] = ""
    dashed: bool = False
    texts: Sequence[str] = ()
    z_limits: tuple[float, float] | None = None


@dataclass(frozen=True)
class View:
    """One plot, saved as plots/<name>.png.

    With three `corners`, x and y are the second and third proportions of a ternary plot.
    `categories` label the x positions 0, 1, 2, …, and `y_categories` the y positions, downwards.
    With `panels` and no layers, it is a grid of those views under one title and legend. If it has
    axis labels of its own, the panels share them, and their scales too.
    """

    name: str
    title: str
    xlabel: str
    ylabel: str
    layers: Sequence[Layer]
    equal_axes: bool = False
    log_x: bool = False
    log_y: bool = False
    corners: Sequence[str] = ()
    categories: Sequence[str] = ()
    y_categories: Sequence[str] = ()
    x_limits: tuple[float, float] | None = None
    y_limits: tuple[float, float] | None = None
    panels: Sequence[View] = ()
    caption: str = ""  # how to read it, under the picture
    diagnostic: bool = False  # it is about the solver and not the answer, so it goes last


@dataclass(frozen=True)
class Excerpt:
    """A small table that is part of the answer, such as the surest discoveries.

    Give the rows in order of interest, since a screen or a page may show only the first.
    """

    title: str
    columns: Mapping[str, Any] = field(default_factory=dict)
    note: str = ""  # how to read it
    table: str = ""  # the problem's table that it is taken from, and is shown in place of


class HasExcerpts(Protocol):
    def excerpts(self, measure: Measure) -> list[Excerpt]:
        """Shown in place of the atoms.

        Tables named `run_sheet`, `parameters` and `opponent` are shown without being listed.
        """
        ...
