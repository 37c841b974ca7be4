"""The flow of any system, for many trajectories at once, each with a step size of its own.

Steps are explicit, and a trajectory that proves stiff goes on by implicit ones.
"""

from __future__ import annotations

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Array, Values
from fwcli.formulas.ode.exponential import BLOWS_UP
from fwcli.formulas.ode.jets import Parts, picked
from fwcli.formulas.ode.layout import SPAN, Layout, Stretch, Stuck
from fwcli.formulas.ode.steps import EXPLICIT_ORDER, IMPLICIT_ORDER, Steps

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
TOO_LONG = f"needs more than {MOST_STEPS} steps between two rows, being too stiff or too fast,"


class Integrator:
    def __init__(self, layout: Layout, tolerance: float) -> None:
        self._layout, self._tolerance, self._steps = layout, tolerance, Steps(layout)

    def __call__(self, stretch: Stretch) -> None:
        done = np.zeros(len(stretch.steps))
        stiff = self._march(stretch, np.arange(len(done)), done, implicit=False)
        if len(stiff):
            self._march(stretch, stiff, done, implicit=True)

    def _march(
        self, stretch: Stretch, live: Array, done: Values, implicit: bool, taken: int = 0
    ) -> Array:
        """Take these trajectories to the end, but for the stiff ones, which are returned."""
        method = self._steps.implicit if implicit else self._steps.explicit
        order = IMPLICIT_ORDER if implicit else EXPLICIT_ORDER
        stiff, inputs = [live[:0]], picked(stretch.inputs, live)
        while len(live):
            clock.check()
            taken += 1
            states, s, span = stretch.states.take(live, axis=1), done[live], np.abs(inputs[SPAN])
            wanted = stretch.steps[live] / span
            pieces = np.maximum(np.ceil((1 - s) / wanted * SAFETY), 1)  # no sliver is left over
            step = (1 - s) / pieces
            new, error_of = method(states, inputs, s, step)
            peaks = stretch.peaks.take(live, axis=1)
            allowed = self._allowed(states, new, peaks)
            overshoot = self._overshoot(states, new, allowed, inputs, s + step)
            error = np.maximum(error_of(allowed), overshoot)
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
                jacobians = self._steps.jacobians(states, inputs, s)
                rate = -np.linalg.eigvals(jacobians).real.min(axis=1)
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
        crossed &= self._steps.rates(np.where(crossed, 0.0, new[:size]), inputs, s) >= 0
        errors = np.where(crossed, -new[:size] / allowed[:size], 0).max(axis=0)
        new[crossed[self._layout.state_of]] = 0
        return np.asarray(errors)
