"""Regression by a network with one hidden layer of any width."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from fwcli.core.arrays import Array, Points, Values
from fwcli.core.domain import Box, Domain
from fwcli.core.errors import require
from fwcli.core.given import Indexed
from fwcli.core.linear import SmoothLinearLoss
from fwcli.core.measure import Measure
from fwcli.core.problem import Columns
from fwcli.core.settings import Sources, TableSettings
from fwcli.core.view import Layer, View
from fwcli.problems.weighted import resample

Activation = Literal["tanh", "relu"]

# Default bounds, for standardised inputs: a unit may turn anywhere in the data, over a tenth of
# its range, and the amplitudes may add up to a few times the largest response.
SLOPE_BOUND, AMPLITUDE_BOUND = 3.0, 2.0
SIMULATED_ROWS, SIMULATED_NOISE = 200, 0.1


class TwoLayerNet(SmoothLinearLoss):
    """The risk J(μ) = E (y − ∫ a·σ(w·x + b) dμ(a, w, b))².

    Yu, Henderson and Pasupathy (2024), section 4.5. An atom is a hidden unit.
    """

    def __init__(
        self,
        inputs: Points,
        response: Values,
        domain: Domain,
        activation: Activation = "tanh",
        weights: Values | None = None,
    ) -> None:
        self.inputs, self.response, self.domain = inputs, response, domain
        self.activation = activation
        self.shares = np.ones(len(inputs)) if weights is None else weights
        self.shares = self.shares / self.shares.sum()
        self.gap_unit = float(self.shares @ response**2)
        self.extended = np.column_stack([inputs, np.ones(len(inputs))])

    @property
    def width(self) -> int:
        return len(self.response)

    def _hidden(self, points: Points) -> Array:
        signal = points[:, 1:] @ self.extended.T
        return np.tanh(signal) if self.activation == "tanh" else np.maximum(signal, 0)

    def features(self, points: Points) -> Array:
        return points[:, :1] * self._hidden(points)

    def pullback(self, points: Points, slope: Values) -> tuple[Values, Points]:
        hidden = self._hidden(points)
        rate = 1 - hidden**2 if self.activation == "tanh" else hidden > 0
        by_amplitude = hidden @ slope
        by_weights = points[:, :1] * (rate @ (slope[:, None] * self.extended))
        return points[:, 0] * by_amplitude, np.column_stack([by_amplitude, by_weights])

    def loss(self, mean: Values) -> float:
        return float(self.shares @ (mean - self.response) ** 2)

    def loss_slope(self, mean: Values) -> Values:
        return 2 * self.shares * (mean - self.response)

    def loss_curvature(self, mean: Values, columns: Array) -> Array:
        return (2 * self.shares * columns) @ columns.T

    def sample(self, count: int, rng: np.random.Generator) -> TwoLayerNet:
        rows, shares = resample(self.shares, count, rng)
        return TwoLayerNet(
            self.inputs[rows], self.response[rows], self.domain, self.activation, shares
        )


class Regression(TwoLayerNet):
    """The network on a table, whose inputs it standardises and whose response it centres."""

    index: Any = None  # of the rows, if they come from a frame

    def __init__(
        self,
        inputs: Points,
        response: Values,
        names: Sequence[str],
        activation: Activation,
        weights: Values | None,
        box: Box | None,
        simulated: bool,
    ) -> None:
        self.raw, self.labels, self.simulated = (
            np.column_stack([inputs, response]),
            names,
            simulated,
        )
        self.centre = np.average(self.raw, axis=0, weights=weights)
        spread = np.sqrt(np.average((self.raw - self.centre) ** 2, axis=0, weights=weights))[:-1]
        self.spread = np.where((np.ptp(inputs, axis=0) > 0) & (spread > 0), spread, 1.0)
        inputs, response = (inputs - self.centre[:-1]) / self.spread, response - self.centre[-1]
        reach = np.full(inputs.shape[1] + 2, SLOPE_BOUND)
        reach[0], reach[-1] = AMPLITUDE_BOUND * np.abs(response).max(), 2 * SLOPE_BOUND
        box = box or Box(-reach, reach)
        parameters = ["amplitude", *(f"slope_{name}" for name in names[:-1]), "bias"]
        require(
            box.dim == len(parameters),
            f"problem.bounds has {box.dim} pairs. Give one for each of {', '.join(parameters)}.",
        )
        super().__init__(
            inputs, response, Box(box.lower, box.upper, parameters), activation, weights
        )

    def summary(self, measure: Measure) -> dict[str, Any]:
        variance = self.loss(np.zeros(self.width))
        return {
            "r_squared": 1 - self.objective(measure) / variance if variance else None,
            "input_means": self.centre[:-1].tolist(),
            "input_scales": self.spread.tolist(),
            "response_mean": float(self.centre[-1]),
        }

    def tables(self, measure: Measure) -> dict[str, Columns]:
        data = dict(zip(self.labels, self.raw.T, strict=True))
        fitted = data | {f"fitted_{self.labels[-1]}": self.mean(measure) + self.centre[-1]}
        return {"fitted": Indexed(fitted, self.index)} | ({"data": data} if self.simulated else {})

    def views(self, measure: Measure) -> list[View]:
        fitted, response = self.mean(measure) + self.centre[-1], self.raw[:, -1]
        single = self.inputs.shape[1] == 1
        across = self.raw[:, 0] if single else fitted
        order = np.argsort(across)
        layers = [
            Layer("points", across, response, label="data"),
            Layer("line", across[order], fitted[order], label="network"),
        ]
        xlabel = self.labels[0] if single else f"fitted {self.labels[-1]}"
        return [
            View("fit", f"Fit with {len(measure)} hidden units", xlabel, self.labels[-1], layers)
        ]


@dataclass(frozen=True)
class TwoLayerNetSettings(TableSettings):
    """`columns` are the inputs. `bounds` are on a unit's amplitude, slopes and bias."""

    problem = Regression

    response_column: str | None = None
    activation: Activation = "tanh"

    def build(self, sources: Sources) -> Regression:
        require(
            self.data is None or self.response_column is not None,
            "Name the column to predict: set problem.response_column.",
        )
        box = None if self.bounds is None else Box.from_bounds(self.bounds)
        rows = self.rows(sources, [] if self.response_column is None else [self.response_column])
        if rows is None:
            inputs = sources.rng.uniform(-3, 3, (SIMULATED_ROWS, 1))
            response = np.sin(inputs[:, 0]) + sources.rng.normal(0, SIMULATED_NOISE, len(inputs))
            return Regression(inputs, response, ["x", "y"], self.activation, None, box, True)
        response, label = rows.extras[:, 0], rows.table.find(self.response_column or "")
        require(label not in rows.names, f"'{label}' is the response. Take it out of the columns.")
        rows.check(np.isfinite(response), label, "it must be finite. Correct or empty the cell")
        names = [*rows.names, label]
        net = Regression(rows.points, response, names, self.activation, rows.weights, box, False)
        net.index = None if rows.table.index is None else rows.table.index[rows.kept]
        return net
