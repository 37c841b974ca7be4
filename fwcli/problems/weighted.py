"""Weighted points: drawing from them, and drawing them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from fwcli.core.arrays import Array, Values
from fwcli.core.measure import Measure
from fwcli.core.view import Layer, View


def resample(shares: Values, count: int, rng: np.random.Generator) -> tuple[Array, Values]:
    """The distinct rows among `count` draws, and the share of the draws that each got."""
    if count < len(shares):
        rows, counts = np.unique(rng.choice(len(shares), count, p=shares), return_counts=True)
        return rows, counts / count
    counts = rng.multinomial(count, shares)
    rows = np.flatnonzero(counts)
    return rows, counts[rows] / count


def scatter(name: str, title: str, axes: Sequence[str], measures: Mapping[str, Measure]) -> View:
    """Labelled measures as stems on a line, or as dots in their first two coordinates."""
    if len(axes) == 1:
        layers = [Layer("stems", m.atoms[:, 0], m.weights, label=n) for n, m in measures.items()]
        return View(name, title, axes[0], "weight", layers)
    layers = [
        Layer("points", m.atoms[:, 0], m.atoms[:, 1], _sizes(m), n) for n, m in measures.items()
    ]
    return View(name, title, axes[0], axes[1], layers, equal_axes=True)


def _sizes(measure: Measure) -> Values | None:
    """Many equal weights are plain data, and are drawn small."""
    return None if len(measure) > 1 and not np.ptp(measure.weights) else measure.weights
