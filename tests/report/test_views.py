from typing import get_args, get_type_hints

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.text import Text

from fwcli.core.view import Layer, View
from fwcli.report.layers import KINDS
from fwcli.report.style import canvas, literal, picture
from fwcli.report.views import draw_view

X = np.linspace(0.1, 0.5, 9)
MESH = [axis.ravel() for axis in np.meshgrid(X, X)]
LAYERS = {
    "bars": Layer("bars", X, X[1:]),
    "field": Layer("field", X, X[1:], np.where(np.eye(8, 9), np.nan, X)),
    "mesh": Layer("mesh", *MESH, MESH[0] * MESH[1]),
    "level": Layer("level", np.empty(0), X[2:4]),
    "rule": Layer("rule", X[2:4], np.empty(0), X[:2]),
    "image": Layer("image", X, X[1:], np.eye(8, 9) - X),
    "intervals": Layer("intervals", X, X, 2 * X),
    "arrows": Layer("arrows", X, X, np.column_stack([X, 2 * X])),
    "text": Layer("text", X[:2], X[:2], texts=["$a$", "b"]),
} | {kind: Layer(kind, X, X, X / 2) for kind in ("line", "steps", "stems", "area", "points")}


def drawn(*layers, **options):
    with canvas() as figure:
        draw_view(View("v", "title", "x", "y", layers, **options), figure)
        assert picture(figure, "png", dpi=20).startswith(b"\x89PNG")
    return figure.axes[0]


@pytest.mark.parametrize("kind", get_args(get_type_hints(Layer)["kind"]))
def test_every_kind_of_layer_leaves_marks(kind):
    assert kind in KINDS
    assert drawn(LAYERS[kind]).has_data()


@pytest.mark.parametrize(
    "layer",
    [
        Layer("mesh", X, 2 * X, X),
        Layer("mesh", X[:1], X[:1], X[:1]),
        Layer("mesh", *MESH, np.ones(81)),
        Layer("field", X, X[:1], X[None]),
        Layer("points", X[:1], X[:1], np.zeros(1)),
    ],
    ids=["on a line", "one point", "constant", "one row", "no weight"],
)
def test_degenerate_layers_are_drawn(layer):
    assert drawn(layer).has_data()


def test_pure_components_sit_at_the_corners_of_an_equilateral_triangle():
    pure = Layer("points", np.array([0.0, 1, 0]), np.array([0.0, 0, 1]), np.ones(3))
    axes = drawn(LAYERS["field"], pure, corners=["a", "b", "c"])
    corners = np.asarray(axes.collections[-1].get_offsets())
    np.testing.assert_allclose(np.linalg.norm(corners - np.roll(corners, 1, 0), axis=1), 1)
    np.testing.assert_allclose([label.xy for label in axes.texts[-3:]], corners)


def test_a_label_that_starts_with_an_underscore_is_in_the_legend():
    (legend,) = drawn(Layer("line", X, X, label="_id")).figure.legends
    assert [text.get_text().strip() for text in legend.get_texts()] == ["_id"]


@given(st.text("$\\x_{}^<&", min_size=1, max_size=12))
def test_no_text_is_taken_for_mathematics(text):
    shown, is_math = Text()._preprocess_math(literal(text))
    assert (shown.strip(), is_math) == (text, False)


def test_zero_is_the_middle_of_an_image_with_both_signs():
    (cells,) = drawn(Layer("image", X[:2], X[:2], np.array([[3, -1], [0, 1]]))).collections
    assert cells.norm(0) == 0.5 and cells.norm(3) == 1


def test_a_forests_rows_are_named_from_the_top():
    axes = drawn(Layer("intervals", X[:2], np.arange(2), X[1:3]), y_categories=["a", "b"])
    assert [label.get_text() for label in axes.get_yticklabels()] == ["a", "b"]
    assert axes.yaxis_inverted()


def test_the_axes_reach_the_heads_of_arrows():
    assert drawn(Layer("arrows", X[:1], X[:1], np.array([[5.0, -7]]))).viewLim.contains(5, -7)


def test_panels_share_scales_and_one_legend_with_a_colour_for_each_label():
    lines = [Layer("line", X, X, label="a"), Layer("line", X, 9 * X, label="b")]
    parts = [View("", f"subject {n}", "", "", lines[n % 2 :]) for n in range(5)]
    figure = drawn(panels=parts).figure
    assert len(figure.axes) == 5 and len({axes.get_ylim() for axes in figure.axes}) == 1
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["a", "b"]
    assert len({axes.lines[-1].get_color() for axes in figure.axes}) == 1
