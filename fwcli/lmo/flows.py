"""The baselines that step along a velocity field: MMD gradient flow and Sobolev descent."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fwcli.core.arrays import Gradient, Points
from fwcli.core.errors import require
from fwcli.core.measure import Measure
from fwcli.core.parts import Estimate, Step
from fwcli.core.problem import Problem, offers
from fwcli.lmo.stationarity import (
    ParticleOracle,
    exact_slopes,
    norm,
    require_positive,
    spread,
    unblocked,
)

# Memory keys: the last particles, velocities, and step with its growth; the first noise level;
# the regularisation of the Sobolev critic.
ATOMS, VELOCITY, PACE = "flow.atoms", "flow.velocity", "flow.pace"
NOISE, RIDGE = "flow.noise", "flow.ridge"
# The first automatic step moves the particles this share of their spread, to measure curvature.
FIRST_MOVE = 1e-3
# The default noise, as a share of the starting particles' spread.
NOISE_SHARE = 0.1
# The default regularisation, as a share of the curvature of J along the first gradient.
RIDGE_SHARE = 0.1
# Conjugate gradients: differences over this share of the spread, and when to stop.
DIFFERENCE, MOST_PRODUCTS, RESIDUAL = 1e-6, 20, 1e-2


class HasSobolev(Protocol):
    def sobolev(self, measure: Measure, regularization: float) -> Points:
        """What `SobolevCritic` finds by conjugate gradients, by a direct solve."""
        ...


@dataclass(frozen=True)
class Flow(ParticleOracle):
    step: float | None = None  # default: adapted to the curvature met on the way

    def advance(
        self, step: Step, measure: Measure, velocity: Points, exact: Callable[[], Points]
    ) -> Points:
        """An Euler step against the velocity. `exact` gives it free of noise and batches."""
        length = self.step or _adapted(step, measure, exact())
        step.log["step"] = length
        return step.problem.domain.project(measure.atoms - length * velocity)


def _adapted(step: Step, measure: Measure, velocity: Points) -> float:
    """The rule of Malitsky and Mishchenko: half the inverse of the last step's Lipschitz ratio."""
    memory, domain = step.memory, step.problem.domain
    if PACE not in memory:
        length, growth = FIRST_MOVE * spread(measure, domain) / (norm(measure, velocity) or 1), 1e4
    else:
        last, growth = memory[PACE]
        change = norm(measure, velocity - memory[VELOCITY])
        moved = norm(measure, measure.atoms - memory[ATOMS])
        length = min(
            last * math.sqrt(1 + growth), moved / (2 * change) if moved and change else math.inf
        )
        growth = length / last
    memory.update({ATOMS: measure.atoms, VELOCITY: velocity, PACE: np.array([length, growth])})
    return length


@dataclass(frozen=True)
class NoisyGradient(Flow):
    """x ← x − step·∇h(x + noise·U), U standard normal: the flow of Arbel et al. (2019)."""

    noise: float | None = None  # at the start; default: a share of the particles' spread
    half_life: int = 10  # iterations between halvings of the noise

    def __post_init__(self) -> None:
        require_positive(self, "step", "half_life")
        require(
            self.noise is None or 0 <= self.noise < math.inf,
            f"algo.noise is {self.noise}. Give a finite number that is not negative.",
        )

    def blurred(self, step: Step) -> bool:
        return self.noise != 0

    def probe(
        self, step: Step, measure: Measure, influence: Estimate, gradient: Gradient
    ) -> tuple[Points, Callable[[], Points]]:
        domain = step.problem.domain
        if NOISE not in step.memory:
            usual = NOISE_SHARE * spread(measure, domain) / math.sqrt(measure.dim)
            step.memory[NOISE] = np.array(usual if self.noise is None else self.noise)
        noise = float(step.memory[NOISE]) * 0.5 ** (step.iteration // self.half_life)
        step.log["noise"] = noise
        shaken = measure.atoms + noise * step.rng.standard_normal(measure.atoms.shape)
        _, slopes = gradient(domain.project(shaken))

        def exact() -> Points:
            if noise == 0 and influence.kind != "estimated":
                return slopes
            return exact_slopes(step, step.problem, measure, measure.atoms)

        return slopes, lambda: self.advance(step, measure, slopes, exact)


@dataclass(frozen=True)
class SobolevCritic(Flow):
    """x ← x − step·(G + regularization)⁻¹∇h: the Sobolev descent of Mroueh et al. (2019).

    G maps a velocity of the particles to the change that it makes in ∇h at their places. For
    MMD² it is 2∫∇ₓ∇ᵧk(x, y)·v(y) dμ(y), and the step follows the regularised kernel Sobolev critic.
    """

    regularization: float | None = None  # default: a share of G along the first gradient

    def __post_init__(self) -> None:
        require_positive(self, "step", "regularization")

    def probe(
        self, step: Step, measure: Measure, influence: Estimate, gradient: Gradient
    ) -> tuple[Points, Callable[[], Points]]:
        _, slopes = gradient(measure.atoms)

        def propose() -> Points:
            velocity = self._velocity(step, influence.problem or step.problem, measure, slopes)

            def exact() -> Points:
                if influence.kind != "estimated":
                    return velocity
                whole = exact_slopes(step, step.problem, measure, measure.atoms)
                return self._velocity(step, step.problem, measure, whole)

            return self.advance(step, measure, velocity, exact)

        return slopes, propose

    def _velocity(self, step: Step, problem: Problem, measure: Measure, slopes: Points) -> Points:
        domain, atoms = problem.domain, measure.atoms
        reach = DIFFERENCE * spread(measure, domain)
        descent = unblocked(domain, atoms, slopes)
        free = descent == slopes  # what a wall holds stays out of the system

        def inner(left: Points, right: Points) -> float:
            return float(measure.weights @ np.einsum("ij,ij->i", left, right))

        def product(direction: Points) -> Points:
            time = reach / norm(measure, direction)
            moved = Measure.unchecked(domain.project(atoms - time * direction), measure.weights)
            return free * (slopes - exact_slopes(step, problem, moved, atoms)) / time

        if not descent.any():
            return descent
        if self.regularization is None and RIDGE not in step.memory:
            curvature = norm(measure, product(descent)) / norm(measure, descent)
            step.memory[RIDGE] = np.array(RIDGE_SHARE * curvature or 1.0)
        ridge = self.regularization or float(step.memory[RIDGE])
        if offers(problem, HasSobolev) and free.all():
            return problem.sobolev(measure, ridge)

        velocity, residual, direction = np.zeros(atoms.shape), descent, descent
        for _ in range(MOST_PRODUCTS):
            image = product(direction) + ridge * direction
            square, bend = inner(residual, residual), inner(direction, image)
            if not bend > 0.5 * ridge * inner(direction, direction):  # J is not convex this way
                return velocity if velocity.any() else descent / ridge
            velocity, residual = (
                velocity + square / bend * direction,
                residual - square / bend * image,
            )
            if norm(measure, residual) <= RESIDUAL * norm(measure, descent):
                break
            direction = residual + inner(residual, residual) / square * direction
        return velocity
