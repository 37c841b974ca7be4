"""The sheets that a plan allows, and what each is worth."""

from __future__ import annotations

import math

import numpy as np

from fwcli.core.arrays import Array, Points, Values
from fwcli.problems.design.criteria.smooth import ESTIMABLE
from fwcli.problems.design.models.basis import Basis
from fwcli.problems.design.sheet.lattice import Lattice
from fwcli.problems.design.sheet.layout import Layout
from fwcli.problems.design.sheet.plan import Plan
from fwcli.problems.design.sheet.score import Score

# Numbers kept of a model that is slow to evaluate, before they are forgotten: 80 MB.
REMEMBERED = 10_000_000
# Eigenvalues of M below this share of the largest are zero.
NULL = 1e-13


def estimable(information: Array, targets: Array) -> Array:
    """For each scenario and column, whether it lies in the range of M, but for rounded settings."""
    spectrum, axes = np.linalg.eigh(information)
    outside = axes.mT @ targets * (spectrum <= NULL * spectrum[:, -1:])[:, :, None]
    return np.linalg.norm(outside, axis=1) <= ESTIMABLE * np.linalg.norm(targets, axis=1)


class Space:
    """A sheet is an array of settings, (rows, dim). Several of them stack along leading axes."""

    def __init__(
        self, basis: Basis, score: Score, lattice: Lattice, plan: Plan, layout: Layout
    ) -> None:
        self.basis, self.criterion, self.score = basis, score.criterion, score
        self.lattice, self.plan, self.layout = lattice, plan, layout
        self.hard = list(plan.hard)
        self.scale = 1 / math.sqrt(plan.runs)
        self._known: dict[bytes, Array] = {}
        self.blank = np.zeros((len(layout.given), basis.region.dim))
        if plan.existing is not None:
            self.blank[layout.given] = plan.existing.points
        self.plots = [] if layout.block is None else np.split(layout.free, self._plot_ends())

    def _plot_ends(self) -> Array:
        assert self.layout.block is not None
        return np.flatnonzero(np.diff(self.layout.block[self.layout.free])) + 1

    def features(self, points: Array) -> Array:
        """Shape (scenarios, …, responses, p), and scaled so that M is per new run."""
        flat = points.reshape(-1, points.shape[-1])
        found = self._recalled(flat) if self.basis.model.differenced else self.basis.features(flat)
        return self.scale * found.reshape(len(found), *points.shape[:-1], *found.shape[2:])

    def _recalled(self, points: Points) -> Array:
        """A user's function may be slow, and an exchange keeps coming back to the same settings."""
        if len(self._known) * self.basis.surveyed[:, 0].size > REMEMBERED:
            self._known.clear()
        keys = [point.tobytes() for point in points]
        if new := {key: row for row, key in enumerate(keys) if key not in self._known}:
            found = self.basis.features(points[list(new.values())])
            self._known.update(zip(new, found.swapaxes(0, 1), strict=True))
        return np.stack([self._known[key] for key in keys], axis=1)

    def information(self, sheets: Array) -> Array:
        return self.layout.information(self.features(sheets))

    def values(self, sheets: Array) -> Values:
        """J as the search sees it."""
        return self.score.values(self.information(sheets))

    def value(self, sheet: Points) -> float:
        """J itself. The criterion adds the existing runs' information, which is here already."""
        information, criterion = self.information(sheet), self.criterion
        if criterion.partial and not estimable(information, criterion.targets).all():
            return math.inf
        if self.score.worst:
            return float(criterion.each(information - criterion.held).max())
        return criterion.value(information - criterion.held)

    def spare(self, points: Points) -> Array:
        """Without repeats: how often each candidate is left after these, and a last entry of 0."""
        copies, rows = self.lattice.factors.copies, self.lattice.listed(points)
        return np.append(copies - np.bincount(rows[rows >= 0], minlength=len(copies)), 0)

    def legal(self, sheet: Points) -> bool:
        """Whether no new run uses a candidate that was spent."""
        if self.plan.repeats:
            return True
        return bool((self.spare(sheet)[self.lattice.listed(sheet[self.layout.free])] >= 0).all())

    def on_lattice(self, sheet: Points, lattice: Lattice) -> Points | None:
        """The sheet with its new runs on this lattice; None if some run has no setting near it."""
        found, met = lattice.nearest(sheet[self.layout.free], self.hard)
        sheet = sheet.copy()
        sheet[self.layout.free] = found
        return sheet if met.all() else None
