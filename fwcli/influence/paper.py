"""The estimator of Yu, Henderson and Pasupathy, as printed."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fwcli.core.arrays import Values, blocks
from fwcli.core.domain import Box
from fwcli.influence.basis import Basis
from fwcli.influence.differences import Differences
from fwcli.influence.expansion import Expansion, Refine, bounded_above


@dataclass(frozen=True)
class Paper(Expansion):
    """ĥ = Σ_{j ≤ d} â_j u_j, with â_j = (v/m) Σ_t FD_s(X_t) u_j(X_t) and X_t uniform: DF (14)."""

    local = False
    patience = 25  # its points are partly chance, so a few useless ones say little

    def first_sizes(self, dim: int) -> tuple[int, int]:
        return 200 * dim, 8 * dim

    def fit(self, differences: Differences, basis: Basis, m: int) -> tuple[Values, Refine]:
        domain = basis.domain
        points = Box(domain.lower, domain.upper).sample(m, differences.step.rng)
        values = bounded_above(differences.forward(domain.project(points)))
        parts = [values[block] @ basis(points[block]) for block in blocks(m, len(basis))]
        # ĥ can be positive everywhere by chance, so no gap below its standard error is claimed.
        error = float(np.sqrt(np.mean(np.square(values)) * len(basis) / m))
        coefficients = np.sum(parts, axis=0) / m
        return coefficients, lambda target: replace(target, gap=max(target.gap, error))
