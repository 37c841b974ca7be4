"""A model given as a Python function of the factors and parameters, differentiated numerically."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fwcli.core.arrays import Array, Points, Values
from fwcli.engine.function import UserFunction, agrees, attempt, differences, loops
from fwcli.problems.design.models.model import MEAN, Model, Scenarios, column_sizes, stacked
from fwcli.problems.regions.region import Region, describe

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
# Model.cost, with arrays and with a loop.
ARRAY_COST, LOOP_COST = 4.0, 300.0
RETURNS = "the mean response: one number, or one for each response"


class FunctionModel(Model):
    """`mean(**factors, **parameters)`, called on arrays of factors where that gives the same.

    It returns one number, or a vector with one for each response.
    """

    differenced = True
    _longest_step = FACTOR_STEP
    # For each response, a function of rows (factors, parameters, mean); none for equal variances.
    variances: Sequence[Callable[[Points], Values]] = ()

    def __init__(
        self, mean: Callable[..., Any], region: Region, scenarios: Scenarios, noise: str
    ) -> None:
        self.region, self.scenarios, self.labels = region, scenarios, scenarios.names
        self.noise, self._probes = noise, region.sample(12, np.random.default_rng(0))
        self._mean = UserFunction(mean, RETURNS, (ArithmeticError, ValueError))
        probes, theta = self._probes, scenarios.values[0]
        self.responses = len(self._at_point(probes[0], theta, ()))
        # The axis of the responses in an answer for arrays; None if the function takes no arrays.
        self._axis: int | None = None
        singly = self._means(probes, theta)
        for axis in (1, 0):
            if agrees(functools.partial(self._on_arrays, probes, theta, axis), singly):
                self._axis = axis
        self._loops = self._axis is None or loops(
            lambda copies: self._on_arrays(np.tile(probes, (copies, 1)), theta, self._axis)
        )

    def cost(self, points: Points) -> float:
        return LOOP_COST if self._loops else ARRAY_COST

    def _named(self, factors: Array, theta: Values) -> dict[str, Any]:
        return dict(
            zip([*self.region.names, *self.labels], [*factors, *theta.tolist()], strict=True)
        )

    def _on_arrays(self, points: Points, theta: Values, axis: int | None) -> Array:
        table = self._mean(self._named(points.T.copy(), theta))
        if axis:
            return table.reshape(len(points), self.responses)
        return table.reshape(self.responses, len(points)).T

    def _at_point(self, point: Values, theta: Values, sizes: Sequence[int]) -> Values:
        named = self._named(point, theta)
        return self._mean.singly(named, sizes, lambda: f"at {describe(self.region, point)}")

    def _means(self, points: Points, theta: Values) -> Array:
        """Shape (m, q)."""
        together = functools.partial(self._on_arrays, points, theta, self._axis)
        if self._axis is None or (table := attempt(together)) is None:
            table = np.empty((len(points), self.responses))
            for row, point in enumerate(points):
                table[row] = self._at_point(point, theta, [self.responses])
        return table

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

    def _table(self, points: Points) -> Array:
        return np.array([self._regressors(points, s) for s in range(len(self.scenarios))])

    def values(self, points: Points) -> Array:
        table = self._table(points)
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
        step = np.clip(NEAR_END * room, FACTOR_STEP**2, self._longest_step)
        step[room == 0] = FACTOR_STEP / 10
        jet = self._differenced(points, step)
        hessians = np.abs(jet[:, :, 1 + count :: count + 1] / self._sizes[:, None, None])
        apt = TURN_SHARE / np.sqrt(hessians.max(axis=(0, 3, 4), initial=0) + 1e-300)
        if (sharp := (apt < step / 2).any(axis=1)).any():
            step = np.clip(apt, FACTOR_STEP**2, step)
            jet[:, sharp] = self._differenced(points[sharp], step[sharp])
        return jet

    def _differenced(self, points: Points, step: Array) -> Array:
        region, values = self.region, self.values(points)
        if not len(region.moving):
            return values[:, :, None]

        def rises(shifts: Array) -> Array:
            stencil = np.repeat(points[None], len(shifts), axis=0)
            stencil[:, :, region.moving] += (
                shifts[:, :, 0, :, 0, 0].mT * region.sides[region.moving]
            )
            table = self._table(stencil.reshape(-1, region.dim))
            return (
                table.reshape(len(values), len(shifts), *values.shape[1:]).swapaxes(0, 1) - values
            )

        unit = ((points - region.lower) / region.sides)[:, region.moving]
        step, unit = (part.T[:, None, :, None, None] for part in (step, unit))
        slopes, hessian = differences(rises, step, unit, 1 - unit)
        jet = np.concatenate([values[None], slopes, hessian.reshape(-1, *values.shape)])
        return np.nan_to_num(np.moveaxis(jet, 0, 2), posinf=0, neginf=0)

    def condition(self, points: Points, values: Array) -> Array:
        self._sizes = column_sizes(values)
        for scenario, scaled in enumerate(stacked(values) / self._sizes):
            padded = np.vstack([scaled, np.zeros((len(self.labels),) * 2)])
            _, spectrum, directions = np.linalg.svd(padded, full_matrices=False)
            if spectrum[-1] <= DEPENDENT * spectrum[0]:
                raise self.dependent(directions[-1], scenario)
        return values
