"""Where to look for the maxima of D."""

from __future__ import annotations

import functools
import math
import sys
from dataclasses import replace

import numpy as np

from fwcli.core.arrays import Array, Points, Values, blockwise, unique
from fwcli.core.domain import Domain, widths
from fwcli.core.measure import Measure
from fwcli.engine.rows.family import FEW_DIMENSIONS, Family
from fwcli.engine.rows.ratio import Ratio
from fwcli.engine.search.descent import SAME_MINIMUM, quasi_newton
from fwcli.engine.search.minima import Function, Mesh, Minima, Proposal, first_of_each
from fwcli.engine.search.probes import some_atoms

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
# Ascents also start from so many atoms in two dimensions, where the mesh is coarser.
PLANAR_ATOMS = 64
# Between mesh points D rises by a few percent at most, so lower peaks cannot reach 1.
LOWEST_PEAK = 0.8
# Ascents find the gap to this share, which is finer than the proof that follows them bounds it.
GAP_SHARE = 1e-4


def lattice_near(family: Family, domain: Domain, density: float) -> tuple[Points, Points]:
    """For each row, the nearest point of a binary lattice as fine as its peak, and the spacing."""
    spacing = 2.0 ** np.floor(np.log2(np.minimum(family.scales, widths(domain)) / density))
    return np.round(family.modes / spacing) * spacing, spacing


def axes_near(family: Family, domain: Domain, density: int) -> list[Values]:
    """Along each axis, about so many points per width, within two widths of the rows' peaks."""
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

    _table: tuple[Family, Array] | None = None

    def __init__(self, family: Family, domain: Domain) -> None:
        self.family, self.domain = family, domain
        self.axes: list[Values] = []
        for density in MESH_DENSITIES.get(domain.dim, ()):
            self.axes = axes_near(family, domain, density)
            if len(self.axes[0]) <= FINE_MESH:
                break
        size = math.prod(map(len, self.axes))
        dense = len(family.blocks) == 1 or family.blocks[0].reach is None
        cost = family.mesh_cost(math.ceil(size ** (1 / domain.dim))) if dense else 0
        if cost > MOST_MESH_COST or size > MOST_MESH:
            self.axes = []

    @functools.cached_property
    def mesh(self) -> Mesh:
        return replace(Mesh.product(self.axes), ceiling=1 - LOWEST_PEAK)

    def tabulated(self, ratio: Ratio, points: Points) -> Values | None:
        """D at points that never change, if their likelihoods are few enough to keep."""
        family = ratio.family
        if len(points) * len(family) > MOST_CACHED:
            return None
        if self._table is None or self._table[0] is not family:
            self._table = family, blockwise(family.ratio, points, family.entries)
        return self._table[1] @ ratio.coefficients

    def proposals(self, ratio: Ratio, measure: Measure, rng: np.random.Generator) -> list[Proposal]:
        """The mesh, or else the atoms and the modes of the worst-served rows."""
        if not self.axes:
            worst = np.argsort(-ratio.coefficients)[: 10 * MOST_STARTS]
            cells = lattice_near(ratio.family.take(worst), self.domain, 1.0)[0]
            modes = ratio.family.modes[worst[first_of_each(cells)[:MOST_STARTS]]]
            return [some_atoms(measure, MOST_STARTS, rng), self.domain.project(modes)]
        if len(self.axes) > 1:
            mesh = replace(self.mesh, values=1 - ratio.on_mesh(self.axes).ravel())
            return [mesh, some_atoms(measure, PLANAR_ATOMS, rng)]
        heights = self.tabulated(ratio, self.mesh.points)
        return [
            replace(
                self.mesh, values=1 - (ratio.on_mesh(self.axes) if heights is None else heights)
            )
        ]


def searchable(ratio: Ratio, domain: Domain) -> Function:
    """h = 1 − D. In many dimensions its Hessian is dear, and BFGS works on −log D."""

    def falling(points: Points) -> tuple[Values, Points]:
        values, slopes = ratio.gradient(points)
        values = np.maximum(values, sys.float_info.min)
        return -np.log(values), -slopes / values[:, None]

    def ascent(starts: Points) -> Minima:
        points, logs = quasi_newton(falling, starts, domain, float((width / widths(domain)).min()))
        return points, -np.expm1(-logs)

    h = Function(
        lambda points: 1 - ratio.value(points), domain, taylor=ratio.taylor, share=GAP_SHARE
    )
    if domain.dim <= FEW_DIMENSIONS:
        return h
    width = np.minimum(ratio.family.scales.min(axis=0), widths(domain))
    return replace(h, own_descent=ascent, resolution=SAME_MINIMUM * width)
