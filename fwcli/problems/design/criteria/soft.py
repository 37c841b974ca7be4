"""A soft maximum over the scenarios: J = (1/β)·log Σ share·exp(β·J_s).

Its minimum is also that of the plain mean under the `tilted` shares, which are in proportion to
share·exp(β·J_s). Solving again with those is the exponential method of multipliers.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy

from fwcli.core.arrays import Array, Values
from fwcli.problems.design.criteria.smooth import Criterion, Local

# Shares are divided by, so none may underflow.
LEAST_SHARE = 1e-30


@dataclass(frozen=True)
class _Tilted(Local):
    mean: Criterion


@dataclass(frozen=True)
class SoftMaximum:
    """Of a smooth criterion whose J is a mean of its scenarios' own."""

    mean: Criterion
    beta: float

    @property
    def order(self) -> float:
        return self.mean.order

    def _exponents(self, information: Array) -> Values:
        return np.log(self.mean.shares) + self.beta * self.mean.each(information)

    def value(self, information: Array) -> float:
        exponents = self._exponents(information)
        return (
            float(np.logaddexp.reduce(exponents)) / self.beta
            if exponents.max() < math.inf
            else math.inf
        )

    def tilted(self, information: Array) -> Criterion:
        shares = scipy.special.softmax(np.minimum(self._exponents(information), 1 / LEAST_SHARE))
        return replace(self.mean, shares=np.maximum(shares, LEAST_SHARE))

    def local(self, information: Array) -> Local | None:
        local = (mean := self.tilted(information)).local(information)
        return local and _Tilted(**vars(local), mean=mean)

    def curvature(self, local: Local, left: Array, right: Array) -> Array:
        """That of the tilted mean, and β times the covariance of the scenarios' slopes."""
        assert isinstance(local, _Tilted)
        shares, root = local.mean.shares[:, None], local.root[:, None]
        slopes = np.einsum("smqr,smqr->sm", left @ root, right @ root)  # each times its share
        spread = (slopes - shares * slopes.sum(axis=0)) / np.sqrt(shares)
        return local.mean.curvature(local, left, right) + self.beta * spread.T @ spread
