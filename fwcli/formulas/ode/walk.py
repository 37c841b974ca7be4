"""Courses followed event by event, each with parameters of its own, by either flow."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Array, ranges
from fwcli.formulas.language.expression import ZERO
from fwcli.formulas.ode.equations import MIDDLE, Equations, Route
from fwcli.formulas.ode.exponential import Exponential
from fwcli.formulas.ode.integrator import Integrator
from fwcli.formulas.ode.jets import Jets, Parts, part, picked, stacked
from fwcli.formulas.ode.layout import Layout, Stretch, Stuck
from fwcli.formulas.ode.schedule import (
    INTERVAL,
    RANK,
    REPEATS,
    ROUTE,
    ROW,
    STEADY,
    TIME,
    Schedule,
    Unsolved,
)
from fwcli.formulas.ode.steps import inverted

BOLUS, START, STOP, PIECE, SWITCH, READING = range(6)
# Newton's method for a steady state: its rounds, and by flow (exact, integrated) the share of a
# state by which it differences, and the share of it below which a step is the last.
ROUNDS, NUDGE, SETTLED = 25, (1.0, 1e-4), (1e-9, 1e-6)
# Its damping keeps conserved totals, and lets a level that never settles go on rising.
DAMPING = 1e-6
# A level that rises to so many times that of the first interval is taken never to settle.
MOST_ACCUMULATION = 1e5
# A steady dose's lag and infusion may last so many intervals.
MOST_OVERLAP = 1000


class Events(NamedTuple):
    """The last axis of each array goes over the events."""

    kinds: Array
    courses: Array
    times: Array  # with their derivatives
    ranks: Array
    rows: Array  # in the table of the event's kind
    changes: Array  # of the states for a bolus, and of their infusions for a start or a stop


class Walk:
    """With `strict`, the integrator controls the errors of the derivatives too."""

    def __init__(
        self, equations: Equations, names: Sequence[str], order: int, tolerance: float, strict: bool
    ) -> None:
        self.layout = layout = Layout(equations, names, order)
        self._flow = Exponential(layout) if equations.linear else Integrator(layout, tolerance)
        self._controlled = len(layout.rows if strict else layout.states)
        self._initial = Jets(equations.initial, names, order)
        self._switches = [Jets({"`on": time}, names, order) for time in equations.switches]
        self._routes = {
            at: self._formulas(route)
            for at, route in enumerate(equations.routes)
            if route.state in equations.rates
        }
        self._plain = Walk(equations, names, 0, tolerance, False) if order else self

    def _formulas(self, route: Route) -> tuple[Jets, Jets]:
        """A dose as a bolus, and as an infusion."""
        rate = ZERO if route.duration is ZERO else route.amount / route.duration
        bolus = {route.state: route.amount, "`on": route.lag}
        infusion = {route.state: rate, "`off": route.lag + route.duration}
        names, order = self.layout.names, self.layout.order
        return Jets(bolus, names, order), Jets(infusion, names, order)

    @np.errstate(all="ignore")
    def __call__(self, schedule: Schedule, values: Parts) -> Array:
        """Shape (rows of the layout, readings). It is NaN where a course has no steady state."""
        states = stacked(self._initial(schedule.opening | values), self.layout.rows, len(schedule))
        lost = np.zeros(len(schedule), dtype=bool)
        if len(steady := np.flatnonzero(schedule.steady)):
            cycle = schedule.take(steady).cycle()
            states[:, steady] = self._settled(cycle, picked(values, steady), states[:, steady])
            lost[steady] = np.isnan(states[0, steady])
        found = np.full((len(states), len(schedule.readings.owners)), np.nan)
        if len(kept := np.flatnonzero(~lost)):
            some = schedule.take(kept) if lost.any() else schedule
            readings = schedule.readings.rows_of(kept)
            found[:, readings] = self._follow(some, picked(values, kept), states[:, kept])[0]
        return found

    def _follow(self, schedule: Schedule, values: Parts, states: Array) -> tuple[Array, Array]:
        """From these first states: the readings, and the largest size of each state."""
        layout, count = self.layout, len(schedule)
        events = self._events(schedule, values)
        sizes = np.bincount(events.courses, minlength=count)
        firsts, states = np.cumsum(sizes) - sizes, states.copy()
        now = stacked({"": schedule.opening[TIME]}, [part("", k) for k in layout.time_keys], count)
        infusions, running = np.zeros_like(states), np.zeros(count, dtype=int)
        pieces, steps = schedule.pieces.firsts.copy(), np.full(count, np.inf)
        peaks = np.zeros((self._controlled, count))
        found = np.empty((len(states), len(schedule.readings.owners)))
        for position in range(sizes.max()):
            clock.check()
            live = np.flatnonzero(sizes > position)
            own = firsts[live] + position
            span = events.times[:, own] - now[:, live]
            if len(moving := live[(apart := span.any(axis=0))]):
                span, before = span[:, apart], states.take(moving, axis=1)
                inputs = schedule.pieces.at(pieces[moving]) | picked(values, moving)
                inputs |= zip(layout.spans + layout.nows, [*span, *now[:, moving]], strict=True)
                inputs |= {name: infusions[row, moving] for name, row in layout.infusions.items()}
                inputs[MIDDLE] = now[0, moving] + span[0] / 2
                highest = np.maximum(peaks[:, moving], np.abs(before[: len(peaks)]))
                stretch = Stretch(before, inputs, highest, steps[moving])
                try:
                    self._flow(stretch)
                except Stuck as stuck:
                    course = moving[stuck.trajectory]
                    time = now[0, course] + stuck.share * span[0, stuck.trajectory]
                    raise self._unsolved(stuck.reason, schedule, values, course, time) from None
                states[:, moving], peaks[:, moving] = stretch.states, stretch.peaks
                steps[moving], now[:, live] = stretch.steps, events.times[:, own]
            for kind in np.unique(events.kinds[own]):
                courses, chosen = live[events.kinds[own] == kind], own[events.kinds[own] == kind]
                if kind == READING:
                    found[:, events.rows[chosen]] = states[:, courses]
                elif kind == PIECE:
                    pieces[courses] = events.rows[chosen]
                elif kind == BOLUS:
                    states[:, courses] += events.changes[:, chosen]
                elif kind != SWITCH:
                    running[courses] += 1 if kind == START else -1
                    infusions[:, courses] += events.changes[:, chosen]
                    infusions[:, courses] *= running[courses] != 0  # so that no rounding drips on
        return found, np.maximum(peaks, np.abs(states[: len(peaks)]))

    def _unsolved(
        self, reason: str, schedule: Schedule, values: Parts, course: int, time: float
    ) -> Unsolved:
        readings = schedule.readings.at(schedule.readings.rows_of(np.array([course])))
        row = readings[ROW][np.searchsorted(readings[TIME][:-1], time)]
        own = picked(values, np.array([course]))
        point = ", ".join(f"{name} = {np.ravel(value)[0]:.6g}" for name, value in own.items())
        return Unsolved(f"{reason} near time {time:.6g}" + f", with {point}" * bool(point), row)

    def _events(self, schedule: Schedule, values: Parts) -> Events:
        """Those up to each course's last reading, course by course, in order."""
        found = zip(*self._listed(schedule, values), strict=True)
        events = Events(*(np.concatenate(arrays, axis=-1) for arrays in found))
        starts = schedule.opening[TIME][events.courses]
        # A steady state holds the earlier doses already, but an infusion may still be running.
        early = schedule.ticks(events.times[0]) < schedule.ticks(starts)
        events.times[:, early], events.ranks[early] = 0, -np.inf
        events.times[0, early] = starts[early]
        ticks = schedule.ticks(events.times[0])
        wanted = ticks <= schedule.ticks(schedule.ends)[events.courses]
        order = np.lexsort([events.ranks, ticks, events.courses])
        order = order[(wanted & ~(early & np.isin(events.kinds, [BOLUS, SWITCH])))[order]]
        return Events(*(array.take(order, axis=-1) for array in events))

    def _listed(self, schedule: Schedule, values: Parts) -> Iterator[Events]:
        layout, pieces, readings = self.layout, schedule.pieces, schedule.readings

        def timed(jets: Parts, edge: str, count: int) -> Array:
            return stacked(jets, [part(edge, key) for key in layout.time_keys], count)

        def plain(kind: int, courses: Array, jets: Parts, ranks: Array, rows: Array) -> Events:
            count = len(rows)
            times, none = timed(jets, "`on", count), np.zeros((len(layout.rows), count))
            return Events(np.full(count, kind), courses, times, ranks + np.zeros(count), rows, none)

        every, last = np.arange(len(readings.owners)), np.array(np.inf)
        yield plain(READING, readings.owners, {"`on": readings[TIME]}, readings[RANK], every)
        later = ranges(pieces.firsts + 1, pieces.sizes - 1)
        yield plain(PIECE, pieces.owners[later], {"`on": pieces[TIME][later]}, last, later)
        for switch in self._switches:
            jets = switch({**pieces.columns, **picked(values, pieces.owners)})
            yield plain(SWITCH, pieces.owners, jets, last, pieces.owners)
        for route, (as_bolus, as_infusion) in self._routes.items():
            rows = np.flatnonzero(schedule.doses[ROUTE] == route)
            courses, dose = schedule.doses.owners[rows], schedule.doses.at(rows)
            bolus, infusion = (f(dose | picked(values, courses)) for f in (as_bolus, as_infusion))
            on, off = timed(bolus, "`on", len(rows)), timed(infusion, "`off", len(rows))
            interval = np.where(dose[INTERVAL] > 0, dose[INTERVAL], np.inf)
            first = -np.ceil(off[0] / interval) * dose[STEADY]
            for row in dose[ROW][first < -MOST_OVERLAP][:1]:
                raise Unsolved(f"has a dose that lasts over {MOST_OVERLAP} intervals", row)
            reach = np.ceil((schedule.ends[courses] - dose[TIME]) / interval)
            counts = np.maximum(np.minimum(dose[REPEATS], reach) + 1 - first, 0).astype(int)
            flows = off[0] > on[0]
            for kind, chosen, delay, jets in (
                (BOLUS, ~flows, on, bolus),
                (START, flows, on, infusion),
                (STOP, flows, off, infusion),
            ):
                own = np.repeat(np.flatnonzero(chosen), counts[chosen])
                number = ranges(first[chosen], counts[chosen])
                times = delay[:, own]
                prompt = (number == 0) & (times[0] == 0)
                times[0] += dose[TIME][own] + number * dose[INTERVAL][own]
                changes = stacked(jets, layout.rows, len(rows))[:, own] * (
                    -1 if kind == STOP else 1
                )
                ranks = np.where(prompt, dose[RANK][own], np.inf)
                yield Events(np.full(len(own), kind), courses[own], times, ranks, own, changes)

    def _settled(self, cycle: Schedule, values: Parts, guess: Array) -> Array:
        """The states that one interval brings back, by Newton's method; NaN if there are none."""
        size, integrated = len(self.layout.states), not self.layout.equations.linear
        levels, peaks = self._plain._follow(cycle, values, guess[:size])
        inverses, live = np.zeros((len(cycle), size, size)), np.arange(len(cycle))
        lost, most = np.zeros(len(cycle), dtype=bool), MOST_ACCUMULATION * peaks.max(axis=0)
        moves = np.eye(size, size + 1, 1)[:, :, None]
        for _ in range(ROUNDS):
            scales = np.maximum(np.abs(levels[:, live]), peaks[:, live])
            scales = np.where(
                scales > 0, scales, np.where(scales.any(axis=0), scales.max(axis=0), 1)
            )
            nudges, copies = NUDGE[integrated] * scales, np.tile(live, size + 1)
            starts = (levels[:, None, live] + moves * nudges[:, None]).reshape(size, -1)
            ends = self._plain._follow(cycle.take(copies), picked(values, copies), starts)[0]
            ends = ends.reshape(size, size + 1, -1)
            slopes = np.moveaxis((ends[:, 1:] - ends[:, :1]) / nudges, -1, 0)
            growth = np.maximum(np.abs(np.linalg.eigvals(slopes)).max(axis=1) - 1, 0)
            shift = (1 + DAMPING + 2 * growth)[:, None, None]
            inverses[live] = shift * inverted(shift * np.eye(size) - slopes)
            step = np.einsum("nij,jn->in", inverses[live], ends[:, 0] - levels[:, live])
            levels[:, live] = np.maximum(
                levels[:, live] + step, np.where(ends[:, 0] < 0, -np.inf, 0)
            )
            lost[live] = ~(np.abs(levels[:, live]).max(axis=0) <= most[live])
            settled = (np.abs(step) <= SETTLED[integrated] * scales).all(axis=0)
            if not len(live := live[~settled & ~lost[live]]):
                break
        lost[live], states = True, np.zeros_like(guess)
        levels[:, lost], inverses[lost] = guess[:size, lost], 0
        states[:size] = levels
        # The derivatives obey linear equations with the same matrix, each order after the last.
        for _ in range(2 * self.layout.order):
            change = self.layout.mapped(inverses, self._follow(cycle, values, states)[0] - states)
            states[size:] += change[size:]
        states[:, lost] = np.nan
        return states
