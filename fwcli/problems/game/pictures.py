"""Both strategies of a game, as tables and as pictures."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np

from fwcli.core.arrays import Points, Values
from fwcli.core.domain import Domain, coordinate_columns, lattice, whole_axes
from fwcli.core.measure import Measure
from fwcli.core.view import Excerpt, Layer, View
from fwcli.problems.scalar import Scalar

Labels: TypeAlias = tuple[Sequence[str], Sequence[str]] | None

# Points per axis: smooth at the width of a page.
CURVE, FIELD = 401, 81
# More names than this do not fit along an axis.
MOST_NAMED = 30
SIDES = ("player", "opponent")
COLOURS: tuple[Literal["black", "orange"], ...] = ("black", "orange")


def excerpts(player: Domain, opponent: Domain, labels: Labels, *both: Measure) -> list[Excerpt]:
    found = []
    for turn, (domain, mixture) in enumerate(zip((player, opponent), both, strict=True)):
        order = np.argsort(-mixture.weights, kind="stable")
        columns: dict[str, Any] = dict(
            zip(coordinate_columns(domain.names), mixture.atoms[order].T, strict=True)
        )
        if labels is not None:
            columns["name"] = [labels[turn][int(number) - 1] for number in mixture.atoms[order, 0]]
        columns["weight"] = mixture.weights[order]
        found.append(
            Excerpt(f"The {SIDES[turn]}'s mixture", columns, table=("atoms", "opponent")[turn])
        )
    return found


def views(
    loss: Scalar,
    sides: tuple[Domain, Domain],
    labels: Labels,
    both: tuple[Measure, Measure],
    losses: Callable[[Points, Measure], Values],
) -> list[View]:
    def faced(points: Points) -> Values:
        arrays = [*points.T[:, :, None], *both[1].atoms.T]
        return loss(arrays) @ both[1].weights

    means = faced, lambda points: losses(points, both[0])
    panels = [_side(turn, sides[turn], both[turn], means[turn]) for turn in range(2)]
    caption = (
        "At an equilibrium the player's atoms lie at the bottom, and the opponent's at the top."
    )
    title = "Each side's choices against the other's mixture"
    each = View("responses", title, "", "", [], panels=panels, caption=caption)
    over = [_over_the_loss(loss, sides, labels, both)] if len(loss.names) == 2 else []
    return over if labels else [*over, each]


def _axis(domain: Domain, count: int) -> Values:
    return np.unique(domain.project(lattice(domain, count)))


def _over_the_loss(
    loss: Scalar, sides: tuple[Domain, Domain], labels: Labels, both: tuple[Measure, Measure]
) -> View:
    (player, opponent), none = both, np.empty(0)
    ys, xs = (_axis(side, CURVE if whole_axes(side).any() else FIELD) for side in sides)
    smooth = min(len(xs), len(ys)) > 1 and not any(whole_axes(side).any() for side in sides)
    layers = [
        Layer("field" if smooth else "image", xs, ys, loss([ys[:, None], xs]), "loss"),
        Layer("level", none, player.atoms[:, 0], player.weights, "player", "black"),
        Layer("rule", opponent.atoms[:, 0], none, opponent.weights, "opponent", "orange"),
    ]
    named: dict[str, Any] = {}
    if labels is not None and max(map(len, labels)) <= MOST_NAMED:
        layers = [Layer(m.kind, m.x - 1, m.y - 1, m.z, m.label, m.colour) for m in layers]
        named = {"categories": labels[1], "y_categories": labels[0]}
    axes = f"{sides[1].names[0]} (opponent)", f"{sides[0].names[0]} (player)"
    caption = "Each line is a choice that a side plays, as thick as it is likely."
    return View(
        "strategies", "Both strategies over the loss", *axes, layers, caption=caption, **named
    )


def _side(turn: int, domain: Domain, own: Measure, mean: Callable[[Points], Values]) -> View:
    """With over two coordinates, the first two, and the others as at the heaviest atom."""
    name, colour = SIDES[turn], COLOURS[turn]
    if domain.dim == 1:
        line = _axis(domain, CURVE)
        layers = [
            Layer("line", line, mean(line[:, None]), label="expected loss", colour="blue"),
            Layer("points", own.atoms[:, 0], mean(own.atoms), own.weights, name, colour),
        ]
        return View(name, f"The {name}", domain.names[0], "expected loss", layers)
    xs, ys = np.linspace(domain.lower[:2], domain.upper[:2], FIELD).T
    points = np.tile(own.atoms[own.weights.argmax()], (FIELD**2, 1))
    points[:, 0], points[:, 1] = np.tile(xs, FIELD), np.repeat(ys, FIELD)
    inside = domain.project(points)
    near = (np.isclose(inside, points) | whole_axes(domain)).all(axis=1)
    heights = np.where(near, mean(inside), np.nan).reshape(FIELD, FIELD)
    layers = [
        Layer("field", xs, ys, heights, "expected loss"),
        Layer("points", own.atoms[:, 0], own.atoms[:, 1], own.weights, name, colour),
    ]
    return View(name, f"The {name}", domain.names[0], domain.names[1], layers)
