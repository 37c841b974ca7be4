"""Scan a mesh, then descend from its local minima. The atoms are not tied to the mesh."""

from __future__ import annotations

from dataclasses import dataclass

from fwcli.core.arrays import Points, Values
from fwcli.core.errors import require
from fwcli.core.measure import Measure
from fwcli.core.parts import Estimate, Step
from fwcli.engine.search.minima import Function, Mesh
from fwcli.lmo.search import Search, descended

# The largest mesh: its points alone take hundreds of megabytes.
MOST_POINTS = 1 << 22


@dataclass(frozen=True)
class Grid(Search):
    points: int = 4096  # in the whole mesh, which has at least the corners
    refine: bool = True  # false keeps the new atoms on the mesh

    def __post_init__(self) -> None:
        require(
            2 <= self.points <= MOST_POINTS,
            f"lmo.points is {self.points}. Give a number from 2 to {MOST_POINTS}.",
        )

    @property
    def off_mesh(self) -> bool:
        return self.refine

    def explore(self, step: Step, measure: Measure, influence: Estimate) -> tuple[Points, Values]:
        domain = step.problem.domain
        require(
            2**domain.dim <= MOST_POINTS,
            f"lmo=grid cannot mesh {domain.dim} dimensions. Use lmo=multistart.",
        )
        per_axis = max(2, int(self.points ** (1 / domain.dim) + 1e-9))
        mesh = Mesh.regular(domain, per_axis)
        if self.refine:
            return descended(step, measure, influence, mesh)
        heights = Function(influence.value, domain).heights(mesh.points)
        return mesh.points[best := mesh.lowest(heights)], heights[best]
