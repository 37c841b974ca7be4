"""Where to look for the maxima of D."""

from __future__ import annotations

import math

import numpy as np

from fwcli.core.arrays import Array, Points, Values, blockwise, middle, unique
from fwcli.core.domain import Domain, widths
from fwcli.core.measure import Measure
from fwcli.engine.newton.merge import nearest
from fwcli.engine.rows.family import FEW_DIMENSIONS, Family
from fwcli.engine.rows.ratio import Ratio
from fwcli.engine.search.descent import SAME_MINIMUM, descend, dips, distinct, settle, some_atoms

# Mesh points per peak width, at least, by dimension. D has no feature narrower than a peak.
# The second is for meshes that the first makes larger than FINE_MESH.
MESH_DENSITIES, FINE_MESH = {1: (8, 3), 2: (2,)}, 1000
# The largest mesh, in likelihood evaluations per row. Beyond it, ascents start at rows instead.
MOST_MESH_COST = 50_000
MOST_MESH = 1 << 20  # points
# A 1-D mesh keeps its likelihoods between iterations up to this many (16 MB).
MOST_CACHED = 1 << 21
# Rows, and atoms, that ascents start from where there is no mesh.
MOST_STARTS = 2000
# An atom within so many widths of a mesh's peak stands for it.
SNAP = 0.25
# Ascents find the gap to this share, which is finer than the proof that follows them bounds it.
GAP_SHARE = 1e-4
POWERS = np.arange(5)


def lattice_near(family: Family, domain: Domain, density: float) -> tuple[Points, Points]:
    """For each row, the nearest point of a binary lattice as fine as its peak, and the spacing."""
    spacing = 2.0 ** np.floor(np.log2(np.minimum(family.scales, widths(domain)) / density))
    return np.round(family.modes / spacing) * spacing, spacing


def _axes(family: Family, domain: Domain, density: int) -> list[Values]:
    nodes, spacing = lattice_near(family, domain, density / 2)
    ticks, axes = np.arange(-2 * density, 2 * density + 1) / 2, []
    for axis in range(domain.dim):
        pairs = unique(nodes[:, axis] + 1j * spacing[:, axis])
        points = pairs.real[:, None] + pairs.imag[:, None] * ticks
        axes.append(unique(np.clip(points, domain.lower[axis], domain.upper[axis])))
    return axes


class Scan:
    """A mesh that is fine where the rows are narrow, and absent where there are none.

    A maximum of D lies where some row's likelihood is concave: within a peak width of its mode.
    """

    def __init__(self, family: Family, domain: Domain) -> None:
        self.family, self.domain = family, domain
        self.axes: list[Values] = []
        self._table: tuple[Family, Array] | None = None
        for density in MESH_DENSITIES.get(domain.dim, ()):
            self.axes = _axes(family, domain, density)
            if len(self.axes[0]) <= FINE_MESH:
                break
        size = math.prod(map(len, self.axes))
        dense = len(family.blocks) == 1 or family.blocks[0].reach is None
        cost = family.mesh_cost(math.ceil(size ** (1 / domain.dim))) if dense else 0
        if cost > MOST_MESH_COST or size > MOST_MESH:
            self.axes = []

    def _heights(self, ratio: Ratio) -> Array:
        family = ratio.family
        if len(self.axes) > 1 or len(self.axes[0]) * len(family) > MOST_CACHED:
            return ratio.on_mesh(self.axes)
        if self._table is None or self._table[0] is not family:
            self._table = family, blockwise(family.ratio, self.axes[0][:, None], len(family))
        return self._table[1] @ ratio.coefficients

    def starts(
        self, ratio: Ratio, measure: Measure, rng: np.random.Generator, *, rough: bool = False
    ) -> Points:
        """Points near the maxima. A `rough` ratio's last digits, which a resumed run does not
        repeat, are kept out of them."""
        if not self.axes:
            worst = np.argsort(-ratio.coefficients)[: 10 * MOST_STARTS]
            cells = lattice_near(ratio.family.take(worst), self.domain, 1.0)[0]
            worst = worst[np.sort(np.unique(cells, axis=0, return_index=True)[1])[:MOST_STARTS]]
            atoms = some_atoms(measure, MOST_STARTS, rng)
            return np.vstack([atoms, self.domain.project(ratio.family.modes[worst])])
        heights = self._heights(ratio)
        peaks = dips(-heights)
        # Between mesh points D rises by a few percent at most, so lower peaks cannot reach 1.
        peaks = peaks[heights.ravel()[peaks] >= min(0.8, heights.max())]
        if heights.ndim == 1 and not rough:
            return _vertices(self.axes[0], heights, peaks)[:, None]
        indices = np.unravel_index(peaks, heights.shape)
        return np.column_stack([axis[i] for axis, i in zip(self.axes, indices, strict=True)])


def _vertices(axis: Values, heights: Values, peaks: Array) -> Values:
    """The top of the quartic through each peak and its neighbours, which saves Newton's steps."""
    if len(axis) < len(POWERS):
        return axis[peaks]
    near = np.minimum(np.maximum(peaks - 2, 0), len(axis) - len(POWERS))[:, None] + POWERS
    ways = axis[near] - axis[peaks, None]
    span = ways[:, -1] - ways[:, 0]
    try:
        series = np.linalg.solve((ways / span[:, None])[..., None] ** POWERS, heights[near, None])
    except np.linalg.LinAlgError:  # a mesh that jumps across many decades
        return axis[peaks]
    _, first, second, third, fourth = series.T[0]
    shift = np.zeros(len(peaks))
    with np.errstate(all="ignore"):
        for _ in range(2):
            slope = first + shift * (2 * second + shift * (3 * third + shift * 4 * fourth))
            shift -= slope / (2 * second + shift * (6 * third + shift * 12 * fourth))
    tops = axis[peaks] + shift * span
    low, high = axis[np.maximum(peaks - 1, 0)], axis[np.minimum(peaks + 1, len(axis) - 1)]
    return np.where((second < 0) & (low < tops) & (tops < high), tops, axis[peaks])


def snapped(starts: Points, width: Points, measure: Measure) -> Points:
    """Each start, or an atom close to it. Near the optimum that saves an ascent all its steps."""
    atoms = measure.atoms[nearest(starts, measure.atoms, middle(width))]
    return np.where((np.abs(atoms - starts) < SNAP * width).all(axis=1)[:, None], atoms, starts)


def maxima(ratio: Ratio, starts: Points, domain: Domain) -> tuple[Points, Values]:
    """The distinct maxima of D above the starts, and h = 1 − D at them."""
    if domain.dim <= FEW_DIMENSIONS:
        return settle(ratio.taylor, starts, domain, share=GAP_SHARE)

    def falling(points: Points) -> tuple[Values, Points]:
        values, slopes = ratio.gradient(points)
        return -np.log(np.maximum(values, 1e-300)), -slopes / np.maximum(values, 1e-300)[:, None]

    width = np.minimum(ratio.family.scales.min(axis=0), widths(domain))
    radius = float((width / widths(domain)).min())
    points, logs = descend(lambda p: falling(p)[0], falling, starts, domain, radius)
    return distinct(points, -np.expm1(-logs), SAME_MINIMUM * width)
