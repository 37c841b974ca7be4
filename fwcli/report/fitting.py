"""A drawn figure, fitted to its sheet once.

matplotlib's constrained layout measures every label several times for each file, and its parser
of mathematics is slow to start. Together they took longer than a small solve.
"""

from __future__ import annotations

import re

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatterSciNotation, NullLocator

# Inches around the labels, and the least to the right of the axes, where a label may overhang.
MARGIN, RIGHT_MARGIN = 0.05, 0.2
# An axis whose ends differ by more than this factor has enough ticks at the powers of ten.
MANY_DECADES = 1e3
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class Powers(LogFormatterSciNotation):
    """The usual labels of a logarithmic axis, in plain characters."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        text = super().__call__(x, pos).removeprefix(r"$\mathdefault{").removesuffix("}$")
        text = re.sub(r"\^{(.*?)}", lambda power: power[1].translate(_RAISED), text)
        return text.replace(r"\times", "×").replace("-", "−")


def fit_to_sheet(figure: Figure) -> None:
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            if isinstance(axis.get_major_formatter(), LogFormatterSciNotation):
                axis.set_major_formatter(Powers())
                low, high = sorted(axis.get_view_interval())
                if axis.get_scale() == "log" and high < MANY_DECADES * low:
                    axis.set_minor_formatter(Powers())
                else:
                    axis.set_minor_locator(NullLocator())
    if len(figure.axes) == 1 and figure.axes[0].get_aspect() == "auto" and not figure.texts:
        _fit_lone(figure, figure.axes[0])
    elif (engine := figure.get_layout_engine()) is not None:
        engine.execute(figure)
    figure.set_layout_engine(None)


def _fit_lone(figure: Figure, axes: Axes) -> None:
    """The axes fill what their labels and the legend leave."""
    inner, outer = axes.bbox.frozen(), axes.get_tightbbox(for_layout_only=True)
    assert outer is not None
    margin, (width, height) = MARGIN * figure.dpi, figure.bbox.size
    floor = max((legend.get_window_extent().y1 for legend in figure.legends), default=0)
    left, bottom = inner.x0 - outer.x0 + margin, inner.y0 - outer.y0 + margin + floor
    right = width - max(outer.x1 - inner.x1 + margin, RIGHT_MARGIN * figure.dpi)
    top = height - (outer.y1 - inner.y1 + margin)
    if left < right and bottom < top:
        axes.set_position(
            (left / width, bottom / height, (right - left) / width, (top - bottom) / height)
        )
