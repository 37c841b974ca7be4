"""Which derivatives of which states a trajectory carries, as the rows of one array."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fwcli.core.arrays import Array, Values
from fwcli.formulas.language.expression import ZERO, Expression, symbol
from fwcli.formulas.ode.equations import NOW, Equations
from fwcli.formulas.ode.jets import Parts, keys, names_of, part

# The length of a stretch between two events. A lag gives it derivatives too.
SPAN = "`span"


class Layout:
    """The states' values come first. A state has no row for a parameter that cannot move it."""

    def __init__(self, equations: Equations, names: Sequence[str], order: int) -> None:
        self.equations, self.order = equations, order
        self.names = [name for name in names if name in equations.names]
        self.states = states = equations.states
        routes = [route for route in equations.routes if route.state in states]
        times = [*equations.switches, *(r.lag for r in routes), *(r.duration for r in routes)]
        timing = names_of(times) & {*names}
        direct = {
            s: {*equations.rates[s].names, *equations.initial.get(s, ZERO).names} for s in states
        }
        infused: dict[str, set[str]] = {}
        for route in routes:
            direct[route.state] |= route.names
            if route.duration is not ZERO:
                infused.setdefault(route.state, set()).update(route.names & {*names})
        moves = {s: timing.union(*(direct[u] for u in equations.upstream[s])) for s in states}
        self.keys = keys(self.names, order)
        rows = [(s, key) for key in self.keys for s in states if moves[s].issuperset(key)]
        self.rows = [part(state, key) for state, key in rows]
        self.state_of = np.array([states.index(state) for state, _ in rows])
        self.key_of = np.array([self.keys.index(key) for _, key in rows])
        self.time_keys = keys(timing, order)
        self.spans, self.nows = ([part(n, key) for key in self.time_keys] for n in (SPAN, NOW))
        # The rate of infusion into a state is kept in rows like the state's own.
        self.infusions = {
            part(f"`into {state}", key): row
            for row, (state, key) in enumerate(rows)
            if state in infused and infused[state].issuperset(key)
        }
        self.carried = {*self.rows, *self.spans, *self.nows, *self.infusions}

    def infusion(self, state: str) -> Expression:
        return symbol(name) if (name := f"`into {state}") in self.infusions else ZERO

    def dense(self, table: Array) -> Array:
        """From shape (rows, n) to (keys, states, n)."""
        full = np.zeros((len(self.keys), len(self.states), table.shape[1]))
        full[self.key_of, self.state_of] = table
        return full

    def mapped(self, matrices: Array, table: Array) -> Array:
        """Each derivative of the vector of states, times its trajectory's matrix."""
        product = np.einsum("nij,kjn->kin", matrices, self.dense(table))
        return np.asarray(product[self.key_of, self.state_of])


@dataclass
class Stretch:
    """Trajectories between two events. A flow moves them to its end, in place."""

    states: Array  # (rows, n)
    inputs: Parts  # parameters, covariates, infusions, and the parts of SPAN and of the first NOW
    peaks: Array  # the largest size that each row has had, for the rows whose error is controlled
    steps: Values  # the integrator's next step, in units of time


class Stuck(Exception):
    """A flow cannot take one of its trajectories further than this share of the stretch."""

    def __init__(self, reason: str, trajectory: int, share: float) -> None:
        self.reason, self.trajectory, self.share = reason, trajectory, share
