"""A model given as a Python function of the factors and parameters, differentiated numerically."""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Array, Points, Values
from fwcli.core.errors import InputError
from fwcli.problems.design.models.model import MEAN, Model, Scenarios, column_sizes, stacked
from fwcli.problems.design.region import Region, describe

# Relative steps of the fourth-order difference in a parameter. The one that changes the derivative
# least is used: a location such as 1000 ± 0.1 needs a far shorter step than a rate does.
STEPS = 10.0 ** -np.arange(2.5, 8)
# The step in a factor, as a share of its range, and of its distance from an end where that is less.
FACTOR_STEP = 1e-4
NEAR_END = 1e-2
# It is also at most this share of the distance over which a regressor turns.
TURN_SHARE = 3e-3
# The derivatives are good to about twelve digits, so columns this close are dependent.
DEPENDENT = 1e-9
# Shares of the way to the interior at which a limit is sought, and how well they must agree.
APPROACH = (1e-9, 1e-11)
AGREEMENT = 1e-4
# A function that needs more seconds than this for each point of an array loops over them, perhaps
# with an ODE solver. Array arithmetic is a hundred times quicker, so noise seldom decides.
LOOPING = 3e-6
# Model.cost, with arrays and with a loop.
ARRAY_COST, LOOP_COST = 4.0, 300.0


class FunctionModel(Model):
    """`mean(**factors, **parameters)`, called on arrays of factors where that gives the same.

    It returns one number, or a vector with one for each response.
    """

    differenced = True
    _loops = True
    # For each response, a function of rows (factors, parameters, mean); none for equal variances.
    variances: Sequence[Callable[[Points], Values]] = ()

    def __init__(
        self, mean: Callable[..., Any], region: Region, scenarios: Scenarios, noise: str
    ) -> None:
        self.region, self.scenarios, self.labels = region, scenarios, scenarios.names
        self._mean, self.noise = mean, noise
        self._probes = region.sample(12, np.random.default_rng(0))
        theta = scenarios.values[0]
        self.responses = len(self._returned(self._probes[0], theta))
        singly = np.array([self._at_point(point, theta, strict=True) for point in self._probes])
        # The axis of the responses in an answer for arrays; None if the function takes no arrays.
        self._axis = next((axis for axis in (0, 1) if self._agrees(axis, theta, singly)), None)

    def cost(self, points: Points) -> float:
        return LOOP_COST if self._loops else ARRAY_COST

    def _agrees(self, axis: int, theta: Values, singly: Array) -> bool:
        try:
            together = self._on_arrays(self._probes, theta, axis)
        except Exception:
            return False
        return bool(np.allclose(together, singly, rtol=1e-12, atol=0, equal_nan=True))

    def _call(self, factors: Mapping[str, Any], theta: Values) -> Any:
        with np.errstate(all="ignore"):
            return self._mean(**factors, **dict(zip(self.labels, theta.tolist(), strict=True)))

    def _on_arrays(self, points: Points, theta: Values, axis: int) -> Array:
        answer = self._call(dict(zip(self.region.names, points.T.copy(), strict=True)), theta)
        table = np.asarray(answer, dtype=float)
        if axis:
            return table.reshape(len(points), self.responses)
        return table.reshape(self.responses, len(points)).T

    def _returned(self, point: Values, theta: Values, strict: bool = True) -> Values:
        try:
            answer = self._call(dict(zip(self.region.names, point, strict=True)), theta)
            if answer is None or not np.size(answer):
                raise TypeError("it returned nothing")
            return np.asarray(answer, dtype=float).ravel()
        except Exception as error:
            if isinstance(error, ArithmeticError | ValueError) and not strict:
                return np.full(self.responses, np.nan)  # as NumPy would, for math.log(0)
            raise self._failure(point, f"{type(error).__name__}: {error}") from None

    def _at_point(self, point: Values, theta: Values, strict: bool = False) -> Values:
        clock.check()
        if len(means := self._returned(point, theta, strict)) != self.responses:
            raise self._failure(point, f"{len(means)} numbers, and elsewhere {self.responses}")
        return means

    def _failure(self, point: Values, cause: str) -> InputError:
        return InputError(
            f"problem.function failed at {describe(self.region, point)}: {cause}. It must take "
            f"({', '.join([*self.region.names, *self.labels])}) by name and return the mean "
            "response: one number, or one for each response."
        )

    def _means(self, points: Points, theta: Values) -> Array:
        """Shape (m, q)."""
        clock.check()
        if self._axis is not None:
            began = clock.now()
            with contextlib.suppress(Exception):  # the points are tried singly, to name the fault
                table = self._on_arrays(points, theta, self._axis)
                self._loops &= clock.now() - began > LOOPING * len(points)
                return table
        means = [self._at_point(point, theta) for point in points]
        return np.reshape(means, (len(points), self.responses))

    def _slope(self, points: Points, theta: Values, index: int, step: float) -> Array:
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
            slopes = slopes.reshape(len(trials), -1)
            changes = np.nan_to_num(np.abs(np.diff(slopes, axis=0)), nan=np.inf).max(axis=1)
            # A step that has jumped over the whole effect also changes nothing.
            changes[np.abs(slopes[:-1]).max(axis=1) < np.abs(slopes[-1]).max() / 2] = np.inf
            steps[scenario, index] = trials[changes.argmin()] / 3
        return steps

    def _regressors(self, points: Points, scenario: int) -> Array:
        theta, steps = self.scenarios.values[scenario], self._steps[scenario]
        slopes = np.stack([self._slope(points, theta, *pair) for pair in enumerate(steps)], axis=2)
        if self.noise == "normal":
            return slopes
        mean = self._means(points, theta)[:, :, None]
        with np.errstate(all="ignore"):
            if self.noise == "weighted":
                return slopes / np.sqrt(self._variance(points, theta, mean))
            variance = mean * (1 - mean) if self.noise == "binary" else mean
            # Where a probability has rounded to 1, so has its change: what is left is noise.
            settled = (mean == 1) & (self.noise == "binary") | (slopes == 0) & (variance == 0)
            return np.where(
                settled & (np.abs(slopes * steps) < 1e-14), 0, slopes / np.sqrt(variance)
            )

    def _variance(self, points: Points, theta: Values, mean: Array) -> Array:
        known = np.hstack([points, np.tile(theta, (len(points), 1))])
        count = len({*self.region.names, *self.labels, MEAN})  # the user may have taken that name
        rows = [np.hstack([known, column])[:, :count] for column in mean.swapaxes(0, 1)]
        found = [variance(row) for variance, row in zip(self.variances, rows, strict=True)]
        return np.column_stack(found)[:, :, None]

    def values(self, points: Points) -> Array:
        table = np.array([self._regressors(points, s) for s in range(len(self.scenarios))])
        for scenario, row in np.argwhere(~np.isfinite(table).all(axis=(2, 3))):
            table[scenario, row] = self._limit(points[row], int(scenario))
        return table

    def _limit(self, point: Values, scenario: int) -> Array:
        near = point + np.outer(APPROACH, self._probes.mean(axis=0) - point)
        table = self._regressors(np.vstack([near, self._probes]), scenario)
        size = np.nan_to_num(np.abs(table[2:])).max(axis=0)
        if not (np.abs(table[0] - table[1]) <= AGREEMENT * size).all():
            raise self.undefined(point, scenario)
        return table[1]

    def jet(self, points: Points) -> Array:
        """By differences, which are taken again, shorter, where f turns within their step."""
        axes, count = self.region.moving, len(self.region.moving)
        unit = ((points - self.region.lower) / self.region.sides)[:, axes]
        room = np.minimum(unit, 1 - unit)
        step = np.clip(NEAR_END * room, FACTOR_STEP**2, FACTOR_STEP)
        step[room == 0] = FACTOR_STEP / 10
        jet = self._differenced(points, step)
        bends = np.abs(jet[:, :, 1 + count :: count + 1] / self._sizes[:, None, None])
        apt = TURN_SHARE / np.sqrt(bends.max(axis=(0, 3, 4), initial=0) + 1e-300)
        if (sharp := (apt < step / 2).any(axis=1)).any():
            step = np.clip(apt, FACTOR_STEP**2, step)
            jet[:, sharp] = self._differenced(points[sharp], step[sharp])
        return jet

    def _differenced(self, points: Points, step: Array) -> Array:
        """From a parabola along each axis, which leans inwards beside an end of the range."""
        axes, count = self.region.moving, len(self.region.moving)
        unit = ((points - self.region.lower) / self.region.sides)[:, axes]
        first = np.where(unit < 0.5, step, -step)
        second = np.where(np.minimum(unit, 1 - unit) < step, 2 * first, -first)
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
        jet = jet.reshape(*jet.shape[:3], self.responses, -1)
        if (rough := ~np.isfinite(table[:, :, 0]).all(axis=(0, 2))).any():
            jet[:, rough, 0] = self.values(points[rough])
        return jet

    def condition(self, points: Points, values: Array) -> Array:
        self._sizes = column_sizes(values)
        for scenario, scaled in enumerate(stacked(values) / self._sizes):
            padded = np.vstack([scaled, np.zeros((len(self.labels),) * 2)])
            _, spectrum, directions = np.linalg.svd(padded, full_matrices=False)
            if spectrum[-1] <= DEPENDENT * spectrum[0]:
                raise self.dependent(directions[-1], scenario)
        return values
