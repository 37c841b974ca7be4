"""A picture as plain data, so that a problem can have one without knowing how to draw."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from fwcli.core.arrays import Array


@dataclass(frozen=True)
class Layer:
    """One set of marks.

    line, steps, stems: y against x.    area: y against x, shaded down to z (or to zero).
    bars: heights y between edges x.    points: (x, y), with marker areas in proportion to z.
    field: z of shape (len(y), len(x)) as filled contours, NaN left blank.
    mesh: z at scattered (x, y) as filled contours.    level: a horizontal rule at each y.
    """

    kind: Literal["line", "steps", "stems", "area", "bars", "points", "field", "mesh", "level"]
    x: Array
    y: Array
    z: Array | None = None
    label: str = ""


@dataclass(frozen=True)
class View:
    """One plot, saved as plots/<name>.png.

    With three `corners`, x and y are the second and third proportions of a ternary plot.
    With `categories`, they label the x positions 0, 1, 2, …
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
