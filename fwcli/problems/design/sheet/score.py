"""The criterion for many sheets at once, and its change under the moves of an exchange.

Changing one run's regressors by δ changes the information by

    δ·uᵀ + u·δᵀ + w·δ·δᵀ,

where u is that run's row of V⁻¹X and w its diagonal entry of V⁻¹. So does swapping two runs, with
the differences of their u and w. By Woodbury's identity, such a move is scored from the inner
products of δ and u alone. Arrays are indexed (scenario, sheet, run, offer, response, regressor).
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fwcli.core.arrays import Array, Values
from fwcli.problems.design.criteria.smooth import Criterion, Determinant

# Added to M, so that a search can pass through singular sheets: a little, and a share of its trace.
RIDGE = 1e-9
RIDGE_SHARE = 1e-12
# For E, λ_max is smoothed to the eigenvalues' norm of this order. Moves are screened with a low
# order, which also sees the eigenvalues that a move would lift to the top.
SHARP = 400.0
BLUNT = 3.0
# The worst of several scenarios is smoothed to a soft maximum, this many times as sharp.
WORST_SHARPNESS = 2.5
TINY = 1e-300


class Moves(NamedTuple):
    """δ = offers − rows. The axes of runs and of offers are of length one where they are shared."""

    offers: Array
    rows: Array
    weighed: Array  # u
    own: Array  # w, shape (runs, offers)

    def times(self, matrices: Array) -> Moves:
        offers, rows, weighed = (_times(part, matrices) for part in self[:3])
        return Moves(offers, rows, weighed, self.own)


@dataclass(frozen=True)
class Standing:
    """Some sheets' J. One more run f would lower it by Σ_s ‖f·root_s‖², to first order."""

    values: Values
    each: Array  # J in each scenario by itself
    inverse_root: Array  # H, where M⁻¹ = H·Hᵀ
    weighing: Array  # root = H·weighing
    screen: Array  # each scenario's own weighing, by which moves are ranked


@dataclass(frozen=True)
class Score:
    """J of the criterion, with the ridge, and smoothed if it has a kink.

    Scenarios are pooled as (1/β)·log Σ share·exp(β·J). That is their mean for β = 0, the logarithm
    of the mean variance for β = 1, and nears the `worst` of them as β grows.
    """

    criterion: Criterion
    worst: bool = False
    sharpness: float = SHARP
    prior: Values | float = 0.0  # precisions that are added to the diagonal of M

    @property
    def volume(self) -> bool:
        return isinstance(self.criterion, Determinant)

    @property
    def kinked(self) -> bool:
        return self.worst or self.criterion.kinked

    @functools.cached_property
    def _identity(self) -> Array:
        return np.eye(self.criterion.targets.shape[1])

    @functools.cached_property
    def _offsets(self) -> Array:
        return np.reshape(self.criterion.offsets, (-1, 1))

    def _pooled(self, each: Array) -> tuple[Array, Array]:
        """J from each scenario's along the first axis, and its slope in each."""
        shares = self.criterion.shares.reshape(-1, *[1] * (each.ndim - 1))
        if len(each) == 1:
            return each[0], shares
        if not self.worst and (self.volume or self.criterion.logged):
            return np.tensordot(self.criterion.shares, each, 1), shares
        beta = WORST_SHARPNESS * self.sharpness if self.worst else 1.0
        top = each.max(axis=0)
        with np.errstate(invalid="ignore"):
            terms = np.exp(beta * np.fmin(each - top, 0)) * (1.0 if self.worst else shares)
        total = terms.sum(axis=0)
        return top + np.log(total) / beta, terms / total

    def values(self, information: Array) -> Values:
        if self.volume and not self.criterion.partial:
            return self._pooled(self._offsets - _log_determinants(self._lower(information)))[0]
        return self.standing(information).values

    def _lower(self, information: Array) -> Array:
        ridge = RIDGE + RIDGE_SHARE * information.trace(axis1=2, axis2=3)
        ridge = ridge[..., None, None] + self.prior
        return np.linalg.cholesky(information + ridge * self._identity)

    def standing(self, information: Array) -> Standing:
        lower, targets = self._lower(information), self.criterion.targets[:, None]
        inverse_root = np.linalg.inv(lower).mT
        if self.volume and not self.criterion.partial:
            each, weighing, screen = -_log_determinants(lower), self._identity, self._identity
        elif self.volume:
            screen, triangle = np.linalg.qr(inverse_root.mT @ targets)
            each, weighing = _log_determinants(triangle), screen
        elif self.criterion.kinked:
            factor = inverse_root.mT @ targets
            spectrum, axes = np.linalg.eigh(factor.mT @ factor)
            each, weighing = _log_norm(factor @ axes, spectrum, self.sharpness)
            screen = _log_norm(factor @ axes, spectrum, BLUNT)[1]
        else:
            factor = inverse_root.mT @ targets
            variances = np.square(factor).sum(axis=(2, 3))
            each, screen = np.log(variances), factor / np.sqrt(variances)[..., None, None]
            weighing = screen
        values, slopes = self._pooled(each := each + self._offsets)
        weighing = weighing * np.sqrt(slopes)[..., None, None]
        return Standing(values, each, inverse_root, weighing, screen)

    def changes(self, at: Standing, moves: Moves) -> Array:
        """The change in J, shape (sheets, runs, offers). For E it only ranks the moves."""
        whitened = moves.times(at.inverse_root)
        kernel = _kernel(whitened)
        if self.volume and not self.criterion.partial:
            changes = -_log_growth(kernel)
        elif self.volume:  # det C = det M_nuisance / det M
            nuisance = self._identity - at.screen @ at.screen.mT
            changes = _log_growth(_kernel(whitened.times(nuisance))) - _log_growth(kernel)
        else:
            with np.errstate(all="ignore"):
                left = 1 - _reduction(kernel, _products(whitened.times(at.screen)))
            changes = np.log(np.where(left > 0, left, np.inf))
        if len(changes) == 1:
            return changes[0]
        return self._pooled(at.each[..., None, None] + changes)[0] - at.values[:, None, None]


def _log_determinants(triangles: Array) -> Array:
    """Of the matrices whose triangular roots these are."""
    return 2 * np.log(np.abs(triangles.diagonal(axis1=2, axis2=3))).sum(axis=2)


def _log_norm(turned: Array, spectrum: Array, order: float) -> tuple[Array, Array]:
    """The logarithm of the eigenvalues' norm, and its weighing."""
    top = spectrum[..., -1:]
    ratios = np.maximum(spectrum / top, 0)
    norm = (ratios**order).sum(axis=2, keepdims=True) ** (1 / order)
    slopes = (ratios / norm) ** (order - 1) / (top * norm)
    return np.log(top * norm)[..., 0], turned * np.sqrt(slopes)[:, :, None]


Blocks = tuple[Array, Array, Array]  # the corners δδ, δu and uu of a symmetric matrix


def _times(vectors: Array, matrices: Array) -> Array:
    product = vectors.reshape(*vectors.shape[:2], -1, vectors.shape[-1]) @ matrices
    return product.reshape(*product.shape[:2], *vectors.shape[2:-1], -1)


def _dot(left: Array, right: Array) -> Array:
    """Inner products between the responses' vectors."""
    if right.shape[3] > 1:
        return np.einsum("...rp,...qp->...rq", left, right)
    product = left.reshape(*left.shape[:3], -1, left.shape[-1]) @ right[:, :, :, 0].mT
    return product.reshape(*product.shape[:3], *left.shape[3:5], -1)


def _products(moves: Moves) -> Blocks:
    offers, rows, weighed, _ = moves
    crossed = _dot(offers, rows)
    squared = _dot(offers, offers) + _dot(rows, rows) - crossed - crossed.mT
    return squared, _dot(offers, weighed) - _dot(rows, weighed), _dot(weighed, weighed)


def _kernel(moves: Moves) -> Blocks:
    """The matrix that Woodbury's identity inverts."""
    squared, mixed, weighed = _products(moves)
    identity = np.eye(squared.shape[-1])
    return squared, mixed + identity, weighed - moves.own[..., None, None] * identity


def _whole(blocks: Blocks) -> Array:
    first, mixed, last = np.broadcast_arrays(*blocks)
    return np.block([[first, mixed], [mixed.mT, last]])


def _growth(kernel: Blocks) -> Array:
    """det M after the move over det M before it."""
    first, mixed, last = kernel
    if (responses := first.shape[-1]) == 1:
        return (mixed * mixed - first * last)[..., 0, 0]
    return (-1) ** responses * np.linalg.det(_whole(kernel))


def _log_growth(kernel: Blocks) -> Array:
    return np.log(np.maximum(_growth(kernel), TINY))


def _reduction(kernel: Blocks, seen: Blocks) -> Array:
    """tr(kernel⁻¹·seen), the fall in the variance; −inf where the move leaves M singular."""
    growth, (first, mixed, last) = _growth(kernel), kernel
    regular = growth > RIDGE_SHARE
    if first.shape[-1] == 1:
        fall = (2 * mixed * seen[1] - last * seen[0] - first * seen[2])[..., 0, 0] / growth
    else:
        whole = _whole(kernel)
        whole[~regular] = np.eye(whole.shape[-1])
        fall = np.linalg.solve(whole, _whole(seen)).trace(axis1=-2, axis2=-1)
    return np.where(regular, fall, -np.inf)
