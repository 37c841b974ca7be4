"""Scan a mesh, then descend from its local minima. The atoms are not tied to the mesh."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fwcli.core.arrays import Points, Values
from fwcli.core.domain import lattice
from fwcli.core.errors import require
from fwcli.core.measure import Measure
from fwcli.core.parts import Estimate, Step
from fwcli.engine.search.descent import dips, some_atoms
from fwcli.lmo.search import Search, refine

# Descents per scan, from the mesh and again from the atoms; more only repeat one another.
MOST_DESCENTS = 64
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
        mesh = domain.project(lattice(domain, per_axis))
        heights = influence.value(mesh)
        heights = np.where(np.isnan(heights), np.inf, heights)
        best = dips(heights.reshape((per_axis,) * domain.dim))[:MOST_DESCENTS]
        if not self.refine:
            return mesh[best], heights[best]
        starts = np.concatenate([mesh[best], some_atoms(measure, MOST_DESCENTS, step.rng)])
        return refine(influence, starts, domain, 0.5 / (per_axis - 1))
