"""A system of differential equations, with the routes by which doses enter it."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from fwcli.core.errors import require, unknown
from fwcli.formulas.language.expression import (
    COMPARISONS,
    ZERO,
    Expression,
    call,
    derivatives,
    ordered,
    rebuilt,
    substituted,
    symbol,
)
from fwcli.formulas.ode.jets import names_of

# Room for a whole-body model, whose second derivatives still take only seconds to write down.
MOST_STATES = 30
# The running time, and the middle of the stretch between two events.
NOW, MIDDLE = "`now", "`middle"


@dataclass(frozen=True)
class Route:
    """Formulas in the parameters and in the columns of a dose's row."""

    state: str
    amount: Expression
    lag: Expression = ZERO
    duration: Expression = ZERO  # of an infusion

    @property
    def names(self) -> frozenset[str]:
        return self.amount.names | self.lag.names | self.duration.names


@dataclass(frozen=True, eq=False)
class Equations:
    rates: Mapping[str, Expression]  # each state's time derivative, which may use NOW
    initial: Mapping[str, Expression] = field(default_factory=dict)  # 0 where it is not given
    routes: Sequence[Route] = ()
    switches: Sequence[Expression] = ()  # times at which a rate jumps

    @classmethod
    def of(
        cls,
        rates: Mapping[str, Expression],
        initial: Mapping[str, Expression],
        routes: Sequence[Route],
        time: str,
    ) -> Equations:
        """From the user's formulas, in which `time` is the running time."""
        check_states(rates, initial)
        for state, formula in initial.items():
            require(
                formula.names.isdisjoint(rates),
                f"problem.initial gives '{state}' in terms of a state. Use parameters and columns.",
            )
        switches: dict[Expression, None] = {}

        def prepared(node: Expression) -> Expression:
            if node.operation == "power" and not node.arguments[0].names.isdisjoint(rates):
                # A state that has decayed may be a rounding error below 0.
                base, exponent = node.arguments
                return call("power", call("max", base, 0), exponent, detail=node.detail)
            if node.operation in COMPARISONS and NOW in node.names and node.names.isdisjoint(rates):
                gap = node.arguments[0] - node.arguments[1]
                if (slope := gap.diff(NOW)) is not ZERO and _is_affine(gap, [NOW]):
                    switches[-substituted(gap, {NOW: ZERO}) / slope] = None
                    return substituted(node, {NOW: symbol(MIDDLE)})
            return node

        timed = {state: substituted(rate, {time: symbol(NOW)}) for state, rate in rates.items()}
        timed = {state: rebuilt(rate, prepared) for state, rate in timed.items()}
        return cls(timed, initial, routes, list(switches))

    @property
    def states(self) -> list[str]:
        return list(self.rates)

    @functools.cached_property
    def names(self) -> frozenset[str]:
        """The parameters and columns that the solution depends on."""
        formulas = [*self.rates.values(), *self.initial.values(), *self.switches]
        routes = [route for route in self.routes if route.state in self.rates]
        used = names_of(formulas).union(*(route.names for route in routes))
        return used - {*self.rates, NOW, MIDDLE}

    @functools.cached_property
    def upstream(self) -> dict[str, frozenset[str]]:
        """The states that each state depends on, itself among them."""
        found = {s: frozenset({s} | (self.rates[s].names & {*self.rates})) for s in self.rates}
        for between in self.rates:  # Warshall's algorithm
            found = {s: own | found[between] if between in own else own for s, own in found.items()}
        return found

    def needed_for(self, wanted: Iterable[str]) -> Equations:
        """Without the states that these do not depend on. Routes keep their numbers."""
        kept = frozenset[str]().union(*(self.upstream[state] for state in wanted))
        return replace(
            self,
            rates={state: rate for state, rate in self.rates.items() if state in kept},
            initial={state: value for state, value in self.initial.items() if state in kept},
        )

    @functools.cached_property
    def jacobian(self) -> dict[tuple[str, str], Expression]:
        """∂rate/∂state by (whose rate, state), where that is not 0."""
        return {
            (target, source): slope
            for source in self.rates
            for target, slope in zip(
                self.rates, derivatives(self.rates.values(), source), strict=True
            )
            if slope is not ZERO
        }

    @functools.cached_property
    def linear(self) -> bool:
        """Whether the rates are A·x + b, with A and b constant between events."""
        rates = self.rates.values()
        return NOW not in names_of(rates) and all(_is_affine(r, self.states) for r in rates)

    @functools.cached_property
    def inflows(self) -> dict[str, Expression]:
        """The rates while all states are 0, which are the b of a linear system; those not 0."""
        empty = dict.fromkeys(self.rates, ZERO)
        found = {state: substituted(rate, empty) for state, rate in self.rates.items()}
        return {state: inflow for state, inflow in found.items() if inflow is not ZERO}


def check_states(states: Iterable[str], initial: Iterable[str]) -> None:
    states = list(states)
    require(states, "problem.states is empty. Give each state's rate, as in {body: -ke*body}.")
    require(
        len(states) <= MOST_STATES,
        f"problem.states has {len(states)} states, and the limit is {MOST_STATES}. Merge some.",
    )
    for name in initial:
        require(name in states, f"problem.initial: {unknown('state', name, states)}")


def _is_affine(formula: Expression, names: Sequence[str]) -> bool:
    """Jumps count as flat in a derivative, so they are looked for apart."""
    inner = ordered([formula], lambda node: not node.names.isdisjoint(names))
    if any(node.operation in COMPARISONS for node in inner):
        return False
    return all(formula.diff(name).names.isdisjoint(names) for name in names)
