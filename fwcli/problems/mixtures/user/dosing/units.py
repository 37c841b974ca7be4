"""Subjects whose likelihood is a formula in the states of differential equations."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from fwcli.core.arrays import Array, Points, Values, ranges
from fwcli.core.domain import Box
from fwcli.core.errors import InputError
from fwcli.formulas import Expression
from fwcli.formulas.language.expression import ZERO, substituted
from fwcli.formulas.language.logarithms import stable
from fwcli.formulas.ode.equations import Equations
from fwcli.formulas.ode.jets import Jets, Parts, names_of, part, picked, stacked
from fwcli.formulas.ode.schedule import INTERVAL, REPEATS, ROUTE, STEADY, TIME, Unsolved
from fwcli.formulas.ode.solver import Solver
from fwcli.problems.mixtures.user.dosing.courses import Readings
from fwcli.problems.mixtures.user.units import BESIDE, Jet, Units, finite

LOG = "`log"
# Kinks are listed while there are at most so many of them, or of pairs of a dose and a level.
MOST_KINKS = 1 << 20


class StateUnits(Units):
    unproved = "the likelihood rests on differential equations, and only a formula can be bounded"

    def __init__(
        self,
        equations: Equations,
        readings: Readings,
        where: Callable[[int], str],
        log: Expression,
        label: str,
        columns: Mapping[str, Values],
        box: Box,
        groups: Array | None,
        locate: Callable[[int], str],
        theta: Mapping[str, float],
    ) -> None:
        """`where` names a row of the whole table, with its subject."""
        super().__init__(columns, box, groups, locate, theta)
        self.equations, self.readings, self._where = equations, readings, where
        self.log, self.label = stable(log), label
        self._compiled: dict[Any, Any] = {}  # shared with all copies
        solver = self._solver([self.log], 0)
        self.dear = solver is not None and not solver.in_closed_form(readings.schedule).all()
        self._kinks = self._lagged()
        self.kinked = any(map(len, self._kinks))
        sudden = (r for r in equations.routes if r.duration is ZERO and r.state in log.names)
        self.jumps = self.kinked and any(r.lag.names & {*box.names} for r in sudden)

    def take(self, units: slice | Array) -> Self:
        other = super().take(units)
        other.readings = self.readings.take(np.arange(len(self))[units])
        return other

    def on(self, readings: Readings, columns: Mapping[str, Values]) -> Self:
        """The same subjects at other times, for `values` of formulas in these columns."""
        other = self.with_rows(columns, np.arange(len(readings.rows.owners)), readings.rows.sizes)
        other.readings = readings
        return other

    def _solver(self, formulas: Sequence[Expression], order: int) -> Solver | None:
        wanted = tuple(s for s in self.equations.rates if s in names_of(formulas))
        if wanted and (wanted, order) not in self._compiled:
            self._compiled[wanted, order] = Solver(self.equations, wanted, self.box.names, order)
        return self._compiled.get((wanted, order))

    def _inputs(self, solver: Solver | None, points: Array, retry: bool = True) -> Parts:
        """The parameters and the states' parts, row by row."""
        found: Parts = dict(zip(self.box.names, self.by_row(points), strict=True))
        if solver is None:
            return found
        values = picked(
            dict(zip(self.box.names, points, strict=True)), self.readings.courses.owners
        )
        try:
            states = solver(self.readings.schedule, values | self.theta)
        except Unsolved as error:
            if retry and (points == 0).any():  # as for a volume whose range starts at 0
                inside = np.where(points == 0, self.inwards(points, BESIDE), points)
                return self._inputs(solver, inside, retry=False)
            raise InputError(
                f"{self._where(error.row)}: the solution of problem.states {error}. Correct the "
                "equations or the row, or narrow the parameters' ranges."
            ) from None
        return found | {label: self.readings.by_row(table) for label, table in states.items()}

    @functools.cached_property
    def _hoisted(self) -> dict[Jets, list[Any]]:
        return {}

    def _run(
        self, formulas: Mapping[str, Expression], order: int, points: Array
    ) -> tuple[Parts, Parts]:
        """The formulas' parts, and what they were computed from."""
        solver, key = (
            self._solver([*formulas.values()], order),
            (*formulas.items(), *self.columns, order),
        )
        columns = self.columns | {name: np.full(1, value) for name, value in self.theta.items()}
        if key not in self._compiled:
            carried = {*solver.parts} if solver else ()
            self._compiled[key] = Jets(formulas, self.box.names, order, carried, [*columns])
        if (jets := self._compiled[key]) not in self._hoisted:
            self._hoisted[jets] = jets.program.hoist(columns.values())
        inputs = self._inputs(solver, points)
        return jets(inputs, self._hoisted[jets]), inputs

    def _terms(self, order: int, points: Array) -> Parts:
        """Each row's log L. A level cannot come from an empty state, or one that never settles."""
        parts, inputs = self._run({LOG: self.log}, order, points)
        logs = np.broadcast_to(parts[LOG], (points.shape[1], len(self.rows)))
        if np.isnan(logs.max()):
            for state in self.log.names.intersection(self.equations.rates):
                logs = np.where(np.isnan(logs) & ~(inputs[state] > 0), -np.inf, logs)
        return parts | {LOG: logs}

    @np.errstate(invalid="ignore", over="ignore")
    def raw(self, points: Array) -> Array:
        return self.by_unit(self._terms(0, points)[LOG])

    @np.errstate(invalid="ignore", over="ignore")
    def jet(self, points: Array, scales: Points, floors: Values | None = None) -> Jet:
        sums = {label: self.by_unit(np.asarray(t)) for label, t in self._terms(2, points).items()}
        names, shape = self.box.names, sums[LOG].shape
        slopes = stacked(sums, [part(LOG, [name]) for name in names], *shape)
        bends = stacked(sums, [part(LOG, [a, b]) for a in names for b in names], *shape)
        bends = finite(bends).reshape(len(names), *slopes.shape)
        return self.mended(sums[LOG], points), finite(slopes), bends

    def values(self, expressions: Sequence[Expression], points: Array) -> list[Array]:
        formulas = {f"`{at}": stable(formula) for at, formula in enumerate(expressions)}
        return [*self._run(formulas, 0, points)[0].values()]

    def _culprit(self, unit: int, point: Values) -> str:
        own = self.take(np.array([unit]))
        row = np.argmin(own._terms(0, point[:, None, None])[LOG][0] < np.inf)
        return own.with_rows(own.columns, own.rows, None).name(int(row))

    def thresholds(self) -> list[Values]:
        return self._kinks

    def _lagged(self) -> list[Values]:
        """By axis, the values at which a dose starts or stops just as a level is taken."""
        schedule, box = self.readings.schedule, self.box
        found = [[np.empty(0)] for _ in box.names]
        if schedule.doses.sizes @ schedule.readings.sizes > MOST_KINKS:
            return [own[0] for own in found]
        doses, readings = schedule.pairs()
        for at, route in enumerate(self.equations.routes):
            for delay in {route.lag, route.lag + route.duration}:
                free = delay.names.intersection([*box.names, *self.theta])
                if len(free) != 1 or (name := min(free)) in self.theta:
                    continue
                if name in (slope := delay.diff(name)).names or slope is ZERO:
                    continue
                own = schedule.doses[ROUTE][doses] == at
                dose, axis = schedule.doses.at(doses[own]), box.names.index(name)
                line = Jets({"base": substituted(delay, {name: ZERO}), "slope": slope}, [], 0)(dose)
                base, rise = stacked(line, ["base", "slope"], own.sum())
                left = schedule.readings[TIME][readings[own]] - dose[TIME] - base
                ends = np.sort(np.outer([box.lower[axis], box.upper[axis]], rise), axis=0)
                last, first = (left - ends) / np.where(dose[INTERVAL] > 0, dose[INTERVAL], np.inf)
                first = np.maximum(np.ceil(first), np.where(dose[STEADY], -np.inf, 0))
                counts = np.maximum(np.minimum(np.floor(last), dose[REPEATS]) + 1 - first, 0)
                if (counts := np.where(rise != 0, counts, 0)).sum() <= MOST_KINKS:
                    pair = np.repeat(np.arange(len(counts)), counts := counts.astype(int))
                    given = ranges(first, counts) * dose[INTERVAL][pair]
                    found[axis].append((left[pair] - given) / rise[pair])
        places = (np.unique(np.concatenate(own)) for own in found)
        sides = zip(places, box.lower, box.upper, strict=True)
        return [own[(low < own) & (own < high)] for own, low, high in sides]
