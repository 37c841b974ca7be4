"""The states at every reading, for many parameter points: in closed form where that is safe."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from fwcli.core.arrays import Array, blocks
from fwcli.formulas.language.expression import ZERO
from fwcli.formulas.ode import poles
from fwcli.formulas.ode.equations import Equations
from fwcli.formulas.ode.jets import BY, Jets, Parts, picked
from fwcli.formulas.ode.layout import Layout
from fwcli.formulas.ode.modes import Modes
from fwcli.formulas.ode.schedule import ROUTE, ROW, Schedule, Unsolved
from fwcli.formulas.ode.walk import Walk

# The integrator's relative error in a step. A log-likelihood is then good to about 1e-7.
TOLERANCE = 1e-8
# Numbers in the table of events of one walk, and in the arrays of pairs of one closed form.
WALKED, PAIRED = 1 << 21, 1 << 17


class Solver:
    """For the `wanted` states, with their derivatives in `names` up to an order of 2."""

    def __init__(
        self,
        equations: Equations,
        wanted: Sequence[str],
        names: Sequence[str],
        order: int,
        tolerance: float = TOLERANCE,
        strict: bool = False,
    ) -> None:
        self._source = equations, wanted, names, order, tolerance, strict
        self.equations = equations = equations.needed_for(wanted)
        self._rows = Layout(equations, names, order).rows
        self.parts = [label for label in self._rows if label.split(BY)[0] in wanted]
        self.closed = poles.have_formulas(equations)  # whether it is mostly in closed form
        self._modes = Modes(equations, wanted, names, order) if self.closed else None
        self._delays = {
            at: Jets({"lag": route.lag, "duration": route.duration}, [], 0)
            for at, route in enumerate(equations.routes)
            if route.state in equations.rates and {route.lag, route.duration} != {ZERO}
        }

    def __reduce__(self) -> tuple[type[Solver], tuple[object, ...]]:
        return Solver, self._source

    @functools.cached_property
    def _walk(self) -> Walk:
        return Walk(self.equations, *self._source[2:])

    def in_closed_form(self, schedule: Schedule) -> Array:
        """Which courses are, unless their rates happen to coincide."""
        return self._modes.suits(schedule) if self._modes else np.zeros(len(schedule), dtype=bool)

    def __call__(self, schedule: Schedule, values: Parts) -> Parts:
        """Each of `parts`, shape (points, readings), not to be written to.

        Each of the `values` broadcasts to (points, courses).
        """
        values = {n: np.atleast_2d(v) for n, v in values.items() if n in self.equations.names}
        count = max((len(value) for value in values.values()), default=1)
        self._check(schedule, values)
        pairs = int(schedule.readings.sizes @ np.maximum(schedule.doses.sizes, 1))
        runs = list(blocks(count, pairs, PAIRED))
        shape = count, len(schedule.readings.owners)
        doubtful = np.ones((count, len(schedule)), dtype=bool)
        closed = self.in_closed_form(schedule).any()
        found: Parts = {}
        for run in runs if closed else ():
            assert self._modes is not None
            some = {name: value[run] if len(value) > 1 else value for name, value in values.items()}
            parts, doubtful[run] = self._modes(schedule, some, len(doubtful[run]))
            if len(runs) == 1 and not doubtful.any():
                return dict.fromkeys(self.parts, np.broadcast_to(0.0, shape)) | parts
            found = found or {label: np.zeros(shape) for label in self.parts}
            for label, array in parts.items():
                found[label][run] = array
        found = found or {label: np.zeros(shape) for label in self.parts}
        points, courses = np.nonzero(doubtful)
        for run in blocks(len(points), int(schedule.events.mean() * len(self._rows)), WALKED):
            at, own = points[run], courses[run]
            flat = {n: np.broadcast_to(v, doubtful.shape)[at, own] for n, v in values.items()}
            table = self._walk(schedule.take(own), flat)
            places = np.repeat(at, schedule.readings.sizes[own]), schedule.readings.rows_of(own)
            for label in self.parts:
                found[label][places] = table[self._rows.index(label)]
        return found

    def _check(self, schedule: Schedule, values: Parts) -> None:
        for route, delays in self._delays.items():
            rows = np.flatnonzero(schedule.doses[ROUTE] == route)
            used = {name: values[name] for name in delays.inputs if name in values}
            own = {name: schedule.doses[name][rows] for name in delays.inputs if name not in used}
            own |= picked(used, schedule.doses.owners[rows])
            for kind, delay in delays(own).items() if len(rows) else ():
                if not (valid := (delay >= 0) & (delay < np.inf)).all():
                    place = np.unravel_index(np.argmin(valid), np.atleast_2d(valid).shape)
                    reason = f"has a dose whose {kind} is {np.atleast_2d(delay)[place]:.6g}"
                    raise Unsolved(reason, schedule.doses[ROW][rows[place[1]]])
