"""Units whose likelihood is a formula."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from fwcli.core.arrays import Array, Points, Values
from fwcli.core.domain import Box
from fwcli.formulas import Expression, Program, add, call, jet, multiply
from fwcli.formulas.bounds.sums import SWITCHES, roots, thresholds
from fwcli.formulas.language.expression import (
    COMPARISONS,
    ONE,
    ZERO,
    base_of,
    coefficient,
    ordered,
    rebuilt,
)
from fwcli.formulas.language.logarithms import stable
from fwcli.formulas.language.rewriting import log_of
from fwcli.problems.mixtures.user.units import Jet, Units, finite

# On an edge where L is 0 and its slope is not, as x·e^(−x) at 0, derivatives are taken this far in.
INSIDE = 1e-60


def logarithm(likelihood: Expression) -> Expression:
    """log L, with its exponentials and powers undone so that no tail underflows."""
    terms, switches, rest = [], [], []
    for factor in likelihood.parts("product"):
        base, times = base_of(factor)
        if base.operation == "exp":
            terms.append(times * base.arguments[0])
        elif base.operation == "power" and not base.detail:
            terms.append(times * base.arguments[1] * log_of(base.arguments[0]))
        elif base.operation in COMPARISONS and times > 0:
            switches.append(base)
        else:
            rest.append(factor)
    total = add(*terms, *([log_of(multiply(*rest))] if rest else []))
    return add(multiply(*switches, total), *(call("log", switch) for switch in switches))


def exponential(log: Expression, names: tuple[str, ...], shift: Expression) -> Expression:
    """exp(log − shift), with exp(log(u)) as u, which is analytic where u is 0."""
    terms = log.parts("sum")
    plain = [t for t in terms if t.operation == "log" and not t.names.isdisjoint(names)]
    rest = add(*(term for term in terms if term not in plain), -shift)
    factors = [term.arguments[0] for term in plain]
    # Wherever the product is not 0, each comparison among its factors is 1.
    rest = rebuilt(
        rest, lambda part: ONE if part.operation in COMPARISONS and part in factors else part
    )
    return multiply(*factors, call("exp", rest))


def _opened(log: Expression) -> Expression:
    """With each term that is the log of a product split as `logarithm` does."""
    terms = map(coefficient, log.parts("sum"))
    return add(*(n * (logarithm(t.arguments[0]) if t.operation == "log" else t) for n, t in terms))


def _for_bounds(log: Expression) -> Expression:
    """Stable too, but for a plain log of a sum, which `exponential` undoes altogether."""

    def undone(term: Expression) -> bool:
        if term.operation != "log" or term.arguments[0].operation != "sum":
            return False
        return all(part.operation != "normal_cdf" for part in ordered([term]))

    return add(*(t if undone(t) else stable(t, analytic=True) for t in log.parts("sum")))


class FormulaUnits(Units):
    """The shared parameters are among the columns, each the same in every row."""

    def __init__(
        self,
        log: Expression,
        label: str,
        columns: Mapping[str, Values],
        box: Box,
        groups: Array | None,
        locate: Callable[[int], str],
        theta: Mapping[str, float] | None = None,
    ) -> None:
        super().__init__(columns, box, groups, locate, theta)
        self.columns = columns = self.columns | self._filled(self.theta)
        log = _opened(log)
        self.log, self.label, computed = _for_bounds(log), label, stable(log)
        if any(part.operation == "incomplete" for part in ordered([log])):
            self.unproved = "this family's chance of an interval has no formula that can be bounded"
        expressions = jet([computed], box.names)
        self.stepped = all(slope is ZERO for slope in expressions[1:])
        self._programs = [
            Program(e, box.names, list(columns))
            for e in ([computed], expressions, [computed, *map(computed.diff, self.theta)])
        ]
        self._own_array = computed.operation != "symbol"
        self.roots = roots([self.log], box.names)
        switches = [
            p for p in ordered([self.log]) if p.operation in SWITCHES and p.names & {*box.names}
        ]
        self.kinked = any(part.names & {*columns} for part in switches)
        self.jumps = any(part.operation in COMPARISONS for part in switches)
        # A column that is the same in every row is computed with as one number.
        self._constant = {name for name, values in columns.items() if (values == values[0]).all()}

    def _filled(self, theta: Mapping[str, float]) -> dict[str, Values]:
        return {name: np.broadcast_to(value, self.rows.shape) for name, value in theta.items()}

    def at(self, theta: Mapping[str, float]) -> Self:
        other = super().at(theta)
        other.columns |= self._filled(theta)
        return other

    def values(self, expressions: Sequence[Expression], points: Array) -> list[Array]:
        program = Program([*map(stable, expressions)], self.box.names, list(self.columns))
        return program.run(self.by_row(points), program.hoist(self.compact.values()))

    def shared_slopes(self, points: Array, ranges: Box) -> tuple[Array, Sequence[Array]]:
        logs, *slopes = self._run(2, points)
        return self.mended(self._spread(logs, points).copy(), points), [*map(finite, slopes)]

    @property
    def compact(self) -> dict[str, Values]:
        return {n: v[:1] if n in self._constant else v for n, v in self.columns.items()}

    @functools.cached_property
    def _hoisted(self) -> dict[int, list[Any]]:
        return {}

    def _run(self, which: int, points: Array) -> list[Array]:
        program = self._programs[which]
        if which not in self._hoisted:
            self._hoisted[which] = program.hoist(self.compact.values())
        with np.errstate(invalid="ignore"):
            found = program.run(self.by_row(points), self._hoisted[which])
            once = {id(terms): terms for terms in found}  # a Hessian repeats its entries
            sums = {key: self.by_unit(np.asarray(terms)) for key, terms in once.items()}
            return [sums[id(terms)] for terms in found]

    def _spread(self, logs: Array, points: Array) -> Array:
        shape = points.shape[1], len(self)
        fresh = logs.shape == shape and self._own_array
        return logs if fresh else np.broadcast_to(logs, shape).copy()

    def raw(self, points: Array) -> Array:
        return self._spread(self._run(0, points)[0], points)

    def jet(self, points: Array, scales: Points, floors: Values | None = None) -> Jet:
        box, dim = self.box, self.box.dim
        logs, *others = self._run(1, points)
        if not self.stepped and (logs == -np.inf).any():
            edge = (points == box.lower[:, None, None]) | (points == box.upper[:, None, None])
            if (steep := edge & _impossible(self._spread(logs, points), points)).any():
                inside = self.inwards(points, np.where(points == 0, INSIDE, 1e-16))
                logs, *others = self._run(1, points := np.where(steep, inside, points))
        slopes, bends = (_stacked(part) for part in (others[:dim], others[dim:]))
        logs = self.mended(self._spread(logs, points).copy(), points)
        return logs, finite(slopes), finite(bends).reshape(dim, dim, *bends.shape[1:])

    def thresholds(self) -> list[Values]:
        return thresholds([self.log], self.box.names, self.columns)

    def own_thresholds(self) -> list[Array]:
        found = []
        for expressions in self.roots:
            table = Program(expressions, [], list(self.columns))(self.columns.values())
            ends = [table.T] if self.sizes is None else self._extremes(table)
            found.append(np.vstack(ends))
        return found

    def _extremes(self, table: Array) -> list[Array]:
        """The least and the greatest in each unit, which bound an intersection of intervals."""
        return [extreme.reduceat(table, self.firsts).T for extreme in (np.fmin, np.fmax)]

    def _culprit(self, unit: int, point: Values) -> str:
        own = self.take(np.array([unit]))
        rows = own.with_rows(own.columns, own.rows, None)
        return rows.name(int(np.argmin(rows.raw(point[:, None, None])[0] < np.inf)))


def _impossible(logs: Array, points: Array) -> Array:
    """Which points some unit finds impossible, but not undefined."""
    impossible = logs == -np.inf
    if points.shape[-1] > 1:
        return impossible
    return np.asarray(impossible.any(axis=1) & ~np.isnan(logs).any(axis=1))[:, None]


def _stacked(arrays: list[Array]) -> Array:
    if len(arrays) == 1:
        return np.atleast_2d(arrays[0])[None]
    return np.array(np.broadcast_arrays(*map(np.atleast_2d, arrays)))
