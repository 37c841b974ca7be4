"""One step of many trajectories with their sensitivities, by an explicit or an implicit method.

A stretch is integrated over s from 0 to 1, as dx/ds = span·rate(x), so that the sensitivity
equations also carry the derivatives of the events' times. Those of each order are linear: the
Jacobian times themselves, plus a forcing that depends only on the lower orders.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from fwcli.core.arrays import Array, Values
from fwcli.formulas.language.expression import symbol
from fwcli.formulas.ode.equations import NOW
from fwcli.formulas.ode.jets import BY, Jets, Parts, names_of, stacked
from fwcli.formulas.ode.layout import SPAN, Layout

# The orders of the two methods. The implicit one's is its number of columns of extrapolation.
EXPLICIT_ORDER, IMPLICIT_ORDER = 8, 7

# The new states, and a function from the first rows' allowed errors to the step's error in those.
Step = tuple[Array, Callable[[Array], Values]]


class Steps:
    """Their arguments are the states, shape (rows, n), the inputs, s, and the step in s."""

    def __init__(self, layout: Layout) -> None:
        self.layout, equations, span = layout, layout.equations, symbol(SPAN)
        self._formulas = {
            s: span * (rate + layout.infusion(s)) for s, rate in equations.rates.items()
        }
        self._rates = Jets(self._formulas, [], 0)
        self._timed = NOW in names_of(self._formulas.values())
        slopes = {f"`{place}": span * slope for place, slope in equations.jacobian.items()}
        self._jacobian = Jets(slopes, [], 0)
        self._places = [tuple(map(layout.states.index, place)) for place in equations.jacobian]
        orders = np.array([label.count(BY) for label in layout.rows])
        ends = np.searchsorted(orders, range(1, orders[-1] + 2))
        self._orders = [
            self._order(k, slice(*r)) for k, r in enumerate(itertools.pairwise(ends), 1)
        ]

    def _order(self, order: int, rows: slice) -> tuple[slice, Jets, Array, Array, Any]:
        """Its rows, their forcing, the Jacobian's terms by entry and row, and their sums."""
        layout = self.layout
        labels = layout.rows[rows]
        forcing = Jets(self._formulas, layout.names, order, layout.carried - {*labels}, only=labels)
        own = {
            pair: at
            for at, pair in enumerate(zip(layout.state_of[rows], layout.key_of[rows], strict=True))
        }
        terms = [
            (at, entry, own[source, key])
            for (state, key), at in own.items()
            for entry, (target, source) in enumerate(self._places)
            if target == state and (source, key) in own
        ]
        targets, entries, sources = np.array(terms, dtype=int).reshape(-1, 3).T
        ones = np.ones(len(terms)), (targets, np.arange(len(terms)))
        return rows, forcing, entries, sources, scipy.sparse.csr_array(ones, (len(own), len(terms)))

    @functools.cached_property
    def _all_rates(self) -> Jets:
        return Jets(self._formulas, self.layout.names, self.layout.order, self.layout.carried)

    def _at(self, states: Array, inputs: Parts, s: Array) -> Parts:
        layout = self.layout
        values = inputs | dict(zip(layout.rows, states, strict=False))
        for now, span in zip(layout.nows, layout.spans, strict=True) if self._timed else ():
            values[now] = inputs[now] + s * inputs[span]
        return values

    def rates(self, states: Array, inputs: Parts, s: Values) -> Array:
        """Of the values alone."""
        return stacked(self._rates(self._at(states, inputs, s)), self.layout.states, len(s))

    def jacobians(self, states: Array, inputs: Parts, s: Values) -> Array:
        """Shape (n, states, states)."""
        found = np.zeros((len(s), len(self.layout.states), len(self.layout.states)))
        entries = self._jacobian(self._at(states, inputs, s)).values()
        for (target, source), entry in zip(self._places, entries, strict=True):
            found[:, target, source] = entry
        return _finite(found)

    def explicit(self, states: Array, inputs: Parts, s: Values, step: Values) -> Step:
        """Dormand and Prince's method, order by order.

        The formulas of a forcing are many, and so are evaluated for all the stages at once.
        """
        rule, size = scipy.integrate.DOP853, len(self.layout.states)
        times = s + rule.C[:, None] * step
        moved, slopes = np.empty((2, rule.n_stages, *states.shape))

        def move(stage: int, rows: slice) -> Array:
            flat = slopes[:stage, rows].reshape(stage, states[rows].size)
            change = (rule.A[stage, :stage] @ flat).reshape(-1, len(s))
            change *= step
            return np.asarray(np.add(change, states[rows], out=moved[stage, rows]))

        for stage, time in enumerate(times):
            slopes[stage, :size] = self.rates(move(stage, slice(size)), inputs, time)
        if self._orders:
            values = self._at(moved.swapaxes(0, 1), inputs, times)
            jacobian = _finite(stacked(self._jacobian(values), self._jacobian.parts, *times.shape))
        for rows, forcing, entries, sources, sums in self._orders:
            forced = _finite(stacked(forcing(values), self.layout.rows[rows], *times.shape))
            for stage in range(len(times)):
                terms = move(stage, rows)[sources] * jacobian[entries, stage]
                np.add(sums @ terms, forced[:, stage], out=slopes[stage, rows])
        flat = slopes.reshape(len(slopes), -1)

        def error(allowed: Array) -> Values:
            """Hairer's blend of the estimates of orders 5 and 3."""
            some = flat[:, : allowed.size]
            fifth, third = (
                np.abs((weights[: len(flat)] @ some).reshape(allowed.shape) / allowed)
                for weights in (rule.E5, rule.E3)
            )
            blend = fifth * (fifth / np.maximum(np.hypot(fifth, third / 10), 1e-300))
            return np.asarray(step * blend.max(axis=0))

        return states + step * (rule.B @ flat).reshape(states.shape), error

    def implicit(self, states: Array, inputs: Parts, s: Values, step: Values) -> Step:
        """The linearly implicit Euler method, extrapolated.

        Its order needs no exact Jacobian, so that of the states serves their derivatives too.
        """
        layout, size = self.layout, len(self.layout.states)

        def slopes(states: Array, s: Values) -> Array:
            found = stacked(self._all_rates(self._at(states, inputs, s)), layout.rows, len(s))
            _finite(found[size:])
            return found

        jacobians, first, row = self.jacobians(states, inputs, s), slopes(states, s), list[Array]()
        for count in range(1, IMPLICIT_ORDER + 1):
            short = step / count
            inverses = inverted(np.eye(size) - short[:, None, None] * jacobians)
            change = layout.mapped(inverses, short * first)
            for at in range(1, count):
                change += layout.mapped(inverses, short * slopes(states + change, s + at * short))
            above, row = row, [change]
            for depth, earlier in enumerate(above, 1):  # Aitken and Neville's scheme
                row.append(row[-1] + (row[-1] - earlier) * (count - depth) / depth)
        doubt = np.abs(row[-1] - row[-2])
        return states + row[-1], lambda allowed: (doubt[: len(allowed)] / allowed).max(axis=0)


def _finite(table: Array) -> Array:
    """With 0, in place, for what is not: such as the slope of x^½ while x stays at 0."""
    if not np.isfinite(table.sum()):
        table[~np.isfinite(table)] = 0
    return table


def inverted(matrices: Array) -> Array:
    """NaN for those that are singular."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        singular = (np.linalg.slogdet(matrices)[0] == 0)[:, None, None]
        regular = np.where(singular, np.eye(matrices.shape[1]), matrices)
        return np.where(singular, np.nan, np.linalg.inv(regular))
