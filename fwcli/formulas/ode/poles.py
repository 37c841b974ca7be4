"""The eigenvalues of a linear system, and the partial fractions of its transfer functions."""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from fwcli.formulas.language.expression import (
    HALF,
    ONE,
    ZERO,
    Expression,
    add,
    multiply,
    substituted,
    symbol,
)
from fwcli.formulas.ode.equations import Equations
from fwcli.formulas.ode.jets import Jets, Parts, stacked

S = symbol("`s")  # Laplace's variable
# With more states that exchange with one another, or more in all, the formulas grow too long.
MOST_COUPLED, MOST_STATES = 4, 12


def have_formulas(equations: Equations) -> bool:
    if not equations.linear or equations.switches or len(equations.rates) > MOST_STATES:
        return False
    return max(map(len, _blocks(equations))) <= MOST_COUPLED


class Poles:
    """Each eigenvalue is a symbol, or ZERO. One that is complex has the value NaN."""

    def __init__(self, equations: Equations, names: Sequence[str], order: int) -> None:
        self._equations = equations
        self._of_state: dict[str, Expression] = {}  # a block's eigenvalues, dealt to its states
        self._numerical: list[tuple[Sequence[str], Jets]] = []
        labels: dict[Expression, str] = {}
        for block in _blocks(equations):
            for state, root in zip(block, self._eigenvalues(block), strict=True):
                label = labels.setdefault(root, f"`pole{len(labels)}")
                self._of_state[state] = ZERO if root is ZERO else symbol(label)
        self._jets = Jets({label: root for root, label in labels.items()}, names, order)
        self.parts = self._jets.parts

    def _entry(self, target: str, source: str) -> Expression:
        return self._equations.jacobian.get((target, source), ZERO)

    def _eigenvalues(self, block: Sequence[str]) -> list[Expression]:
        entries = [self._entry(target, source) for target in block for source in block]
        if len(block) == 1:
            return entries
        if len(block) == 2:
            a, b, c, d = entries
            root = ((a - d) ** 2 + 4 * b * c) ** HALF
            return [(a + d - root) / 2, (a + d + root) / 2]
        self._numerical.append((block, Jets({str(k): e for k, e in enumerate(entries)}, [], 0)))
        # Chebyshev's step from a computed root is right to second order in the parameters.
        value = self._minor(tuple(block), tuple(block))
        slope = value.diff(S.detail)
        step = value / slope
        better = S - step - step**2 * slope.diff(S.detail) / (2 * slope)
        return [substituted(better, {S.detail: symbol(f"`root {state}")}) for state in block]

    def __call__(self, values: Parts) -> Parts:
        roots: Parts = {}
        for block, entries in self._numerical:
            found, size = entries(values), len(block)
            shape = np.broadcast_shapes(*map(np.shape, found.values()))
            table = np.moveaxis(stacked(found, entries.parts, *shape), 0, -1)
            sound = np.isfinite(table).all(axis=-1, keepdims=True)
            own = np.linalg.eigvals(np.where(sound, table, 0).reshape(*shape, size, size))
            own = np.where(sound & (own.imag == 0), own.real, np.nan)
            roots |= {f"`root {state}": own[..., at] for at, state in enumerate(block)}
        return self._jets(values | roots)

    def _minor(self, rows: tuple[str, ...], columns: tuple[str, ...]) -> Expression:
        """The determinant of these rows and columns of s·I − A, by Laplace's expansion."""

        @functools.cache
        def minor(left: tuple[str, ...]) -> Expression:
            if not left:
                return ONE
            row, terms = rows[-len(left)], []
            for at, column in enumerate(left):
                if (entry := (S if row == column else ZERO) - self._entry(row, column)) is not ZERO:
                    terms.append((-1) ** at * entry * minor(left[:at] + left[at + 1 :]))
            return add(*terms)

        return minor(columns)

    def residues(
        self, source: str, target: str, flows: bool
    ) -> tuple[Counter[Expression], list[tuple[Expression, int, Expression]]]:
        """The poles on the way between two states, and terms (pole, r, factor) of the response.

        The response to a kernel K is the sum of each factor times K's r-th derivative at its pole.
        """
        upstream = self._equations.upstream
        path = [s for s in self._equations.rates if s in upstream[target] and source in upstream[s]]
        poles = Counter([self._of_state[state] for state in path] + [ZERO] * flows)
        rows, columns = (tuple(s for s in path if s != end) for end in (source, target))
        cofactor = (-1) ** (path.index(source) + path.index(target)) * self._minor(rows, columns)
        terms = []
        for pole, times in poles.items():
            others = ((S - other) ** -n for other, n in poles.items() if other is not pole)
            rest = multiply(cofactor, *others)
            for order in range(times):
                share = math.factorial(order) * math.factorial(times - 1 - order)
                terms.append((pole, times - 1 - order, substituted(rest, {S.detail: pole}) / share))
                rest = rest.diff(S.detail)
        return poles, [term for term in terms if term[2] is not ZERO]


def _blocks(equations: Equations) -> list[tuple[str, ...]]:
    """The sets of states that all depend on one another."""
    states, upstream = equations.rates, equations.upstream
    found = (
        tuple(s for s in states if s in upstream[own] and own in upstream[s]) for own in states
    )
    return list(dict.fromkeys(found))
