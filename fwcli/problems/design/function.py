"""A model given as a Python function of the factors and parameters, differentiated numerically."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fwcli.core.arrays import Array, Points, Values
from fwcli.core.errors import InputError
from fwcli.problems.design.model import Model, Scenarios, column_sizes
from fwcli.problems.design.region import Region, describe

# Relative steps of the fourth-order difference in a parameter. The one that changes the derivative
# least is used: a location such as 1000 ± 0.1 needs a far shorter step than a rate does.
STEPS = 10.0 ** -np.arange(2.5, 8)
# The step in a factor, as a share of its range, and of its distance from an end where that is less.
FACTOR_STEP = 1e-4
NEAR_END = 1e-2
# The derivatives are good to about twelve digits, so columns this close are dependent.
DEPENDENT = 1e-9
# Shares of the way to the interior at which a limit is sought, and how well they must agree.
APPROACH = (1e-9, 1e-11)
AGREEMENT = 1e-4


class FunctionModel(Model):
    """`mean(**factors, **parameters)`, called on arrays of factors where that gives the same."""

    differenced = True

    def __init__(
        self, mean: Callable[..., Any], region: Region, scenarios: Scenarios, response: str
    ) -> None:
        self.region, self.scenarios, self.labels = region, scenarios, scenarios.names
        self._mean, self._response = mean, response
        self._probes = region.sample(12, np.random.default_rng(0))
        self._batched = self._takes_arrays()

    def _takes_arrays(self) -> bool:
        theta = self.scenarios.values[0]
        singly = np.array([self._at_point(point, theta, strict=True) for point in self._probes])
        try:
            together = self._on_arrays(self._probes, theta)
        except Exception:
            return False
        return bool(np.allclose(together, singly, rtol=1e-12, atol=0, equal_nan=True))

    def _call(self, factors: Mapping[str, Any], theta: Values) -> Any:
        with np.errstate(all="ignore"):
            return self._mean(**factors, **dict(zip(self.labels, theta.tolist(), strict=True)))

    def _on_arrays(self, points: Points, theta: Values) -> Values:
        answer = self._call(dict(zip(self.region.names, points.T.copy(), strict=True)), theta)
        return np.asarray(answer, dtype=float).reshape(len(points))

    def _at_point(self, point: Values, theta: Values, strict: bool = False) -> float:
        try:
            answer = self._call(dict(zip(self.region.names, point, strict=True)), theta)
            return float(np.asarray(answer, dtype=float).item())
        except Exception as error:
            if isinstance(error, ArithmeticError | ValueError) and not strict:
                return np.nan  # math.log(0), say, where NumPy would give a value that is not finite
            arguments = ", ".join([*self.region.names, *self.labels])
            raise InputError(
                f"problem.function failed at {describe(self.region, point)}: "
                f"{type(error).__name__}: {error}. It must take ({arguments}) by name and return "
                "one number, the mean response."
            ) from None

    def _means(self, points: Points, theta: Values) -> Values:
        if self._batched:
            try:
                return self._on_arrays(points, theta)
            except Exception:  # the points are tried singly, to name the one at fault
                pass
        return np.array([self._at_point(point, theta) for point in points])

    def _slope(self, points: Points, theta: Values, index: int, step: float) -> Values:
        shift = np.eye(len(theta))[index] * step
        means = [self._means(points, theta + multiple * shift) for multiple in (-2, -1, 1, 2)]
        with np.errstate(all="ignore"):
            return (8 * (means[2] - means[1]) - (means[3] - means[0])) / (12 * step)

    @functools.cached_property
    def _steps(self) -> Array:
        steps = np.empty(self.scenarios.values.shape)
        for (scenario, index), value in np.ndenumerate(self.scenarios.values):
            theta, trials = self.scenarios.values[scenario], (abs(value) or 1.0) * STEPS
            slopes = np.array([self._slope(self._probes, theta, index, step) for step in trials])
            changes = np.nan_to_num(np.abs(np.diff(slopes, axis=0)), nan=np.inf).max(axis=1)
            # A step that has jumped over the whole effect also changes nothing.
            changes[np.abs(slopes[:-1]).max(axis=1) < np.abs(slopes[-1]).max() / 2] = np.inf
            steps[scenario, index] = trials[changes.argmin()] / 3
        return steps

    def _regressors(self, points: Points, scenario: int) -> Array:
        theta, steps = self.scenarios.values[scenario], self._steps[scenario]
        slopes = np.column_stack([self._slope(points, theta, *pair) for pair in enumerate(steps)])
        if self._response == "normal":
            return slopes
        mean = self._means(points, theta)[:, None]
        variance = mean * (1 - mean) if self._response == "binary" else mean
        with np.errstate(all="ignore"):
            # Where a probability has rounded to 1, so has its change: what is left is noise.
            settled = (mean == 1) & (self._response == "binary") | (slopes == 0) & (variance == 0)
            return np.where(
                settled & (np.abs(slopes * steps) < 1e-14), 0, slopes / np.sqrt(variance)
            )

    def values(self, points: Points) -> Array:
        table = np.array([self._regressors(points, s) for s in range(len(self.scenarios))])
        for scenario, row in np.argwhere(~np.isfinite(table).all(axis=2)):
            table[scenario, row] = self._limit(points[row], int(scenario))
        return table

    def _limit(self, point: Values, scenario: int) -> Values:
        near = point + np.outer(APPROACH, self._probes.mean(axis=0) - point)
        table = self._regressors(np.vstack([near, self._probes]), scenario)
        size = np.nan_to_num(np.abs(table[2:])).max(axis=0)
        if not (np.abs(table[0] - table[1]) <= AGREEMENT * size).all():
            raise self.undefined(point, scenario)
        return table[1]

    def jet(self, points: Points) -> Array:
        """From a parabola along each axis, which leans inwards beside an end of the range."""
        axes, count = self.region.moving, len(self.region.moving)
        unit = ((points - self.region.lower) / self.region.sides)[:, axes]
        room = np.minimum(unit, 1 - unit)
        step = np.clip(NEAR_END * room, FACTOR_STEP**2, FACTOR_STEP)
        step[room == 0] = FACTOR_STEP / 10
        first = np.where(unit < 0.5, step, -step)
        second = np.where(room < step, 2 * first, -first)
        pairs = list(itertools.combinations(range(count), 2))
        eye = np.eye(count)
        shifts = [0 * first, *(first * e for e in eye), *(second * e for e in eye)]
        shifts += [first * (eye[i] + eye[j]) for i, j in pairs]
        stencil = np.repeat(points[None], len(shifts), axis=0)
        stencil[:, :, axes] += np.array(shifts) * self.region.sides[axes]
        flat = stencil.reshape(-1, self.region.dim)
        table = np.array([self._regressors(flat, s) for s in range(len(self.scenarios))])
        table = table.reshape(len(table), len(shifts), len(points), -1).swapaxes(1, 2)
        rise = table[:, :, 1:] - table[:, :, :1]
        a, b = first[:, :, None], second[:, :, None]
        secant = rise[:, :, :count] / a
        bend = 2 * (secant - rise[:, :, count : 2 * count] / b) / (a - b)
        bends = bend[:, :, None] * eye[:, :, None]
        for index, (i, j) in enumerate(pairs):
            mixed = rise[:, :, 2 * count + index] - rise[:, :, i] - rise[:, :, j]
            bends[:, :, i, j] = bends[:, :, j, i] = mixed / (a[:, i] * a[:, j])
        parts = [
            table[:, :, :1],
            secant - bend * a / 2,
            bends.reshape(*table.shape[:2], -1, table.shape[3]),
        ]
        jet = np.nan_to_num(np.concatenate(parts, axis=2), posinf=0, neginf=0)
        if (rough := ~np.isfinite(table[:, :, 0]).all(axis=(0, 2))).any():
            jet[:, rough, 0] = self.values(points[rough])
        return jet

    def condition(self, points: Points, values: Array) -> Array:
        for scenario, scaled in enumerate(values / column_sizes(values)):
            padded = np.vstack([scaled, np.zeros((len(self.labels),) * 2)])
            _, spectrum, directions = np.linalg.svd(padded, full_matrices=False)
            if spectrum[-1] <= DEPENDENT * spectrum[0]:
                raise self.dependent(directions[-1], scenario)
        return values
