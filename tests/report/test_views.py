from typing import get_args, get_type_hints

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.text import Text

from fwcli.core.view import Layer, View
from fwcli.report.style import canvas, literal, picture
from fwcli.report.views import KINDS, draw_view

X = np.linspace(0.1, 0.5, 9)
MESH = [axis.ravel() for axis in np.meshgrid(X, X)]
LAYERS = {
    "bars": Layer("bars", X, X[1:]),
    "field": Layer("field", X, X[1:], np.where(np.eye(8, 9), np.nan, X)),
    "mesh": Layer("mesh", *MESH, MESH[0] * MESH[1]),
    "level": Layer("level", np.empty(0), X[2:4]),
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
    np.testing.assert_allclose([label.xy for label in axes.texts], corners)


def test_a_label_that_starts_with_an_underscore_is_in_the_legend():
    (legend,) = drawn(Layer("line", X, X, label="_id")).figure.legends
    assert [text.get_text().strip() for text in legend.get_texts()] == ["_id"]


@given(st.text("$\\x_{}^<&", min_size=1, max_size=12))
def test_no_text_is_taken_for_mathematics(text):
    shown, is_math = Text()._preprocess_math(literal(text))
    assert (shown.strip(), is_math) == (text, False)
