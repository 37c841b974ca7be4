"""Units whose log-likelihood is a Python function, differentiated numerically."""

from __future__ import annotations

import inspect
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Array, Points, Values
from fwcli.core.domain import Box
from fwcli.core.errors import BudgetSpent, InputError, require
from fwcli.problems.mixtures.user.units import Jet, Units, finite

LABEL = "problem.function"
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

    def __init__(
        self,
        function: Callable[..., Any],
        columns: Mapping[str, Values],
        box: Box,
        groups: Array | None,
        locate: Callable[[int], str],
    ) -> None:
        super().__init__(columns, box, groups, locate)
        self.function = function
        for values in self.columns.values():
            values.flags.writeable = False
        some = self.take(np.unique(np.linspace(0, len(self) - 1, TRIED_UNITS).astype(int)))
        points = box.sample(TRIED_POINTS, np.random.default_rng(0)).T[:, :, None]
        singly = some._by_units(points)
        own = np.repeat(points, len(some), axis=2)
        self._broadcasts = all(_agrees(some._at_once, at, singly) for at in (points, own))
        self._takes_columns = self._broadcasts or _agrees(some._by_points, points, singly)
        self.slow = not self._broadcasts

    def _call(self, columns: Mapping[str, Any], point: Any) -> Array:
        answer = self.function(**columns, **dict(zip(self.box.names, point, strict=True)))
        if answer is None:
            raise TypeError("it returned nothing")
        return np.array(answer, dtype=float)

    @np.errstate(all="ignore")
    def _at_once(self, points: Array) -> Array:
        terms = self._call(self.columns, self.by_row(points).copy())
        return self.by_unit(terms.reshape(points.shape[1], len(self.rows)))

    @np.errstate(all="ignore")
    def _by_points(self, points: Array) -> Array:
        found = [self._call(self.columns, point) for point in points[:, :, 0].T]
        return self.by_unit(np.reshape(found, (len(found), len(self.rows))))

    @np.errstate(all="ignore")
    def _by_units(self, points: Array, wanted: Array | None = None) -> Array:
        logs = np.full((points.shape[1], len(self)), -np.inf)
        points = np.broadcast_to(points, (len(points), *logs.shape)).T
        for unit, first in enumerate(self.firsts):
            rows = first if self.sizes is None else slice(first, first + self.sizes[unit])
            columns = {name: values[rows] for name, values in self.columns.items()}
            for at in range(len(logs)) if wanted is None else np.flatnonzero(wanted[:, unit]):
                clock.check()
                logs[at, unit] = self._one(columns, points[unit, at], unit)
        return logs

    def _one(self, columns: Mapping[str, Any], point: Values, unit: int) -> float:
        try:
            terms = self._call(columns, point)
            if not terms.ndim:
                return float(terms)
            if terms.size not in (1, 1 if self.sizes is None else self.sizes[unit]):
                raise TypeError(f"it returned {terms.size} numbers")
            return float(terms.sum())
        except BudgetSpent:
            raise
        except Exception as error:
            if isinstance(error, ArithmeticError) or str(error).startswith(("math", "expected a")):
                return np.nan  # as NumPy would give, for math.log(0)
            raise InputError(
                f"{LABEL} failed for {self.name(unit)} at {self.describe(point)}: "
                f"{type(error).__name__}: {error}. It must take "
                f"({', '.join([*columns, *self.box.names])}) by name and return the log-likelihood."
            ) from error

    def raw(self, points: Array) -> Array:
        clock.check()
        if self._broadcasts or (self._takes_columns and points.shape[2] == 1):
            try:
                return self._at_once(points) if self._broadcasts else self._by_points(points)
            except Exception:  # the units are tried singly, to name the one at fault
                pass
        return self._by_units(points)

    def jet(self, points: Array, scales: Points, floors: Values | None = None) -> Jet:
        logs, dim = self.logs(points), self.box.dim
        likely = logs > (-np.inf if floors is None else floors)
        steps, shifts = self._steps(points, scales, likely)
        pairs, units = list(itertools.combinations(range(dim), 2)), np.eye(dim)
        moves = [*units, *-units, *(units[i] + units[j] for i, j in pairs)]
        moves += [0 * units[0]] * bool(shifts.any())
        stencil = np.concatenate(
            [points + shifts + move[:, None, None] * steps for move in moves], axis=1
        )
        stencil = np.clip(stencil, self.box.lower[:, None, None], self.box.upper[:, None, None])
        wanted = np.tile(likely, (len(moves), 1))
        found = self.raw(stencil) if self._takes_columns else self._by_units(stencil, wanted)
        found, bends = found.reshape(-1, *logs.shape), np.empty((dim, dim, *logs.shape))
        with np.errstate(all="ignore"):
            found = found - (found[-1] if shifts.any() else logs)
            ups, downs = found[:dim], found[dim : 2 * dim]
            bends[range(dim), range(dim)] = (ups + downs) / steps**2
            for (i, j), corner in zip(pairs, found[2 * dim :], strict=False):
                bends[i, j] = bends[j, i] = (corner - ups[i] - ups[j]) / (steps[i] * steps[j])
            bends, slopes = finite(bends), finite((ups - downs) / (2 * steps))
        return logs, slopes - (bends * shifts).sum(axis=1), bends

    def _steps(self, points: Array, scales: Points, likely: Array) -> tuple[Array, Array]:
        """The differences' steps, and the shifts that keep their stencils in the box."""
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
        steps = np.minimum(np.maximum(steps, LEAST_STEP * np.abs(points)), (upper - lower) / 4)
        return steps, np.where(
            room < steps, np.where(points - lower < upper - points, steps, -steps), 0
        )


def _agrees(way: Callable[[Array], Array], points: Array, singly: Array) -> bool:
    try:
        return bool(np.allclose(way(points), singly, rtol=1e-11, atol=1e-11, equal_nan=True))
    except Exception:
        return False
