"""A model whose means are formulas in the states of differential equations.

The derivatives in the parameters come from the sensitivity equations, and those in the factors
from differences.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fwcli.core.arrays import Array, Points, Values, ranges, run_starts
from fwcli.core.errors import InputError, require, unknown
from fwcli.formulas import Definitions, Expression
from fwcli.formulas.language.expression import substituted
from fwcli.formulas.ode.equations import Equations, check_states
from fwcli.formulas.ode.interpolant import Interpolant
from fwcli.formulas.ode.jets import Jets, names_of, part, stacked
from fwcli.formulas.ode.schedule import Schedule, Unsolved
from fwcli.formulas.ode.solver import Solver
from fwcli.problems.design.models.function import ARRAY_COST, FACTOR_STEP, LOOP_COST, FunctionModel
from fwcli.problems.design.models.model import MEAN, Scenarios
from fwcli.problems.regions.region import Region

# Second differences in the factors need about three digits more than a likelihood does.
TOLERANCE = 1e-11
# With fewer trajectories than this a step costs no less, so times are dealt out among more of them.
BATCH = 500


@dataclass(frozen=True)
class StateTexts:
    states: Mapping[str, str | float]
    initial: Mapping[str, str | float]
    means: Sequence[str]
    definitions: Definitions
    time: str
    variances: Sequence[str] = ()


def time_factor(names: Sequence[str], given: str | None) -> str:
    if given is not None:
        require(given in names, f"problem.time_factor: {unknown('factor', given, names)}")
        return given
    found = [name for name in names if name.lower() in ("t", "time") or len(names) == 1]
    require(
        len(found) == 1,
        f"Which of {', '.join(names)} is the time of problem.states? Set problem.time_factor.",
    )
    return found[0]


class StateModel(FunctionModel):
    unproved = "a solution of differential equations cannot be bounded between the points tried"
    _longest_step = FACTOR_STEP / 10  # the sensitivities are smoother than differences would be

    def __init__(self, texts: StateTexts, region: Region, scenarios: Scenarios, noise: str) -> None:
        self.region, self.scenarios, self.labels = region, scenarios, scenarios.names
        self.noise, self._probes = noise, region.sample(12, np.random.default_rng(0))
        self.responses, self._time = len(texts.means), region.names.index(texts.time)
        require(
            region.lower[self._time] >= 0,
            f"The states start at time 0, so the range of '{texts.time}' cannot be below that.",
        )
        equations, means, variances = _read(texts, region.names, self.labels)
        wanted = [state for state in texts.states if state in names_of([*means, *variances])]
        require(wanted, f"problem.model uses none of the states: {', '.join(texts.states)}.")
        self._solver = Solver(equations, wanted, self.labels, 1, TOLERANCE, strict=True)
        named = {f"`{at}": mean for at, mean in enumerate(means)}
        self._means_of = Jets(named, self.labels, 1, {*self._solver.parts})
        self._variances = Jets(dict(zip(named, variances, strict=False)), [], 0)
        self._slopes = [part(mean, [name]) for mean in named for name in self.labels]
        self._responses = list(named)
        moving = [region.names[axis] for axis in region.moving]
        self._axes = [
            axis
            for axis, name in enumerate(region.names)
            if name in self._solver.equations.names and name in moving and axis != self._time
        ]

    def cost(self, points: Points) -> float:
        quick = self._solver.closed or self._interpolant.covers(points[:, self._time]).mean() > 0.5
        return ARRAY_COST if quick else LOOP_COST

    def _solved(self, settings: Points, sizes: Array, times: Values) -> Array:
        """Shape (parts, scenarios, times), for so many of the times at each setting of `_axes`."""
        factors = np.tile(self.region.lower, (len(settings), 1))
        factors[:, self._axes], factors[:, self._time] = settings, 0
        schedule = Schedule.undosed(
            sizes, times, dict(zip(self.region.names, factors.T, strict=True))
        )
        try:
            found = self._solver(schedule, self._parameters)
        except Unsolved as error:
            own = settings[schedule.readings.owners[error.row]]
            place = "".join(
                f", {self.region.names[a]} = {x:g}" for a, x in zip(self._axes, own, strict=True)
            )
            raise InputError(
                f"The solution of problem.states {error}{place}. Correct the equations, or narrow "
                "the region."
            ) from None
        return stacked(found, self._solver.parts, len(self.scenarios), len(times))

    @property
    def _parameters(self) -> dict[str, Array]:
        return dict(zip(self.labels, self.scenarios.values.T[:, :, None], strict=True))

    def _at(self, settings: Points, times: Values) -> Array:
        """At a setting and a time in each row. Rows with one setting share a few trajectories."""
        order = np.lexsort([times, *settings.T])
        firsts = run_starts(np.zeros(len(order)), *settings[order].T)
        counts = np.diff(firsts, append=len(order))
        depth = len(order) if self._solver.closed else -(-len(order) * len(self.scenarios) // BATCH)
        lanes = np.repeat(-(-counts // depth), counts)
        courses = np.repeat(firsts, counts) + ranges(0 * counts, counts) % lanes
        order, courses = order[np.argsort(courses, kind="stable")], np.sort(courses)
        firsts = run_starts(courses)
        table = self._solved(
            settings[order[firsts]], np.diff(firsts, append=len(order)), times[order]
        )
        return table.take(np.argsort(order), axis=2)

    @functools.cached_property
    def _interpolant(self) -> Interpolant:
        def on_mesh(settings: Points, times: Values) -> Array:
            table = self._at(np.repeat(settings, len(times), axis=0), np.tile(times, len(settings)))
            return table.reshape(*table.shape[:2], len(settings), len(times))

        region, width = self.region, len(self._solver.parts) * len(self.scenarios)
        found = Interpolant(region.lower[self._axes], region.upper[self._axes])
        # The box around a region may hold points at which there is no solution.
        with contextlib.suppress(InputError):
            found.fit(on_mesh, region.upper[self._time], width)
        return found

    @np.errstate(all="ignore")
    def _table(self, points: Points) -> Array:
        settings, times = points[:, self._axes], np.maximum(points[:, self._time], 0)
        shape = len(self.scenarios), len(points)
        states = np.empty((len(self._solver.parts), *shape))
        known = times < 0 if self._solver.closed else self._interpolant.covers(times)
        for rows, solve in ((known, lambda *at: self._interpolant(*at)), (~known, self._at)):
            if rows.any():
                states[:, :, rows] = solve(settings[rows], times[rows])
        values = dict(
            zip([*self.region.names, *self._solver.parts], [*points.T, *states], strict=True)
        )
        means = self._means_of(values := values | self._parameters)
        slopes = stacked(means, self._slopes, *shape).reshape(self.responses, -1, *shape)
        if self.noise == "weighted":
            slopes /= np.sqrt(stacked(self._variances(values), self._responses, *shape))[:, None]
        elif self.noise != "normal":
            mean = stacked(means, self._responses, *shape)[:, None]
            variance = mean * (1 - mean) if self.noise == "binary" else mean
            slopes = np.where((slopes == 0) & (variance == 0), 0, slopes / np.sqrt(variance))
        return slopes.transpose(2, 3, 0, 1)

    def _regressors(self, points: Points, scenario: int) -> Array:
        return np.asarray(self._table(points)[scenario])


def _read(
    texts: StateTexts, factors: Sequence[str], parameters: Sequence[str]
) -> tuple[Equations, list[Expression], list[Expression]]:
    """The equations, and each response's mean and variance."""
    check_states(texts.states, texts.initial)
    places = {"problem.factors": factors, "problem.parameters": parameters}
    texts.definitions.require_distinct(places | {"problem.states": texts.states})
    names, parse = [*factors, *parameters, *texts.states], texts.definitions.parse
    rates, initial = (
        {state: parse(str(text), names, f"problem.{key}.{state}") for state, text in own.items()}
        for key, own in (("states", texts.states), ("initial", texts.initial))
    )
    means = [parse(text, names, "problem.model") for text in texts.means]
    variances = [
        substituted(
            parse(text, [*names, MEAN], "problem.variance"), {} if MEAN in names else {MEAN: mean}
        )
        for text, mean in zip(texts.variances, means, strict=False)
    ]
    return Equations.of(rates, initial, [], texts.time), means, variances
