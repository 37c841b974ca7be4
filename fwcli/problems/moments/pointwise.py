"""The expectation of a user's Python function of points."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from fwcli.core.arrays import Array, Points
from fwcli.core.domain import Domain
from fwcli.core.errors import InputError
from fwcli.problems.expectation import Mean, probes


class Averaged(Mean):
    """J(μ) = ∫f dμ, where f(points) takes an array of shape (m, dim) and returns m numbers."""

    def __init__(self, function: Callable[..., Any], domain: Domain) -> None:
        self.function, self.domain = function, domain
        values = self.features(points := probes(domain))[:, 0]
        if not np.isfinite(values).all():
            point = points[np.isfinite(values).argmin()].tolist()
            raise InputError(f"problem.objective is not finite at {point}. Narrow the bounds.")
        self.gap_unit = float(np.ptp(values))

    def features(self, points: Points) -> Array:
        try:
            with np.errstate(all="ignore"):
                return np.asarray(self.function(points.copy()), float).reshape(len(points), 1)
        except Exception as error:
            raise InputError(
                f"problem.objective raised {type(error).__name__}: {error}. With one parameter it "
                "is given points of shape (m, dim), and must return m numbers. For a function of "
                "the whole measure, give it the parameters (atoms, weights)."
            ) from error
