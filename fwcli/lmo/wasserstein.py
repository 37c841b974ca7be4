"""The measure that is best for h within a Wasserstein ball: Kent, Blanchet, Li and Glynn."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from fwcli.core.arrays import Gradient, Points
from fwcli.core.errors import require
from fwcli.core.measure import Measure
from fwcli.core.parts import Estimate, Step
from fwcli.lmo.proximal import Proximal
from fwcli.lmo.stationarity import ParticleOracle, norm, require_positive, spread, unblocked

# Memory keys: β in δ = min(radius, β·‖∇h‖), which the update adapts; the change in J that h
# predicts for the proposed move; and each particle's estimate of h's curvature.
REACH, PROMISE, SMOOTHNESS = "wfw.reach", "wfw.promise", "wfw.smoothness"
# The radius of the uniform strategy when none is set, as in the paper's figures.
UNIFORM_RADIUS = 0.5
# Where h is not convex the distance can jump past δ, and no λ closes the duality gap.
MOST_ROUNDS = 12


@dataclass(frozen=True)
class WassersteinBall(ParticleOracle):
    """Minimises ∫h dν over W(ν, μ) ≤ δ by its dual (18): each particle takes a proximal step.

    `bisection` finds the multiplier λ that keeps the move inside the ball (algorithm 3).
    `uniform` fixes λ = scale/radius^exponent, so its moves may be longer or shorter than δ.
    """

    strategy: Literal["bisection", "uniform"] = "bisection"
    radius: float | None = None  # the largest δ
    scale: float = 0.5
    exponent: float = 0.5
    tolerance: float = 0.1  # relative, of the duality gap and of each proximal solve
    inner_steps: int = 3  # the most gradient evaluations in one proximal solve

    def __post_init__(self) -> None:
        require_positive(self, "radius", "scale", "exponent", "inner_steps")
        require(
            0 < self.tolerance < 1,
            f"algo.tolerance is {self.tolerance}. Give a number between 0 and 1.",
        )
        require(
            self.strategy == "uniform"
            or (self.scale, self.exponent) == (WassersteinBall.scale, WassersteinBall.exponent),
            "algo.scale and algo.exponent set λ for algo.strategy=uniform only. "
            "Choose that strategy, or leave them out.",
        )

    def probe(
        self, step: Step, measure: Measure, influence: Estimate, gradient: Gradient
    ) -> tuple[Points, Callable[[], Points]]:
        here = gradient(measure.atoms)
        step.memory.pop(PROMISE, None)

        def propose() -> Points:
            smoothness = step.memory.get(SMOOTHNESS, np.zeros(len(measure)))
            proximal = Proximal(gradient, measure, step.problem.domain, here, smoothness)
            if self.strategy == "uniform":
                radius = self.radius or UNIFORM_RADIUS
                penalty = self.scale / radius**self.exponent
                proximal.solve(penalty, self.tolerance, self.inner_steps)
                points = proximal.points
            else:
                radius, penalty, points = self._within_ball(step, proximal)
            step.memory[SMOOTHNESS] = proximal.smoothness
            step.log.update({"radius": radius, "lambda": penalty})
            return points

        return here[1], propose

    def _within_ball(self, step: Step, proximal: Proximal) -> tuple[float, float, Points]:
        """δ as in algorithm 1, then λ and the best points found within δ."""
        measure, (values, slopes) = proximal.measure, proximal.here
        size = norm(measure, unblocked(proximal.domain, measure.atoms, slopes))
        reach = float(step.memory.get(REACH, spread(measure, proximal.domain) / size))
        radius = min(self.radius or math.inf, reach * size)
        step.memory[REACH] = np.array(radius / size)

        penalty = size / radius  # exact if h is linear
        low, high = 0.0, math.inf
        best = (0.0, penalty, measure.atoms)
        tried = (math.nan, math.nan)
        for rounds in range(1, 4 * MOST_ROUNDS):
            proximal.solve(penalty, self.tolerance, self.inner_steps)
            distance = proximal.distance
            if distance > radius:
                low = penalty
            else:
                high = penalty
                change = float(measure.weights @ (proximal.values - values))
                best = min(best, (change, penalty, proximal.points), key=lambda entry: entry[0])
                duality_gap = 0.5 * penalty * (radius**2 - distance**2)  # equation 101
                if distance == 0 or duality_gap <= -self.tolerance * change:
                    break
            if high < math.inf and (
                rounds >= MOST_ROUNDS or high - low < self.tolerance * high / 4
            ):
                break
            # 1/distance is nearly linear in λ, so a secant splits better than the midpoint.
            aim = 1 / (radius * (1 - self.tolerance / 2))
            rise = (1 / distance - tried[1]) / (penalty - tried[0])
            split = penalty + (aim - 1 / distance) / (rise if rise > 0 else 1 / size)
            tried = (penalty, 1 / distance)
            if low == 0 and split <= 0:  # the minima of h may lie inside the ball
                split = penalty * self.tolerance
            elif high == math.inf:
                split = max(split, low * (1 + self.tolerance * 2**rounds / 4))
            penalty = split if low < split < high else (low + high) / 2
        step.memory[PROMISE] = np.array(best[0])
        return radius, best[1], best[2]
