"""The sample that a measure is matched to, read from a table or simulated."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy

from fwcli.core.arrays import Array, Points, Values
from fwcli.core.domain import Box
from fwcli.core.errors import require
from fwcli.core.measure import Measure
from fwcli.core.problem import Columns
from fwcli.core.settings import Sources, TableSettings
from fwcli.core.view import Layer, View

# Simulated clusters have centres N(0, SPREAD²·I): mostly apart, with some overlap in a plane.
SPREAD = 2.5
# More marks than this only blacken a picture.
MOST_MARKS = 3000
# From this many on, atoms of equal weight are drawn as small as the data, so as not to hide it.
FEW = 30
# Rows tried as minimisers of h. Each costs a pass over the sample.
MOST_CANDIDATES = 256
# The interquartile range of the standard normal distribution.
NORMAL_IQR = 1.349
# Up to this ½‖x‖², expanding a squared distance into products loses no more than 1e-12.
MOST_EXPANDED = 5e3


@dataclass(frozen=True)
class Sample:
    """Weighted points, and the box in which the matching measure lies."""

    measure: Measure
    domain: Box
    simulated: bool = False

    @property
    def points(self) -> Points:
        return self.measure.atoms

    @property
    def weights(self) -> Values:
        return self.measure.weights

    def deviations(self) -> Values:
        """Silverman's scale for each coordinate, which an outlier cannot inflate; 1 if constant."""
        shifted = self.points - self.points[0]
        deviations = np.sqrt(self.weights @ np.square(shifted - self.weights @ shifted))
        low, high = np.quantile(
            shifted, [0.25, 0.75], axis=0, weights=self.weights, method="inverted_cdf"
        )
        robust = np.where(high > low, np.minimum(deviations, (high - low) / NORMAL_IQR), deviations)
        return np.where(robust > 0, robust, 1.0)

    def some_rows(self, most: int = MOST_CANDIDATES) -> Points:
        """Rows evenly spaced through the table."""
        return self.points[:: math.ceil(len(self.measure) / most)]

    def draw(self, count: int, rng: np.random.Generator) -> Points:
        """Rows in proportion to their weights, by systematic sampling, so as few repeat as can."""
        order = rng.permutation(len(self.measure))
        marks = (np.arange(count) + rng.random()) / count
        return self.points[order[np.searchsorted(np.cumsum(self.weights[order])[:-1], marks)]]

    def scatter(self, count: int, blur: Values | float, rng: np.random.Generator) -> Points:
        """Rows plus Gaussian noise: particles that start together would never part."""
        noise = blur * rng.standard_normal((count, self.measure.dim))
        return self.domain.project(self.draw(count, rng) + noise)

    def tables(self) -> dict[str, Columns]:
        columns = dict(zip(self.domain.names, self.points.T, strict=True))
        return {"data": columns} if self.simulated else {}

    def view(self, name: str, title: str, measure: Measure, *under: Layer) -> View:
        """The measure over the sample, in the first two coordinates."""
        names, atoms = self.domain.names, measure.atoms
        if measure.dim == 1:
            bins = min(60, math.ceil(2 * math.sqrt(len(self.measure))))
            mass, edges = np.histogram(self.points[:, 0], bins, weights=self.weights)
            heights = mass / np.diff(edges)
            stems = measure.weights * heights.max() / measure.weights.max()
            layers = [
                Layer("bars", edges, heights, label="data"),
                *under,
                Layer("stems", atoms[:, 0], stems, label="atoms, height in proportion to weight"),
            ]
            return View(name, title, names[0], "density", layers)
        shown = self.some_rows(MOST_MARKS)
        sizes = measure.weights if np.ptp(measure.weights) > 0 or len(measure) < FEW else None
        layers = [
            *under,
            Layer("points", shown[:, 0], shown[:, 1], label="data"),
            Layer("points", atoms[:, 0], atoms[:, 1], sizes, "atoms"),
        ]
        return View(name, title, names[0], names[1], layers)


@dataclass(frozen=True)
class SampleSettings(TableSettings):
    """Without a table, `n` points from a mixture of `clusters` Gaussians in `dim` coordinates."""

    n: int = 200
    dim: int = 2
    clusters: int = 4

    def sample(self, sources: Sources, noise: float = 1.0) -> Sample:
        if (rows := self.rows(sources)) is not None:
            measure = Measure(rows.points, rows.weights).pruned()
            return Sample(measure, self.box(measure.atoms, rows.names))
        for name in ("n", "dim", "clusters"):
            value = getattr(self, name)
            require(value >= 1, f"problem.{name} is {value}. Give a whole number of at least 1.")
        centres = SPREAD * sources.rng.standard_normal((self.clusters, self.dim))
        points = centres[np.arange(self.n) % self.clusters]
        points += noise * sources.rng.standard_normal(points.shape)
        return Sample(Measure(points), self.box(points), simulated=True)


def log_kernel(left: Points, right: Points) -> Array:
    """−½‖left_i − right_j‖² for centred points: one matrix product, unless some lie far out."""
    first, second = (-0.5 * np.einsum("ij,ij->i", points, points) for points in (left, right))
    if min(first.min(initial=0), second.min()) < -MOST_EXPANDED:
        return -0.5 * scipy.spatial.distance.cdist(left, right, "sqeuclidean")
    wide = np.column_stack([left, first, np.ones(len(left))])
    return wide @ np.column_stack([right, np.ones(len(right)), second]).T


def bandwidths(setting: float | list[float] | None, usual: Values) -> Values:
    """`problem.bandwidth` as one length for each coordinate."""
    given = np.array(usual if setting is None else setting, dtype=float, ndmin=1)
    require(
        len(given) in (1, len(usual)) and (np.isfinite(given) & (given > 0)).all(),
        f"problem.bandwidth is {setting}. Give a finite, positive number, "
        f"or a list with one for each of the {len(usual)} coordinates.",
    )
    return np.broadcast_to(given, usual.shape)
