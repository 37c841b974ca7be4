"""Units whose log-likelihood is a Python function, differentiated numerically."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from fwcli.core.arrays import Array, Points, Values
from fwcli.core.domain import Box
from fwcli.core.errors import InputError, require
from fwcli.engine.function import LABEL, UserFunction, agrees, attempt, differences, loops
from fwcli.problems.mixtures.user.units import Jet, Units, finite

# Differences span this share of a peak's width. They then place an atom to 1e-6 widths, and the
# noise of an ODE solver at 1e-8 leaves two digits of the bends.
STEP = 2e-3
# Near an edge, a width is at most so many times the distance to it; a step is at least this share
# of its coordinate, which rounding then leaves five digits of.
EDGE_WIDTHS, LEAST_STEP = 4, 1e-11
# Units and points on which calls with arrays must agree with calls for one unit.
TRIED_UNITS, TRIED_POINTS = 4, 3


def columns_of(
    function: Callable[..., Any], names: Sequence[str], known: Sequence[str]
) -> list[str]:
    """The columns that a function asks for: its arguments other than the parameters."""
    try:
        arguments = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        raise InputError(f"{LABEL} must be a Python function with named arguments.") from None
    named = [a for a in arguments if a.kind not in (a.VAR_KEYWORD, a.VAR_POSITIONAL)]
    wanted = [a.name for a in named if a.default is a.empty or a.name in known]
    if any(a.kind is a.VAR_KEYWORD for a in arguments):
        wanted += known
    else:
        missing = [name for name in names if name not in {a.name for a in named}]
        require(not missing, f"{LABEL} has no argument named {', '.join(missing)}. Add it.")
    return [name for name in dict.fromkeys(wanted) if name not in names]


class FunctionUnits(Units):
    """`function(**columns, **parameters)` for one unit, and for many at once where that agrees.

    A row's columns are numbers, and a group's are arrays, of whose terms it may return the sum.
    """

    label = LABEL
    differenced = True
    unproved = "the likelihood is a Python function, and only a formula can be bounded"

    def __init__(
        self,
        function: Callable[..., Any],
        columns: Mapping[str, Values],
        box: Box,
        groups: Array | None,
        locate: Callable[[int], str],
        theta: Mapping[str, float] | None = None,
    ) -> None:
        super().__init__(columns, box, groups, locate, theta)
        self.function = UserFunction(function, "the log-likelihood")
        for values in self.columns.values():
            values.flags.writeable = False
        some = self.take(np.unique(np.linspace(0, len(self) - 1, TRIED_UNITS).astype(int)))
        points = box.sample(TRIED_POINTS, np.random.default_rng(0)).T[:, :, None]
        singly = some._by_units(points)
        own = np.repeat(points, len(some), axis=2)
        self._broadcasts = all(
            agrees(functools.partial(some._at_once, at), singly, 1.0) for at in (points, own)
        )
        self._takes_columns = self._broadcasts or agrees(
            lambda: some._by_points(points), singly, 1.0
        )
        self.slow = not self._broadcasts or loops(lambda n: some._at_once(np.tile(points, (n, 1))))

    def _named(self, columns: Mapping[str, Any], point: Any) -> dict[str, Any]:
        return {**columns, **dict(zip(self.box.names, point, strict=True)), **self.theta}

    @np.errstate(all="ignore")
    def _at_once(self, points: Array) -> Array:
        terms = self.function(self._named(self.columns, self.by_row(points).copy()))
        return self.by_unit(terms.reshape(points.shape[1], len(self.rows)))

    @np.errstate(all="ignore")
    def _by_points(self, points: Array) -> Array:
        found = [self.function(self._named(self.columns, point)) for point in points[:, :, 0].T]
        return self.by_unit(np.reshape(found, (len(found), len(self.rows))))

    @np.errstate(all="ignore")
    def _by_units(self, points: Array, wanted: Array | None = None) -> Array:
        logs = np.full((points.shape[1], len(self)), -np.inf)
        points = np.broadcast_to(points, (len(points), *logs.shape)).T
        for unit, first in enumerate(self.firsts):
            size = 1 if self.sizes is None else self.sizes[unit]
            rows = first if self.sizes is None else slice(first, first + size)
            columns = {name: values[rows] for name, values in self.columns.items()}
            for at in range(len(logs)) if wanted is None else np.flatnonzero(wanted[:, unit]):
                where = functools.partial(self._where, unit, point := points[unit, at])
                terms = self.function.singly(self._named(columns, point), (1, size), where)
                logs[at, unit] = terms[0] if len(terms) == 1 else terms.sum()
        return logs

    def _where(self, unit: int, point: Values) -> str:
        return f"for {self.name(unit)} at {self.describe(point)}"

    def raw(self, points: Array) -> Array:
        found = None
        if self._broadcasts or (self._takes_columns and points.shape[2] == 1):
            found = attempt(
                lambda: (self._at_once if self._broadcasts else self._by_points)(points)
            )
        return self._by_units(points) if found is None else found

    def jet(self, points: Array, scales: Points, floors: Values | None = None) -> Jet:
        logs = self.logs(points)
        likely = logs > (-np.inf if floors is None else floors)
        lower, upper = self.box.lower[:, None, None], self.box.upper[:, None, None]

        def rises(shifts: Array) -> Array:
            stencil = np.clip(np.concatenate(list(points + shifts), axis=1), lower, upper)
            wanted = np.tile(likely, (len(shifts), 1))
            found = self.raw(stencil) if self._takes_columns else self._by_units(stencil, wanted)
            return found.reshape(-1, *logs.shape) - logs

        steps = self._steps(points, scales, likely)
        slopes, hessian = differences(rises, steps, points - lower, upper - points)
        return logs, finite(slopes), finite(hessian)

    def _steps(self, points: Array, scales: Points, likely: Array) -> Array:
        if points.shape[2] == len(self):
            steps = STEP * scales.T[:, None]
        else:  # for the narrowest of the units that are likely at the point
            steps = (
                STEP
                * np.array([np.where(likely, s, s.max()).min(axis=1) for s in scales.T])[..., None]
            )
        lower, upper = self.box.lower[:, None, None], self.box.upper[:, None, None]
        # A likelihood may be singular at an edge, so steps shorten near one.
        room = np.minimum(points - lower, upper - points)
        steps = np.clip(STEP * room * EDGE_WIDTHS, STEP * steps, steps)
        return np.minimum(np.maximum(steps, LEAST_STEP * np.abs(points)), (upper - lower) / 4)
