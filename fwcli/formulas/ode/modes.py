"""Linear systems with constant coefficients in closed form, as sums of exponentials.

By superposition, a reading is the sum of the responses to the doses before it. With H(s) the
transfer function from the dosed state to the one read, a response is the sum of the residues of
H(s)·K(s). The kernel K is e^(sτ) for one dose given τ ago, and a geometric series for repeats.
An infusion is a step up and a step down, which adds a pole at 0.

Rates that are the same formula make a multiple pole. Rates that only happen to be close make the
residues cancel, and such courses are handed back as doubtful.
"""

from __future__ import annotations

import functools
import math
import weakref
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from fwcli.core.arrays import Array, run_starts
from fwcli.formulas.language.expression import (
    ZERO,
    Expression,
    add,
    call,
    multiply,
    substituted,
    symbol,
)
from fwcli.formulas.ode.equations import Equations
from fwcli.formulas.ode.jets import Jets, Parts, picked
from fwcli.formulas.ode.poles import Poles, S
from fwcli.formulas.ode.schedule import (
    INTERVAL,
    RANK,
    REPEATS,
    ROUTE,
    STEADY,
    TIME,
    Schedule,
)

# Residues may cancel to this share of their size. Values then keep twelve digits, and slopes eight.
CANCELLATION = 1e-4
# A course with more pairs of a dose and a reading than this is quicker event by event.
MOST_PAIRS = 100_000

Train = Literal["single", "repeated", "steady"]


@dataclass(frozen=True, eq=False)
class Input:
    """An impulse, or a flow from its first edge until its second, if it has one."""

    state: str
    size: Expression
    edges: Sequence[Expression]  # how long after the row's time
    flows: bool
    route: int | None = None  # None for what is there from the start


class Pairs(NamedTuple):
    """Doses of one kind, each with a reading that it may reach, in order of the readings."""

    courses: Array
    columns: Parts  # of the doses
    elapsed: Array
    tied: Array  # whether the dose's row is before the reading's, at the same time
    readings: Array  # each one once
    firsts: Array  # where each reading's pairs begin


class Modes:
    def __init__(
        self, equations: Equations, wanted: Sequence[str], names: Sequence[str], order: int
    ) -> None:
        self._equations, self._names, self._order = equations, names, order
        self._poles = Poles(equations, names, order)
        inputs = [Input(s, value, [ZERO], False) for s, value in equations.initial.items()]
        inputs += [Input(s, inflow, [ZERO], True) for s, inflow in equations.inflows.items()]
        for at, route in enumerate(equations.routes):
            if route.duration is ZERO:
                inputs.append(Input(route.state, route.amount, [route.lag], False, at))
            else:
                edges = [route.lag, route.lag + route.duration]
                inputs.append(Input(route.state, route.amount / route.duration, edges, True, at))
        # For each input and state read, the terms (pole, order of K's derivative, its factor).
        self._terms: dict[Input, dict[str, list[tuple[Expression, int, Expression]]]] = {}
        self._clusters: list[Counter[Expression]] = []
        factors: dict[Expression, str] = {}
        for source in inputs:
            for target in (t for t in wanted if source.state in equations.upstream[t]):
                poles, residues = self._poles.residues(source.state, target, source.flows)
                self._clusters += [poles] * (poles not in self._clusters)
                self._terms.setdefault(source, {})[target] = [
                    (pole, times, symbol(factors.setdefault(factor, f"`factor{len(factors)}")))
                    for pole, times, factor in residues
                ]
        named = {name: factor for factor, name in factors.items()}
        self._factors = Jets(named, names, order, self._poles.parts)
        self._delays = {
            source: Jets({str(at): edge for at, edge in enumerate(source.edges)}, names, 0)
            for source in self._terms
        }
        self._responses: dict[tuple[Input, Train], Jets | None] = {}
        self._pairs: weakref.WeakKeyDictionary[Schedule, dict[tuple[Input, Train], Pairs]]
        self._pairs = weakref.WeakKeyDictionary()

    def suits(self, schedule: Schedule) -> Array:
        """Which courses have constant coefficients, and are not too long."""
        short = schedule.doses.sizes * schedule.readings.sizes <= MOST_PAIRS
        endogenous = schedule.steady & bool(self._equations.inflows)
        return np.asarray((schedule.pieces.sizes == 1) & short & ~endogenous)

    @np.errstate(all="ignore")
    def __call__(self, schedule: Schedule, values: Parts, points: int) -> tuple[Parts, Array]:
        """The states' parts, shape (points, readings), and which (points, courses) are doubtful."""
        opening = {
            n: _compact(c) for n, c in schedule.opening.items() if n in self._equations.names
        }
        known = opening | values
        known |= self._poles(known)
        known |= self._factors(known)
        doubtful = np.zeros((points, len(schedule)), dtype=bool)
        doubtful |= self._cancels(schedule, known) | ~self.suits(schedule)
        if schedule not in self._pairs:
            self._pairs[schedule] = self._paired(schedule)
        found: Parts = {}
        count = len(schedule.readings.owners)
        for (source, train), pairs in self._pairs[schedule].items():
            if (response := self._response(source, train)) is None:
                doubtful[:, pairs.courses] = True
                continue
            needed = {*response.inputs, *self._delays[source].inputs}
            own = picked({n: known[n] for n in needed if n in known}, pairs.courses) | pairs.columns
            for edge, delay in self._delays[source](own).items():
                own |= _arrivals(pairs, train, edge, delay, schedule.tick)
            for label, terms in response(own).items():
                terms = np.broadcast_to(terms, (points, len(pairs.courses)))
                if len(pairs.firsts) < len(pairs.courses):
                    terms = np.add.reduceat(terms, pairs.firsts, axis=1)
                if len(pairs.readings) < count:
                    terms, some = np.zeros((points, count)), terms
                    terms[:, pairs.readings] = some
                found[label] = found[label] + terms if label in found else terms
        for state in (s for s in self._equations.rates if s in found):
            if not np.isfinite(found[state].sum()):
                lost = ~np.isfinite(found[state])
                doubtful |= np.logical_or.reduceat(lost, schedule.readings.firsts, axis=1)
        return found, doubtful

    def _cancels(self, schedule: Schedule, known: Parts) -> Array:
        """Rates are told apart by their own size, or by the length of the course."""
        slowest = 1 / np.maximum(schedule.ends - schedule.opening[TIME], schedule.tick)
        slowest = _compact(np.where(schedule.steady, 0.0, slowest))
        found = np.zeros(1, dtype=bool)
        for cluster in self._clusters:
            for pole, times in cluster.items():
                share, own = 1.0, known.get(pole.detail, 0.0)
                for other in (other for other in cluster if other is not pole):
                    rate = known.get(other.detail, 0.0)
                    scale = np.maximum(np.maximum(np.abs(own), np.abs(rate)), slowest)
                    share = share * (np.abs(own - rate) / scale) ** (times + cluster[other] - 1)
                found = found | ~(np.asarray(share) >= CANCELLATION)
        return found

    def _response(self, source: Input, train: Train) -> Jets | None:
        """None where a series has no sum of this form, as for a state that only accumulates."""
        if (source, train) not in self._responses:
            terms = self._terms[source]
            at_zero = [times for own in terms.values() for pole, times, _ in own if pole is ZERO]
            most = {"single": math.inf, "repeated": 0, "steady": source.flows - 1}[train]
            self._responses[source, train] = None
            if max(at_zero, default=-1) <= most:
                kernel = functools.partial(_kernel, source, train)
                formulas = {
                    target: source.size * add(*(f * kernel(pole, times) for pole, times, f in own))
                    for target, own in terms.items()
                }
                carried = {*self._poles.parts, *self._factors.parts}
                self._responses[source, train] = Jets(formulas, self._names, self._order, carried)
        return self._responses[source, train]

    def _paired(self, schedule: Schedule) -> dict[tuple[Input, Train], Pairs]:
        doses, readings = schedule.doses, schedule.readings
        dose, reading = schedule.pairs(self.suits(schedule))
        elapsed = readings[TIME][reading] - doses[TIME][dose]
        tied = (schedule.ticks(elapsed) == 0) & (doses[RANK][dose] < readings[RANK][reading])
        steady, repeats = doses[STEADY][dose], doses[REPEATS][dose] > 0
        trains: dict[Train, Array] = {"steady": steady}
        earlier = ~steady & (tied | (schedule.ticks(elapsed) > 0))
        trains |= {"single": earlier & ~repeats, "repeated": earlier & repeats}
        found: dict[tuple[Input, Train], Pairs] = {}
        for source in self._terms:
            if source.route is None:
                if len(read := np.flatnonzero(~schedule.steady[readings.owners])):
                    courses = readings.owners[read]
                    since = readings[TIME][read] - schedule.opening[TIME][courses]
                    each = np.arange(len(read))
                    found[source, "single"] = Pairs(courses, {}, since, since >= 0, read, each)
                continue
            for train, chosen in trains.items():
                if len(own := np.flatnonzero(chosen & (doses[ROUTE][dose] == source.route))):
                    columns = {n: _compact(c) for n, c in doses.at(dose[own]).items()}
                    read, firsts = reading[own], run_starts(reading[own])
                    found[source, train] = Pairs(
                        readings.owners[read],
                        columns,
                        elapsed[own],
                        tied[own],
                        read[firsts],
                        firsts,
                    )
        return found


def _kernel(source: Input, train: Train, pole: Expression, times: int) -> Expression:
    """K's derivative of some order at a pole, in the names that `_arrivals` fills in."""
    edges = []
    for edge, delay in enumerate(source.edges):
        count, interval = symbol(f"`~count{edge}"), symbol(INTERVAL)
        if train == "single" or pole is ZERO:
            series = count
        else:
            top = -1 if train == "steady" else call("expm1", S * (count * interval))
            series = multiply(top, 1 / call("expm1", S * interval))
        since = symbol(f"`~since{edge}") - delay
        if pole is ZERO:
            kernel = series * since**times if times else series
        else:
            kernel = series * call("exp", S * since)
            for _ in range(times):
                kernel = kernel.diff(S.detail)
        edges.append((-1) ** edge * substituted(kernel, {S.detail: pole}))
    return add(*edges)


def _arrivals(pairs: Pairs, train: Train, edge: str, delay: Array, tick: float) -> Parts:
    """How many of each pair's doses have passed an edge, and the time since the last was given."""
    passed = pairs.elapsed - delay - tick / 2
    at_once = pairs.tied & (delay == 0) if pairs.tied.any() else False
    if train == "single":
        count, since = ((passed > 0) | at_once) * 1.0, pairs.elapsed
    else:
        interval = pairs.columns[INTERVAL]
        count = np.minimum(np.ceil(passed / interval) + at_once, pairs.columns[REPEATS] + 1)
        count = count if train == "steady" else np.maximum(count, 0)
        since = pairs.elapsed - (count - 1) * interval
    if train != "steady" and not count.all():  # a response to what is yet to come could overflow
        since = np.where(count > 0, since, delay)
    return {f"`~count{edge}": count, f"`~since{edge}": since}


def _compact(column: Array) -> Array:
    """One number, if all are the same."""
    return column[:1] if (column == column[0]).all() else column
