"""A problem: the distribution of greatest variance on an interval."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fwcli import Box, Measure, Problem
from fwcli.plugin import Settings, Sources


class Spread(Problem):
    """J(μ) = −Var μ. The optimum puts half its mass at each end."""

    def __init__(self, low: float, high: float) -> None:
        self.domain = Box(low, high)

    def objective(self, measure: Measure) -> float:
        offsets = measure.atoms[:, 0] - measure.weights @ measure.atoms[:, 0]
        return -float(measure.weights @ offsets**2)

    def influence(self, measure: Measure) -> Callable[[np.ndarray], np.ndarray]:
        mean, variance = measure.weights @ measure.atoms[:, 0], -self.objective(measure)
        return lambda points: variance - (points[:, 0] - mean) ** 2


@dataclass(frozen=True)
class SpreadSettings(Settings):
    problem = Spread

    low: float = 0.0  # the interval's left end
    high: float = 1.0  # its right end

    def build(self, sources: Sources) -> Spread:
        return Spread(self.low, self.high)
