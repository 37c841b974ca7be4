"""The flow of any system, for many trajectories at once, each with a step size of its own.

A stretch is integrated over s from 0 to 1, as dx/ds = span·rate(x), so that the sensitivity
equations also carry the derivatives of the events' times. Steps are Dormand and Prince's of order
8. A trajectory that proves stiff goes on by extrapolation of the linearly implicit Euler method.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy

from fwcli.core import clock
from fwcli.core.arrays import Array, Values
from fwcli.formulas.language.expression import symbol
from fwcli.formulas.ode.equations import NOW
from fwcli.formulas.ode.exponential import BLOWS_UP
from fwcli.formulas.ode.jets import Jets, Parts, names_of, picked, stacked
from fwcli.formulas.ode.layout import SPAN, Layout, Stretch, Stuck

# A state's error is relative to its size, down to this share of the largest size it has had.
DECAYED = 1e-3
# Errors below this share of the largest row do not count: of a value, which may be in units of its
# own, and of a derivative, which may be nothing but rounding.
NEGLIGIBLE = 1e-22, 1e-15
# Steps between two events, for each method. After so many, the slowest trajectory goes ahead alone,
# so that a refusal does not wait for all the others.
MOST_STEPS, SCOUTED = 2000, 100
# The usual control of the step size: a margin, and the least and the greatest factor.
SAFETY, SHRINK, GROW = 0.9, 0.2, 10.0
# Stiffness is looked for every so many steps. A trajectory has it if its step times its fastest
# rate is above the first number, and what is left of the stretch times that rate above the second.
LOOKS, STIFF_STEP, STIFF_REST = 8, 1.5, 150.0
# Columns of the implicit method's extrapolation table, which is its order.
COLUMNS = 7
TOO_LONG = f"needs more than {MOST_STEPS} steps between two rows, being too stiff or too fast,"


class Integrator:
    def __init__(self, layout: Layout, tolerance: float) -> None:
        self._layout, self._tolerance, equations = layout, tolerance, layout.equations
        span, states = symbol(SPAN), layout.states
        rates = {s: span * (rate + layout.infusion(s)) for s, rate in equations.rates.items()}
        self._rates = Jets(rates, layout.names, layout.order, layout.carried)
        self._entries = [f"`{target, source}" for target in states for source in states]
        slopes = {f"`{place}": span * slope for place, slope in equations.jacobian.items()}
        self._jacobian = Jets(slopes, [], 0)
        self._timed = NOW in names_of(rates.values())

    def __call__(self, stretch: Stretch) -> None:
        done = np.zeros(len(stretch.steps))
        stiff = self._march(stretch, np.arange(len(done)), done, implicit=False)
        if len(stiff):
            self._march(stretch, stiff, done, implicit=True)

    def _march(
        self, stretch: Stretch, live: Array, done: Values, implicit: bool, taken: int = 0
    ) -> Array:
        """Take these trajectories to the end, but for the stiff ones, which are returned."""
        method, order = (self._implicit, COLUMNS) if implicit else (self._explicit, 8)
        stiff, inputs = [live[:0]], picked(stretch.inputs, live)
        while len(live):
            clock.check()
            taken += 1
            states, s, span = stretch.states.take(live, axis=1), done[live], np.abs(inputs[SPAN])
            wanted = np.fmin(stretch.steps[live] / span, np.inf)
            pieces = np.maximum(np.ceil((1 - s) / wanted * SAFETY), 1)  # no sliver is left over
            step = (1 - s) / pieces
            new, error_of = method(states, inputs, s, step)
            peaks = stretch.peaks.take(live, axis=1)
            allowed = self._allowed(states, new, peaks)
            error = np.maximum(error_of(allowed), self._overshoot(states, new, allowed, inputs, s))
            good = (error <= 1) & np.isfinite(new[: len(peaks)]).all(axis=0)
            factor = np.clip(SAFETY * error ** (-1 / order), SHRINK, GROW)
            factor = np.where(good | (error > 1), factor, SHRINK)
            # A short last step says little against a longer one.
            kept = np.where(good & (pieces == 1) & (factor >= 1), stretch.steps[live], 0)
            stretch.steps[live] = np.where(
                span > 0, np.maximum(step * factor * span, np.where(kept < np.inf, kept, 0)), np.inf
            )
            moved = live[good]
            stretch.states[:, moved] = new[:, good]
            stretch.peaks[:, moved] = np.maximum(peaks, np.abs(new[: len(peaks)]))[:, good]
            done[moved] = np.where(pieces == 1, 1, s + step)[good]
            going = done[live] < 1
            for at in np.flatnonzero(going & ~(s + step > s + 1e-30))[:1]:
                raise Stuck(BLOWS_UP, live[at], s[at])
            if not implicit and taken % LOOKS == 0 and going.any():
                rate = self._fastest(states, inputs, s)
                handed = going & (step * rate > STIFF_STEP) & ((1 - s) * rate > STIFF_REST)
                stiff.append(live[handed])
                going &= ~handed
            if taken % SCOUTED == 0 and going.any():
                at = np.argmax(np.where(going, pieces, 0))
                if taken >= MOST_STEPS:
                    raise Stuck(TOO_LONG, live[at], s[at])
                if going.sum() > 1 and pieces[at] > MOST_STEPS - taken:
                    stiff.append(self._march(stretch, live[[at]], done, implicit, taken))
                    going[at] = False
            if not going.all():
                live, inputs = live[going], picked(inputs, np.flatnonzero(going))
        return np.concatenate(stiff)

    def _allowed(self, old: Array, new: Array, peaks: Array) -> Array:
        sizes = np.maximum(np.abs(old[: len(peaks)]), np.abs(new[: len(peaks)])) + DECAYED * peaks
        shares = np.where(np.arange(len(peaks)) < len(self._layout.states), *NEGLIGIBLE)
        return np.asarray(self._tolerance * sizes + shares[:, None] * sizes.max(axis=0) + 1e-300)

    def _overshoot(
        self, old: Array, new: Array, allowed: Array, inputs: Parts, s: Values
    ) -> Values:
        """The error of states that have passed below 0 where their rates forbid it.

        A saturated rate is flat on both sides of 0, so the method's own estimate can miss this.
        Those states are put at 0, for the case that the step is taken.
        """
        size = len(self._layout.states)
        if not (crossed := (new[:size] < 0) & (old[:size] >= 0)).any():
            return np.zeros(len(s))
        level = np.where(crossed[self._layout.state_of], 0.0, new)
        crossed &= self._slopes(level, inputs, s)[:size] >= 0
        errors = np.where(crossed, -new[:size] / allowed[:size], 0).max(axis=0)
        new[crossed[self._layout.state_of]] = 0
        return np.asarray(errors)

    def _at(self, states: Array, inputs: Parts, s: Values) -> Parts:
        layout = self._layout
        values = inputs | dict(zip(layout.rows, states, strict=True))
        for now, span in zip(layout.nows, layout.spans, strict=True) if self._timed else ():
            values[now] = inputs[now] + s * inputs[span]
        return values

    def _slopes(self, states: Array, inputs: Parts, s: Values) -> Array:
        slopes = stacked(self._rates(self._at(states, inputs, s)), self._layout.rows, len(s))
        others = slopes[len(self._layout.states) :]
        if len(others) and not np.isfinite(others.sum()):  # as ∞·0 from x^½ while x stays at 0
            others[~np.isfinite(others)] = 0
        return slopes

    def _matrices(self, states: Array, inputs: Parts, s: Values) -> Array:
        """The Jacobians, shape (n, states, states)."""
        size = len(self._layout.states)
        table = stacked(self._jacobian(self._at(states, inputs, s)), self._entries, len(s))
        return np.nan_to_num(table.T.reshape(-1, size, size), posinf=0, neginf=0)

    def _fastest(self, states: Array, inputs: Parts, s: Values) -> Values:
        """The fastest rate of decay."""
        return np.asarray(-np.linalg.eigvals(self._matrices(states, inputs, s)).real.min(axis=1))

    def _explicit(
        self, states: Array, inputs: Parts, s: Values, step: Values
    ) -> tuple[Array, Callable[[Array], Values]]:
        rule = scipy.integrate.DOP853
        stages = np.empty((rule.n_stages, *states.shape))
        flat = stages.reshape(len(stages), -1)
        for at, (weights, share) in enumerate(zip(rule.A, rule.C, strict=True)):
            moved = (weights[:at] @ flat[:at]).reshape(states.shape)
            moved *= step
            moved += states
            stages[at] = self._slopes(moved, inputs, s + share * step)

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

    def _implicit(
        self, states: Array, inputs: Parts, s: Values, step: Values
    ) -> tuple[Array, Callable[[Array], Values]]:
        """Its order needs no exact Jacobian, so that of the states serves their derivatives too."""
        jacobians, first = self._matrices(states, inputs, s), self._slopes(states, inputs, s)
        row: list[Array] = []
        for count in range(1, COLUMNS + 1):
            short = step / count
            inverses = inverted(np.eye(jacobians.shape[1]) - short[:, None, None] * jacobians)
            change = self._layout.mapped(inverses, short * first)
            for at in range(1, count):
                slopes = self._slopes(states + change, inputs, s + at * short)
                change += self._layout.mapped(inverses, short * slopes)
            above, row = row, [change]
            for depth, earlier in enumerate(above, 1):  # Aitken and Neville's scheme
                row.append(row[-1] + (row[-1] - earlier) * (count - depth) / depth)
        doubt = np.abs(row[-1] - row[-2])
        return states + row[-1], lambda allowed: (doubt[: len(allowed)] / allowed).max(axis=0)


def inverted(matrices: Array) -> Array:
    """NaN for those that are singular."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        singular = (np.linalg.slogdet(matrices)[0] == 0)[:, None, None]
        regular = np.where(singular, np.eye(matrices.shape[1]), matrices)
        return np.where(singular, np.nan, np.linalg.inv(regular))
