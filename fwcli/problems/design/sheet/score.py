"""The criterion for many sheets at once, and its change under the moves of an exchange.

Changing one run's regressors by δ changes the information by

    δ·uᵀ + u·δᵀ + w·δ·δᵀ,

where u is that run's row of V⁻¹X and w its diagonal entry of V⁻¹. So does swapping two runs, with
the differences of their u and w. By Woodbury's identity, such a move is scored from the inner
products of δ and u alone. Arrays are indexed (scenario, sheet, run, offer, response, regressor).
"""

from __future__ import annotations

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
    """Some sheets' J. One more run f would lower it by Σ_s ‖f·inverse_root·weighing‖², to first order."""

    values: Values
    inverse_root: Array  # H, where M⁻¹ = H·Hᵀ
    weighing: Array
    screen: Array  # the weighing by which moves are ranked


class Score:
    """J of the criterion, with the ridge, and smoothed if it has a kink."""

    def __init__(self, criterion: Criterion, sharpness: float = SHARP) -> None:
        self.criterion, self.sharpness = criterion, sharpness
        self.shares, self.targets = criterion.shares, criterion.targets[:, None]
        self.volume = isinstance(criterion, Determinant)
        self.identity = np.eye(self.targets.shape[2])

    def values(self, information: Array) -> Values:
        if self.volume and not self.criterion.partial:
            return self._log_volume(self._lower(information))
        return self.standing(information).values

    def _lower(self, information: Array) -> Array:
        ridge = RIDGE + RIDGE_SHARE * information.trace(axis1=2, axis2=3)
        return np.linalg.cholesky(information + ridge[..., None, None] * self.identity)

    def _log_volume(self, lower: Array) -> Values:
        logarithms = np.log(lower.diagonal(axis1=2, axis2=3)).sum(axis=2)
        return self.criterion.offset - 2 * self.shares @ logarithms

    def standing(self, information: Array) -> Standing:
        lower = self._lower(information)
        inverse_root, shares = np.linalg.inv(lower).mT, self.shares[:, None, None, None]
        if self.volume and not self.criterion.partial:
            weighing = np.sqrt(shares) * self.identity
            return Standing(self._log_volume(lower), inverse_root, weighing, weighing)
        factor = inverse_root.mT @ self.targets
        if self.volume:
            span, triangle = np.linalg.qr(factor)
            heights = np.log(np.abs(triangle.diagonal(axis1=2, axis2=3))).sum(axis=2)
            values, weighing = 2 * self.shares @ heights, np.sqrt(shares) * span
            return Standing(values + self.criterion.offset, inverse_root, weighing, span)
        if self.criterion.kinked:
            spectrum, axes = np.linalg.eigh(factor.mT @ factor)
            variances, weighing = self._norm(factor @ axes, spectrum, self.sharpness)
            screen = self._norm(factor @ axes, spectrum, BLUNT)[1]
        else:
            variances = self.shares @ np.square(factor).sum(axis=(2, 3))
            weighing = screen = factor * np.sqrt(shares / variances[:, None, None])
        return Standing(np.log(variances) + self.criterion.offset, inverse_root, weighing, screen)

    def _norm(self, turned: Array, spectrum: Array, order: float) -> tuple[Values, Array]:
        """The mean norm of the eigenvalues, and the weighing of its logarithm."""
        top = spectrum[..., -1:]
        ratios = np.maximum(spectrum / top, 0)
        norm = (ratios**order).sum(axis=2, keepdims=True) ** (1 / order)
        mean = self.shares @ (top * norm)[..., 0]
        slopes = (ratios / norm) ** (order - 1) * self.shares[:, None, None] / mean[:, None]
        return mean, turned * np.sqrt(slopes)[:, :, None]

    def _mean(self, values: Array) -> Array:
        return values[0] if len(values) == 1 else np.tensordot(self.shares, values, 1)

    def changes(self, at: Standing, moves: Moves) -> Array:
        """The change in J, shape (sheets, runs, offers). For E it only ranks the moves."""
        whitened = moves.times(at.inverse_root)
        kernel = _kernel(whitened)
        if self.volume and not self.criterion.partial:
            return -self._mean(_log_growth(kernel))
        if self.volume:  # det C = det M_nuisance / det M
            nuisance = self.identity - at.screen @ at.screen.mT
            return self._mean(_log_growth(_kernel(whitened.times(nuisance))) - _log_growth(kernel))
        seen = _products(whitened.times(at.screen))
        with np.errstate(all="ignore"):
            left = 1 - _reduction(kernel, seen).sum(axis=0)
        return np.log(np.where(left > 0, left, np.inf))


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
