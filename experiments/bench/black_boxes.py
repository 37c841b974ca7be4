"""Objectives with a known minimum, and the ways a user might minimise them without fwcli."""

from __future__ import annotations

import importlib.util
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy

import fwcli
from fwcli.core.arrays import Array

Objective = Callable[[Array, Array], float]
Method = Callable[["Counted", int], None]

# In place of +inf, which a difference cannot take.
HIGH = 1e3


@dataclass(frozen=True)
class BlackBox:
    name: str
    objective: Objective
    bounds: Array  # (dim, 2)
    minimum: float
    atoms: int  # in the optimum; the peers are told, and fwcli is not
    goal: float = 1e-6  # the error that counts as solved
    noise: float = 0.0


class Spent(Exception):
    """The budget is gone, or the goal is reached."""


class Counted:
    """Counts calls, and keeps the true error of the measure with the lowest value seen so far."""

    def __init__(self, box: BlackBox, budget: int, seed: int) -> None:
        self.box, self.budget = box, budget
        self.rng = np.random.default_rng([seed, 1])
        self.errors: list[float] = []
        self.lowest = self.error = np.inf

    def recommend(self, atoms: Array, weights: Array) -> None:
        """From now on judge this measure instead, for a method that never evaluates its answer."""
        self.lowest, self.error = -np.inf, self.box.objective(atoms, weights) - self.box.minimum

    def __call__(self, atoms: Array, weights: Array) -> float:
        if len(self.errors) == self.budget or min(self.errors[-1:], default=1) <= self.box.goal:
            raise Spent
        true = self.box.objective(atoms, weights)
        seen = true + self.box.noise * self.rng.standard_normal()
        if seen < self.lowest:
            self.lowest, self.error = seen, true - self.box.minimum
        self.errors.append(self.error)
        return seen

    def flat(self, vector: Array) -> float:
        """For a point of the unit cube: a row per atom, of a raw weight and the coordinates."""
        rows = np.clip(vector, 0, 1).reshape(self.box.atoms, -1)
        low, high = self.box.bounds.T
        weights = rows[:, 0] + 1e-300
        return self(low + (high - low) * rows[:, 1:], weights / weights.sum())

    @property
    def size(self) -> int:
        return self.box.atoms * (1 + len(self.box.bounds))


def _kernel(left: Array, right: Array, width: float) -> Array:
    return np.exp(-np.square(left[:, None] - right).sum(axis=2) / (2 * width**2))


def deconvolution(seed: int) -> BlackBox:
    rng = np.random.default_rng(seed)
    y = rng.choice([-1.0, 1.0, 10.0], (1500, 1)) + rng.standard_normal((1500, 1))

    def objective(atoms: Array, weights: Array) -> float:
        return float(-np.log(weights @ _kernel(atoms, y, 1) / np.sqrt(2 * np.pi)).mean())

    best = fwcli.solve(fwcli.Deconvolution(y), stop={"gap": 1e-11})
    bounds = np.array([[y.min(), y.max()]])
    minimum = objective(best.atoms, best.weights)
    return BlackBox("deconvolution", objective, bounds, minimum, len(best.weights))


def hidden_atoms(seed: int, noise: float = 0.0) -> BlackBox:
    """The squared MMD to three random atoms in the unit square, with a kernel of width 0.2."""
    rng = np.random.default_rng(seed)
    hidden, mass = rng.random((3, 2)), rng.dirichlet([3, 3, 3])

    def objective(atoms: Array, weights: Array) -> float:
        points, signed = np.concatenate([atoms, hidden]), np.concatenate([weights, -mass])
        return float(signed @ _kernel(points, points, 0.2) @ signed)

    name = f"MMD, noise {noise:g}" if noise else "MMD in 2-D"
    return BlackBox(name, objective, np.array([[0.0, 1], [0, 1]]), 0, 3, noise or 1e-6, noise)


def noisy_hidden_atoms(seed: int) -> BlackBox:
    return hidden_atoms(seed, 1e-3)


def quintic_design(seed: int) -> BlackBox:
    """D-optimality. The optimum has equal weights at ±1 and the roots of Legendre's P₅′."""

    def objective(atoms: Array, weights: Array) -> float:
        rows = np.polynomial.legendre.legvander(atoms[:, 0], 5)
        sign, logarithm = np.linalg.slogdet(rows.T @ (weights[:, None] * rows))
        return float(-logarithm) if sign > 0 else np.inf

    support = np.append([-1, 1], np.polynomial.Legendre.basis(5).deriv().roots())[:, None]
    minimum = objective(support, np.full(6, 1 / 6))
    return BlackBox("D-optimal quintic", objective, np.array([[-1.0, 1]]), minimum, 6)


def transport(seed: int) -> BlackBox:
    """The 1-Wasserstein distance to four random atoms, which has a kink in every variable."""
    rng = np.random.default_rng(seed)
    hidden, mass = rng.random(4), rng.dirichlet([3] * 4)

    def objective(atoms: Array, weights: Array) -> float:
        points = np.concatenate([atoms[:, 0], hidden])
        order = np.argsort(points)
        excess = np.cumsum(np.concatenate([weights, -mass])[order])
        return float(np.abs(excess[:-1]) @ np.diff(points[order]))

    return BlackBox("Wasserstein, not smooth", objective, np.array([[0.0, 1]]), 0, 4, 1e-4)


BOXES = (deconvolution, hidden_atoms, quintic_design, transport, noisy_hidden_atoms)


def with_estimator(name: str) -> Method:
    def minimise(counted: Counted, seed: int) -> None:
        stop = {"objective_calls": counted.budget, "gap": 0}
        fwcli.minimize(counted, counted.box.bounds, estimator=name, stop=stop, seed=seed)

    return minimise


def cma_es(counted: Counted, seed: int) -> None:
    """Restarted from a new point whenever it stops, until the budget is gone."""
    import cma

    rng = np.random.default_rng([seed, 2])
    while True:
        options = {"bounds": [0, 1], "seed": int(rng.integers(1, 2**31)), "verbose": -9}
        strategy = cma.CMAEvolutionStrategy(rng.random(counted.size), 0.25, options)
        while not strategy.stop():
            points = strategy.ask()
            strategy.tell(points, [counted.flat(point) for point in points])


def restarted(method: str, options: dict[str, float]) -> Method:
    """One of SciPy's, from a new point whenever it stops, until the budget is gone."""

    def minimise(counted: Counted, seed: int) -> None:
        rng, bounds = np.random.default_rng([seed, 2]), [(0, 1)] * counted.size
        while True:
            scipy.optimize.minimize(
                lambda vector: min(counted.flat(vector), HIGH),
                rng.random(counted.size),
                method=method,
                bounds=bounds,
                options=options,
            )

    return minimise


def approximation(
    objective: Callable[[Array, Array, int], float],
    bounds: Array,
    atoms: int,
    tilt: float,
    seed: int,
) -> Iterator[tuple[Array, Array]]:
    """Stochastic approximation: the averaged atoms and weights after each two calls.

    Each difference is along a random direction and has a fresh common seed. Steps fall, and are
    in units of the recent differences. `tilt` is the range of the log weights, tuned for each use.
    """
    rng, (low, high) = np.random.default_rng([seed, 2]), bounds.T

    def measure(table: Array) -> tuple[Array, Array]:
        weights = np.exp(tilt * table[:, 0])
        return low + (high - low) * np.clip(table[:, 1:], 0, 1), weights / weights.sum()

    table = average = rng.uniform(0.2, 0.8, (atoms, 1 + len(bounds)))
    square = 0.0
    for count in itertools.count(1):
        shake, common = 0.03 * rng.choice([-1, 1], table.shape), int(rng.integers(2**31))
        up, down = (objective(*measure(table + sign * shake), common) for sign in (1, -1))
        square += max(0.05, 1 / count) * ((up - down) ** 2 - square)
        table = np.clip(table - shake * (up - down) / square**0.5 / (2 + count / 40) ** 0.7, 0, 1)
        average = average + (table - average) * 5 / (count + 4)
        yield measure(average)


def stochastic_approximation(counted: Counted, seed: int) -> None:
    box = counted.box
    for answer in approximation(lambda a, w, _: counted(a, w), box.bounds, box.atoms, 4, seed):
        counted.recommend(*answer)


METHODS: dict[str, Method | None] = {
    "refined": with_estimator("refined"),
    "paper": with_estimator("paper"),
    "CMA-ES": cma_es if importlib.util.find_spec("cma") else None,
    "COBYQA": restarted("COBYQA", {"initial_tr_radius": 0.25}),
    "SLSQP": restarted("SLSQP", {"ftol": 1e-12, "maxiter": 1000}),
}
NOISY_METHODS = METHODS | {"stochastic approximation": stochastic_approximation}
