"""Which records are doses, into which state, and of what kind."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fwcli.core.arrays import Array, Values
from fwcli.core.errors import InputError, require, unknown
from fwcli.core.settings import logger
from fwcli.formulas import Expression, Program, symbol
from fwcli.formulas.language.expression import ONE, ZERO
from fwcli.formulas.ode.equations import Route
from fwcli.formulas.ode.jets import names_of
from fwcli.problems.mixtures.user.dosing.records import DOSE, INPUTS, RESET_AND_DOSE, Records

KEYS = ("amount", "lag", "bioavailability", "duration", "rate", "when")
# The values of RATE that leave an infusion's rate, or its duration, to the model.
MODELLED = {"rate": -1, "duration": -2}
# An infusion's duration, as the table gives it.
LENGTH = "`length"
# Pmetrics' steady state, ADDL = −1, is that after so many intervals.
PMETRICS_INTERVALS = 100
# Three doses a day for years. Each is a step for the integrator, so more would take too long.
MOST_EVENTS = 10_000


@dataclass(frozen=True)
class Entry:
    """What `doses` says of one state."""

    state: str
    amount: Expression | None = None
    lag: Expression = ZERO
    bioavailability: Expression = ONE
    duration: Expression | None = None
    rate: Expression | None = None
    when: Expression | None = None

    @classmethod
    def of(cls, state: str, given: Any, read: Callable[[Any, str], Expression]) -> Entry:
        label = f"problem.doses.{state}"
        given = given if isinstance(given, Mapping) else {} if given is None else {"amount": given}
        for key in given:
            require(key in KEYS, f"{label}: {unknown('key', key, KEYS)}")
        formulas = {k: read(text, f"{label}.{k}") for k, text in given.items() if text is not None}
        return cls(state, **formulas)

    @property
    def names(self) -> frozenset[str]:
        return names_of(filter(None, (getattr(self, key) for key in KEYS)))


class Doses:
    """The routes, and for each the records that it takes. Arrays go over all the records."""

    def __init__(
        self,
        records: Records,
        entries: Sequence[Entry],
        states: Sequence[str],
        unknowns: Collection[str],
    ) -> None:
        self.records, self._states, self._unknowns = records, states, unknowns
        self.entries = [self._with_amount(entry) for entry in entries]
        self.amounts = {name: self._amounts(name) for _, name in self.entries}
        self.given = self._dose_rows()
        for entry, column in self.entries if states else ():
            if entry.state not in states:
                reason = f"problem.doses: {unknown('state', entry.state, states)}"
                records.refuse(
                    self.amounts[column] > 0, f"this dose goes into no state. {reason[:-1]}"
                )
                raise InputError(reason)
        self._read_items()
        self.routes: list[Route] = []
        self.takes: list[Array] = []
        for entry, column, rows in self._routed(states) if states else ():
            self._add_routes(entry, column, rows)

    def _with_amount(self, entry: Entry) -> tuple[Entry, str]:
        """With the column that holds its doses: of several, the one that is most often empty."""
        records, label = self.records, f"problem.doses.{entry.state}"
        if entry.amount is None:
            name = records.first_of("AMT", "DOSE")
            require(name, f"{label} has no amount, and the table no AMT or DOSE. Name the column.")
            entry = replace(entry, amount=symbol(records.table.find(name or "")))
        assert entry.amount is not None
        columns = sorted(entry.amount.names.difference(self._unknowns))
        require(columns, f"{label}.amount must use the column that holds the doses.")
        for name in columns:
            records.required(name, np.zeros(len(records), dtype=bool), f"{label}.amount")
        return entry, min(columns, key=lambda name: np.count_nonzero(records.item(name)))

    def _amounts(self, name: str) -> Values:
        amounts = self.records.item(name)
        self.records.refuse(amounts < 0, "a dose cannot be negative", name)
        self.records.refuse(np.isinf(amounts), "a dose must be finite", name)
        return amounts

    def _dose_rows(self) -> Array:
        records, none = self.records, np.zeros(len(self.records), dtype=bool)
        given = np.any([none, *(amounts > 0 for amounts in self.amounts.values())], axis=0)
        if not records.table.has("EVID"):
            return np.asarray(given | (records.item("SS") != 0) if self.amounts else none)
        doses = np.isin(records.kinds, (DOSE, RESET_AND_DOSE))
        if not self.amounts:
            records.refuse(doses, "this dose goes into no state. Set problem.doses", "EVID")
        for name, amounts in self.amounts.items():
            if name.upper() == "AMT":  # other programs ignore an amount on such a row
                records.refuse(~doses & (amounts > 0), "only EVID 1 and 4 may have a dose", name)
            doses_empty = np.all([np.isnan(records.numbers(n)) for n in self.amounts], axis=0)
            records.refuse(
                doses & doses_empty & (records.item("SS") == 0), "a dose needs an amount", name
            )
        return doses

    def _read_items(self) -> None:
        """The standard columns that say how a dose is given."""
        records, given = self.records, self.given
        timed = records.first_of("DUR", "TINF")
        self.rates, self.durations = records.item("RATE", given), records.item(timed, given)
        self.intervals, self.steady = records.item("II", given), records.item("SS", given)
        self.repeats, self.times = records.item("ADDL", given), records.times.copy()
        coded = np.isin(self.rates, list(MODELLED.values()))
        for name, values in (
            ("RATE", self.rates * ~coded),
            (timed, self.durations),
            ("II", self.intervals),
        ):
            codes = ", or -1 or -2" if name == "RATE" else ""
            records.refuse((values < 0) | np.isinf(values), f"it must be 0 or more{codes}", name)
        records.refuse(~np.isin(self.steady, range(4)), "the codes known are 0 to 3", "SS")
        if records.layout != "NONMEM":
            settled, earlier = self.repeats == -1, np.cumsum(given) - given
            later = earlier > earlier[records.opens][records.occasions]
            reason = "only a subject's first dose, or one with EVID 4, can be at steady state"
            records.refuse(settled & later, reason, "ADDL")
            self.repeats[settled] = PMETRICS_INTERVALS
            self.times[settled] -= PMETRICS_INTERVALS * self.intervals[settled]
        whole = (self.repeats >= 0) & (self.repeats == np.round(self.repeats))
        records.refuse(~whole, "give a count of further doses, and a steady state by SS", "ADDL")
        empty = given & np.all([given, *(a == 0 for a in self.amounts.values())], axis=0)
        self.constant = (self.steady > 0) & empty  # an infusion that has run for ever, and stops
        repeated = (self.repeats > 0) | ((self.steady > 0) & ~empty)
        records.refuse(
            repeated & (self.intervals == 0), "repeated doses need an interval in II", "II"
        )
        wrong = self.constant & ((self.intervals > 0) | (self.rates == MODELLED["duration"]))
        records.refuse(wrong, "a steady infusion with no amount has a rate and no II", "SS")
        wrong = empty & ~self.constant & (self.rates != 0)
        records.refuse(wrong, "an infusion needs an amount, unless SS is set", "RATE")
        events = np.cumsum(1 + np.minimum(self.repeats, MOST_EVENTS))
        firsts = np.searchsorted(records.subjects, records.subjects)
        events -= np.append(0, events)[firsts]
        reason = (
            f"the subject has more than {MOST_EVENTS} rows and repeated doses, which is the limit"
        )
        records.refuse(events > MOST_EVENTS, f"{reason}. Give a long regimen as a steady state")

    def _routed(self, states: Sequence[str]) -> list[tuple[Entry, str, Array]]:
        """Each entry with its rows. CMT counts the states, and INPUT the entries of `doses`."""
        records, name = self.records, self.records.first_of(*INPUTS)
        if not self.entries:
            return []
        codes = records.item(name, self.given)
        listed = [entry.state for entry, _ in self.entries]
        targets = states if name == "CMT" else listed
        found, taken = [], np.zeros(len(records), dtype=bool)
        for at, (entry, column) in enumerate(self.entries):
            rows = self.given & ((self.amounts[column] > 0) | self.constant)
            if entry.when is not None:
                rows &= self._value(entry.when, rows, f"problem.doses.{entry.state}.when") != 0
            elif name is not None:
                rows &= (codes == targets.index(entry.state) + 1) | ((codes == 0) & (at == 0))
            found.append((entry, column, rows))
            taken |= rows
        first, column = self.entries[0]
        left = self.given & ~taken & (self.constant | (sum(self.amounts.values()) > 0))
        if name == "CMT" and all(rows.any() for _, _, rows in found):
            for at, state in ((at, s) for at, s in enumerate(states) if s not in listed):
                if (rows := left & (codes == at + 1)).any():
                    found.append((Entry(state, first.amount), column, rows))
                    left &= ~rows
        order = ", ".join(f"{at + 1} is {state}" for at, state in enumerate(targets))
        how = (
            f"{name} counts problem.{'states' if name == 'CMT' else 'doses'}: {order}. "
            if name
            else ""
        )
        hint = "List its state in problem.doses, and pick that state's rows with `when` if need be"
        records.refuse(left, f"this dose goes into no state. {how}{hint}", name)
        return found

    def _value(self, formula: Expression, rows: Array, label: str) -> Values:
        for name in sorted(formula.names.intersection(self._unknowns)):
            raise InputError(f"{label} uses '{name}'. It may use columns only.")
        names = sorted(formula.names)
        columns = [self.records.required(name, rows, label) for name in names]
        return np.broadcast_to(Program([formula], names)(columns)[:, 0], len(rows))

    def _add_routes(self, entry: Entry, column: str, rows: Array) -> None:
        assert entry.amount is not None
        records, label = self.records, f"problem.doses.{entry.state}"
        amount, length = entry.amount * entry.bioavailability, symbol(LENGTH)

        def add(chosen: Array, route: Route) -> None:
            if chosen.any():
                self.routes.append(route)
                self.takes.append(chosen)

        def take(chosen: Array, duration: Expression) -> None:
            add(rows & chosen, Route(entry.state, amount, entry.lag, duration))
            rows[chosen] = False

        several = len(self._states) > 1
        rows, constant = rows & ~self.constant, rows & self.constant
        for key, code in MODELLED.items():
            if (formula := getattr(entry, key)) is None:
                reason = f"the {key} is left to the model. Set {label}.{key}"
                records.refuse((rows | constant) & (self.rates == code), reason, "RATE")
            else:
                chosen = self._modelled(formula, code, rows)
                if not (chosen | constant).any() and formula.names & {*self._unknowns}:
                    logger.warning("%s.%s is used by no dose: none has RATE %d.", label, key, code)
                take(chosen, amount / formula if key == "rate" else formula)
        infused = self.durations[rows] > 0
        if records.layout == "Pmetrics" and entry.when is None and len({*infused}) > 1 and several:
            logger.warning(
                "Boluses and infusions both go into '%s'. If they enter different states, give "
                "each an entry in problem.doses, with when: DUR == 0 and when: DUR > 0.",
                entry.state,
            )
        take(self.rates > 0, entry.bioavailability * length)  # NONMEM keeps the rate
        take(self.durations > 0, length)
        take(rows.copy(), ZERO)
        add(constant & (self.rates >= 0), Route(entry.state, entry.amount, ZERO, length))
        if entry.rate is not None:
            add(constant & (self.rates < 0), Route(entry.state, entry.rate * length, ZERO, length))

    def _modelled(self, formula: Expression, code: int, rows: Array) -> Array:
        """The rows whose rate or duration is this formula."""
        records, columns = self.records, {name.upper() for name in formula.names}
        chosen = rows.copy()
        if "RATE" in columns and formula.names.isdisjoint(self._unknowns):
            chosen &= self.rates > 0
        elif records.table.has("RATE"):
            chosen &= self.rates == code
        elif columns.isdisjoint(("DUR", "TINF")):
            chosen &= self.durations == 0
        if formula.names and formula.names.isdisjoint(self._unknowns):  # 0 or empty is a bolus
            names = sorted(formula.names)
            cells = [records.numbers(name, chosen) for name in names]
            chosen &= np.nan_to_num(Program([formula], names)(cells)[:, 0]) != 0
        return chosen

    def lengths(self) -> Values:
        """Each infusion's duration, as the table gives it."""
        total, rated = sum(self.amounts.values(), 0 * self.rates), self.rates > 0
        return np.where(rated, total / np.where(rated, self.rates, 1), self.durations)

    def columns(self, spans: Values) -> dict[str, Values]:
        """What the routes' formulas use. A constant infusion is one that is renewed every span."""
        found = {LENGTH: np.where(self.constant, spans, self.lengths())}
        for name, amounts in self.amounts.items():
            found[name] = np.where(self.constant, self.rates * spans, amounts)
        for route, rows in zip(self.routes, self.takes, strict=True):
            for name in sorted(route.names - {*self._unknowns, LENGTH, *self.amounts}):
                found[name] = self.records.required(name, rows, f"problem.doses.{route.state}")
        return found
