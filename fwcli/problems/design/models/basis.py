"""The regressors in the basis that is orthonormal on the survey, whatever the user's units."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Array, Points, Values, blocks, squared_distances
from fwcli.core.expansion import Taylor
from fwcli.core.measure import Measure
from fwcli.problems.design.models.model import Model, column_sizes, orthogonalised, stacked
from fwcli.problems.design.models.survey import Survey

# A start serves a scenario if its information there is at least this share of the survey's.
ADEQUATE = 1e-6
# A model's evaluation has a fixed cost that pays only on blocks larger than the usual ones.
JET_ENTRIES = 1 << 20
# The limits on a width, as shares of a range: a cusp has none, and a plateau has no end.
NARROWEST, WIDEST = 1e-10, 0.5
# Points whose regressors differ by less than this share are one point.
TWINS = 1e-6


def times(features: Array, matrices: Array) -> Array:
    """Each row of regressors times its scenario's matrix, in one product."""
    return (stacked(features) @ matrices).reshape(*features.shape[:-1], matrices.shape[-1])


def heights(features: Array, root: Array) -> Values:
    """The sensitivity d(x) = Σ ‖f(x)·root‖², over scenarios and responses."""
    found = np.empty(features.shape[1])
    for block in blocks(len(found), features[:, :1].size):
        projected = times(features[:, block], root)
        found[block] = np.einsum("smqr,smqr->m", projected, projected)
    return found


def information(features: Array, weights: Values) -> Array:
    """M = Σ_j w_j f(x_j) f(x_j)ᵀ for each scenario, summed over the responses."""
    rows = stacked(features * np.sqrt(weights)[:, None, None])
    return rows.mT @ rows  # BLAS then forms only one triangle


class Basis:
    """Equal weights on the survey have the identity as their information matrix."""

    obstacle = ""  # why a proof failed, so that no later stage spends as long on failing again

    def __init__(self, model: Model, survey: Survey, values: Array) -> None:
        self.model, self.region, self.survey = model, model.region, survey
        self.shares, self.size = model.scenarios.shares, len(model.labels)
        self.responses = model.responses
        sizes = column_sizes(values)
        triangle: Array = np.empty((len(values), 0, self.size))
        for block in blocks(values.shape[1], self.responses * self.size):  # so as to stay in cache
            rows = np.concatenate([triangle, stacked(values[:, block]) / sizes], axis=1)
            triangle = np.asarray(np.linalg.qr(rows, mode="r"))
        triangle /= np.sqrt(values.shape[1])
        self.whitener = np.linalg.inv(triangle) / sizes.mT
        self.conditioning = float(np.linalg.cond(triangle).max())  # of the change of basis
        self.surveyed = times(values, self.whitener)
        diagonal = np.abs(self.whitener.diagonal(axis1=1, axis2=2))
        self.log_volumes = np.log(diagonal).sum(axis=1) + model.log_volumes()
        self.width = len(self.shares) * self.responses * self.size

    @classmethod
    def of(cls, model: Model, like: Survey | None = None) -> Basis | None:
        """None if the model cannot be put in a well-conditioned basis."""
        survey = Survey(model) if like is None else like.of(model)
        values = model.condition(survey.points, survey.values)
        return None if values is None else cls(model, survey, values)

    def features(self, points: Points) -> Array:
        """f, shape (scenarios, m, q, p)."""
        return times(self.model.values(points), self.whitener)

    def information(self, measure: Measure) -> Array:
        return sum(
            information(self.features(measure.atoms[block]), measure.weights[block])
            for block in blocks(len(measure), self.width)
        )  # type: ignore[return-value]

    def heights(self, points: Points, root: Array) -> Values:
        found, root = np.empty(len(points)), self.whitener @ root
        for block in blocks(len(points), self.width):
            clock.check()
            found[block] = heights(self.model.values(points[block]), root)
        return found

    def along(self, root: Array, points: Points, axis: int, nodes: Array) -> tuple[Array, Array]:
        """Each point with one coordinate set to each node (shared, or its own), and d there."""
        trials = np.repeat(points[:, None], nodes.shape[-1], axis=1)
        trials[:, :, axis] = nodes
        inside = self.region.project(trials.reshape(-1, points.shape[1]))
        return inside.reshape(trials.shape), self.heights(inside, root).reshape(trials.shape[:2])

    def tangents(self, points: Points) -> Array:
        """f and its slopes along the moving axes in the unit box: (scenarios, m, 1 + n, q, p)."""
        return times(self.model.jet(points)[:, :, : 1 + len(self.region.moving)], self.whitener)

    def taylor(self, points: Points, root: Array, level: float) -> Taylor:
        """h = level − d to second order."""
        n = len(self.region.moving)
        runs = blocks(len(points), self.width * (1 + n + n * n), JET_ENTRIES)
        parts = [self.second_order(points[block], root, level)[0] for block in runs]
        return (
            parts[0] if len(parts) == 1 else Taylor(*map(np.concatenate, zip(*parts, strict=True)))
        )

    def second_order(self, points: Points, root: Array, level: float) -> tuple[Taylor, Array]:
        """h to second order, and the tangents. Over a width, f changes by about its size."""
        clock.check()
        jet, moving = self.model.jet(points), self.region.moving
        (scenarios, count), n, sides = jet.shape[:2], len(moving), self.region.sides[moving]
        tangents = times(jet[:, :, : 1 + n], self.whitener)
        projected = times(tangents, root)
        flat = projected.reshape(scenarios, count, 1 + n, -1)
        gram = (flat @ flat.mT).sum(axis=0)
        pulled = times(projected[:, :, 0], (self.whitener @ root).mT).reshape(
            scenarios, count, -1, 1
        )
        second = jet[:, :, 1 + n :].reshape(scenarios, count, n * n, pulled.shape[2]) @ pulled
        curved = gram[:, 1:, 1:] + second.sum(axis=0).reshape(count, n, n)
        slopes, width = np.zeros((2, *points.shape))
        hessians = np.zeros((*points.shape, points.shape[1]))
        slopes[:, moving] = -2 * gram[:, 0, 1:] / sides
        hessians[:, moving[:, None], moving] = -2 * curved / sides / sides[:, None]
        hessians += self.region.curvature(points, slopes)
        turns = times(jet[:, :, 1 + n :: n + 1], self.whitener)
        sizes, turning = (np.einsum("smaqp,smaqp->ma", part, part) for part in (tangents, turns))
        size = sizes[:, :1] + scenarios
        rate = np.sqrt(sizes[:, 1:] / size + np.sqrt(turning / size))
        width[:, moving] = sides / np.minimum(np.maximum(rate, 1 / WIDEST), 1 / NARROWEST)
        return Taylor(level - gram[:, 0, 0], slopes, hessians, width), tangents

    def targets(self, columns: Array, volume_only: bool = False) -> Array:
        """Combinations of the user's coefficients, shape (scenarios, p, r), in this basis.

        If only the determinant of their covariance matters, they are made orthogonal before they
        are rounded.
        """
        recoded = [self.model.recode(matrix, index) for index, matrix in enumerate(columns)]
        if volume_only:
            recoded = [orthogonalised(matrix)[0] for matrix in recoded]
        return self.whitener.mT @ np.array(recoded).astype(float)

    def start(self, rng: np.random.Generator) -> Measure:
        """Random survey points, each likely in proportion to the volume that it adds.

        Two such draws of p points leave M well conditioned. More are made for any scenario that
        they serve badly.
        """
        rows = [*self._volume_sample(0, rng), *self._volume_sample(len(self.shares) - 1, rng)]
        for scenario in np.flatnonzero(~self.serves(rows)):
            if not self.serves(rows)[scenario]:
                rows += self._volume_sample(int(scenario), rng)
        return Measure(self.survey.points[rows]).tidied()

    def serves(self, rows: Sequence[int] | Array) -> Array:
        """For each scenario, whether equal weights on these survey points estimate everything."""
        features = stacked(self.surveyed[:, rows])
        return np.linalg.eigvalsh(features.mT @ features)[:, 0] > ADEQUATE * len(rows)

    def _volume_sample(self, scenario: int, rng: np.random.Generator) -> list[int]:
        features = stacked(self.surveyed)[scenario]
        left = np.einsum("mp,mp->m", features, features)
        rows, spanned = [], np.zeros((self.size, self.size))
        for index, share in enumerate(rng.random(self.size)):
            clock.check()
            total = np.cumsum(np.maximum(left, 0))
            rows.append(int(np.searchsorted(total, share * total[-1], side="right")))
            fresh = features[rows[-1]] - spanned.T @ (spanned @ features[rows[-1]])
            spanned[index] = fresh / np.linalg.norm(fresh)
            left -= np.square(features @ spanned[index])
        return [row // self.responses for row in rows]


def without_twins(basis: Basis, measure: Measure) -> Measure:
    """Points with the same regressors pooled at the heaviest, however far apart they lie."""
    order = np.argsort(-measure.weights, kind="stable")
    rows = basis.features(measure.atoms[order]).swapaxes(0, 1).reshape(len(measure), -1)
    near = squared_distances(rows, rows) <= TWINS**2 * np.square(rows).sum(axis=1)
    np.fill_diagonal(near, True)
    leaders, group = np.unique(near.argmax(axis=1), return_inverse=True)
    if len(leaders) == len(measure):
        return measure
    return Measure(measure.atoms[order[leaders]], np.bincount(group, measure.weights[order]))
