"""The E criterion, λ_max(C), which has a kink wherever that eigenvalue is repeated.

λ_max(C) is the greatest tr(W·C) over positive W of trace one. A stand-in holds W near the previous
stand-in's W₀, and off the boundary by a faint barrier:

    max over W of  tr(W·C)/unit − ε·(‖W − W₀‖²/2 − BARRIER·log det W)

`unit` is λ_max where the stage began. Dividing by it stands for the logarithm, and keeps the
stand-in convex.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from fwcli.core.arrays import Array, Values
from fwcli.problems.design.criteria.smooth import Criterion, Local, elfving_bound, squares

# It rounds the corner at which an eigenvalue starts to count, and adds ε times itself to the gap.
BARRIER = 1e-5
# Newton's method finds W's trace from above in a handful of steps.
MOST_STEPS = 50


def _softened(excess: Array) -> Array:
    """The positive w with w − BARRIER/w = excess: max(excess, 0), with its corner rounded."""
    larger = (np.abs(excess) + np.hypot(excess, 2 * math.sqrt(BARRIER))) / 2
    return np.where(excess > 0, larger, BARRIER / larger)


def _spectrum(pulls: Array) -> Array:
    """W's eigenvalues from those of W₀ + C/(ε·unit), which are shifted until they sum to one."""
    excess = pulls - pulls[:, -1:] + 1
    for _ in range(MOST_STEPS):
        spectrum = _softened(excess)
        surplus = spectrum.sum(axis=1, keepdims=True) - 1
        if surplus.max() < 1e-15:
            break
        excess -= surplus / (spectrum**2 / (spectrum**2 + BARRIER)).sum(axis=1, keepdims=True)
    return spectrum / (1 + surplus)


class Eigenvalue(Criterion):
    kinked = True
    faintest = 2e-5

    def _each(self, factor: Array) -> Values:
        return np.log(self._pooled(np.linalg.eigvalsh(factor.mT @ factor)[:, -1]))

    @property
    def _units(self) -> Values:
        return np.broadcast_to(self.stage["unit"], self.shares.shape)

    def _pull(self, factor: Array) -> Array:
        scale = self.stage["epsilon"] * self._units[:, None, None]
        return self.stage["centre"] + factor.mT @ factor / scale

    def _smoothed(self, factor: Array) -> float:
        pulls = np.linalg.eigvalsh(self._pull(factor))
        spectrum = _spectrum(pulls)
        terms = spectrum * (pulls - spectrum / 2) + BARRIER * np.log(spectrum)
        best = self.shares @ (terms - squares(self.stage["centre"]) / 2).sum(axis=1)
        return float(self.stage["epsilon"] * best + self.shares @ np.log(self._units) - 1)

    def _weighing(self, factor: Array) -> tuple[Array, Array, Array]:
        pulls, axes = np.linalg.eigh(self._pull(factor))
        spectrum = _spectrum(pulls)
        scale = np.sqrt((self.shares / self._units)[:, None] * spectrum)
        return factor @ axes * scale[:, None], spectrum, axes

    def _outer_curvature(self, local: Local, left: Array, right: Array) -> Array:
        """Daleckii–Krein: the divided differences of `_softened` weigh dC in W's eigenvectors."""
        total, size = np.zeros((left.shape[1],) * 2), local.spectrum.shape[1]
        for scenario, spectrum in enumerate(local.spectrum):
            turned = local.solved[scenario] @ local.axes[scenario]
            change = (left[scenario] @ turned)[:, :, None] * (right[scenario] @ turned)[:, None]
            change = (change + change.mT) / 2
            divided = 1 / (1 + BARRIER / np.outer(spectrum, spectrum))
            shift = change.diagonal(axis1=1, axis2=2) @ divided.diagonal() / divided.trace()
            rows = (change - shift[:, None, None] * np.eye(size)) * np.sqrt(divided)
            rows = rows.reshape(len(rows), size * size)
            total += self.shares[scenario] / self._units[scenario] ** 2 * (rows @ rows.T)
        return total / self.stage["epsilon"]

    def _base(self, local: Local) -> float:
        """λ_max(C) ≥ tr(W·C), which is a trace criterion."""
        targets = self.targets @ local.axes * np.sqrt(local.spectrum)[:, None]
        return elfving_bound(self, targets, local.root)

    def staged(self, epsilon: float, information: Array | None = None) -> Criterion:
        factor, centre = self.targets, np.zeros_like(self.targets)
        if information is not None and (local := self.local(information)) is not None:
            factor = local.inverse_root.mT @ self.targets
            centre = local.axes * local.spectrum[:, None] @ local.axes.mT
        unit = np.exp(self._each(factor))
        return replace(self, stage={"epsilon": np.array(epsilon), "centre": centre, "unit": unit})
