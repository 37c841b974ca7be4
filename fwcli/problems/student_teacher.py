"""A mixture of small ReLU networks that learns a teacher network's outputs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fwcli.core.arrays import Array, Points, Values
from fwcli.core.domain import Box, Domain
from fwcli.core.errors import require
from fwcli.core.linear import SmoothLinearLoss
from fwcli.core.measure import Measure
from fwcli.core.problem import Columns, Problem
from fwcli.core.settings import Sources, TableSettings
from fwcli.core.view import Layer, View
from fwcli.problems.weighted import resample


class Examples(NamedTuple):
    inputs: Points
    outputs: Values
    weights: Values  # they sum to one


class _Pass(NamedTuple):
    """m networks on n inputs."""

    hidden: Array  # (m, units, n), after the ReLU
    outer: Array  # (m, units), the second layer's weights
    sums: Array  # (m, n), z
    outputs: Array  # (m, n), exp(−z²/4)


def _forward(networks: Points, inputs: Points) -> _Pass:
    """A network is its first layer, unit by unit, followed by its second."""
    dim = inputs.shape[1]
    units = networks.shape[1] // (dim + 1)
    hidden = networks[:, :-units].reshape(-1, dim) @ inputs.T
    hidden = np.maximum(hidden, 0, out=hidden).reshape(len(networks), units, -1)
    outer = networks[:, -units:]
    sums = (outer[:, None, :] @ hidden)[:, 0]
    return _Pass(hidden, outer, sums, np.exp(-0.25 * sums**2))


class StudentTeacher(SmoothLinearLoss):
    """J(μ) = E (∫ψ(x, θ) dμ(θ) − y)², where ψ(x, θ) = exp(−¼ (a·relu(Wx))²) and θ = (W, a).

    With y a teacher's output this is MMD² for the kernel E ψ(x, θ)ψ(x, θ′): Kent, Blanchet, Li and
    Glynn, section 4.2.
    """

    def __init__(self, train: Examples, domain: Domain, validation: Examples | None = None) -> None:
        self.train, self.domain = train, domain
        self._held_out = None if validation is None else StudentTeacher(validation, domain)

    @property
    def width(self) -> int:
        return len(self.train.outputs)

    def features(self, points: Points) -> Array:
        return _forward(points, self.train.inputs).outputs

    def loss(self, mean: Values) -> float:
        return float(self.train.weights @ np.square(mean - self.train.outputs))

    def loss_slope(self, mean: Values) -> Values:
        return 2 * self.train.weights * (mean - self.train.outputs)

    def loss_curvature(self, mean: Values, columns: Array) -> Array:
        return (2 * self.train.weights * columns) @ columns.T

    def pullback(self, points: Points, slope: Values) -> tuple[Values, Points]:
        inputs = self.train.inputs
        hidden, outer, sums, outputs = _forward(points, inputs)
        signal = sums * outputs * (-0.5 * slope)
        second = (hidden @ signal[:, :, None])[:, :, 0]
        gated = np.multiply(hidden > 0, signal[:, None, :], out=hidden)
        first = gated.reshape(-1, len(inputs)) @ inputs * outer.reshape(-1, 1)
        return outputs @ slope, np.hstack([first.reshape(len(points), -1), second])

    def sobolev(self, measure: Measure, regularization: float) -> Points:
        """The gradient of the Sobolev critic at the atoms, by one system in the examples."""
        inputs, outputs, weights = self.train
        hidden, outer, sums, predicted = _forward(measure.atoms, inputs)
        signal = (-0.5 * sums * predicted * np.sqrt(measure.weights)[:, None])[:, None, :]
        first = ((hidden > 0) * signal * outer[:, :, None]).reshape(-1, self.width)
        second = (hidden * signal).reshape(-1, self.width)
        gram = (first.T @ first) * (inputs @ inputs.T) + second.T @ second  # ∫∇ψ·∇ψᵀ dμ
        system = 2 * weights[:, None] * gram + regularization * np.eye(self.width)
        critic = np.linalg.solve(system, self.loss_slope(measure.weights @ predicted))
        return self.pullback(measure.atoms, critic)[1]

    def sample(self, count: int, rng: np.random.Generator) -> Problem:
        inputs, outputs, weights = self.train
        rows, shares = resample(weights, count, rng)
        return StudentTeacher(Examples(inputs[rows], outputs[rows], shares), self.domain)

    def scores(self, measure: Measure) -> dict[str, float]:
        """J on the validation inputs."""
        return {} if self._held_out is None else {"validation": self._held_out.objective(measure)}

    def summary(self, measure: Measure) -> dict[str, Any]:
        return self.scores(measure)

    def tables(self, measure: Measure) -> dict[str, Columns]:
        if self._held_out is None:  # the inputs are the user's
            return {}
        inputs = {f"x{j + 1}": column for j, column in enumerate(self.train.inputs.T)}
        return {"data": inputs | {"y": self.train.outputs}}

    def views(self, measure: Measure) -> list[View]:
        sets = {"training": self} | ({"validation": self._held_out} if self._held_out else {})
        layers = [
            Layer("points", part.train.outputs, part.mean(measure), label=label)
            for label, part in sets.items()
        ]
        ends = np.array([self.train.outputs.min(), self.train.outputs.max()])
        layers.append(Layer("line", ends, ends, label="perfect fit"))
        return [View("outputs", "Students against the teacher", "teacher", "students", layers)]


@dataclass(frozen=True)
class StudentTeacherSettings(TableSettings):
    """The defaults are those of Arbel et al. (2019). `bounds` limits the networks' weights."""

    problem = StudentTeacher
    bounded = False

    response_column: str | None = None  # default: a random teacher's outputs
    n: int = 1000  # simulated inputs for training, and as many for validation
    dim: int = 50
    hidden: int = 3

    def build(self, sources: Sources) -> StudentTeacher:
        for name in ("n", "dim", "hidden"):
            value = getattr(self, name)
            require(value >= 1, f"problem.{name} is {value}. Give a whole number of at least 1.")
        response = [] if self.response_column is None else [self.response_column]
        rows = self.rows(sources, response)
        dim = self.dim if rows is None else len(rows.names)
        domain = self._domain(dim)
        teacher = sources.rng.standard_normal((1, domain.dim))

        def taught(inputs: Points, weights: Values | None = None) -> Examples:
            outputs = _forward(teacher, inputs).outputs[0]
            return Examples(inputs, outputs, Measure(inputs, weights).weights)

        if rows is None:
            inputs = sources.rng.standard_normal((2, self.n, dim))
            inputs /= np.linalg.norm(inputs, axis=2, keepdims=True)
            return StudentTeacher(taught(inputs[0]), domain, taught(inputs[1]))
        train = taught(rows.points, rows.weights)
        for name, outputs in zip(response, rows.extras.T, strict=True):
            reason = "the networks' outputs lie between 0 and 1. Rescale the column to that range"
            rows.check((outputs >= 0) & (outputs <= 1), name, reason)
            train = train._replace(outputs=outputs)
        return StudentTeacher(train, domain)

    def _domain(self, dim: int) -> Box:
        units = range(1, self.hidden + 1)
        names = [f"w{u}_{j}" for u in units for j in range(1, dim + 1)] + [f"a{u}" for u in units]
        if self.bounds is None:
            return Box.everywhere(len(names), names)
        box = Box.from_bounds(self.bounds)
        require(
            box.dim in (1, len(names)),
            f"problem.bounds has {box.dim} pairs. Give one [low, high] pair for all of a "
            f"network's weights, or one for each of the {len(names)}.",
        )
        return Box(np.resize(box.lower, len(names)), np.resize(box.upper, len(names)), names)
