"""One quasi-Newton step on the weights and places, from differences."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fwcli.core.arrays import Array
from fwcli.influence.noise import COARSE
from fwcli.updates.blind.iterate import Iterate
from fwcli.updates.blind.model import DENSE, Model
from fwcli.updates.blind.stencil import Prober, Stencil

# A step that gains less than this share of the model's best was blocked by something rough.
BLOCKED = 0.05
# A model that promised a gain to within this share keeps its curvatures for the next step.
TRUSTED = 0.5
# Slopes this many times what a central difference resolves are measured well by a forward one.
CLEAR = 25.0


@dataclass(frozen=True)
class Outcome:
    promise: float = 0.0  # the fall in J that the step promised; 0 if none was taken
    blocked: bool = False  # whether the model promised far more than could be had


def newton_step(iterate: Iterate, thrifty: bool, slow: bool) -> Outcome:
    """If `thrifty`, slopes are forward differences for as long as those lead somewhere.

    The Hessian is bought when steps fail, or are `slow` and have cost as much as it does.
    """
    prober = Prober(iterate.step, iterate.chart(), iterate.value, iterate.precision)
    affordable = iterate.curvature.size <= DENSE

    def worth_buying(variables: Array) -> bool:
        size = int(variables.sum())
        return slow and affordable and bool(iterate.knowledge.debt >= size * (size - 1) / 2)

    if not thrifty or worth_buying(iterate.knowledge.length != 0):
        iterate.forget_curvature()
    stencil = _measured(iterate, prober)
    if not stencil.central:
        if not _settled(iterate, stencil, CLEAR):
            outcome = _try(iterate, prober, stencil)
            if outcome.promise:
                return outcome
        iterate.forget_curvature()
        stencil = _measured(iterate, prober)
    if _settled(iterate, stencil, 1.5):
        return Outcome()
    if not worth_buying(stencil.usable):
        outcome = _try(iterate, prober, stencil)
        if outcome.promise:
            return outcome
    knowledge = iterate.knowledge
    if affordable:
        hessian = prober.hessian(stencil)
        iterate.knowledge = knowledge.with_hessian(hessian, stencil, iterate.precision)
    else:
        forgotten = knowledge.moves[:0]
        iterate.knowledge = replace(knowledge, moves=forgotten, changes=forgotten)
    return _try(iterate, prober, stencil)


def _measured(iterate: Iterate, prober: Prober) -> Stencil:
    """The slopes, and with them what the last move shows of the curvature."""
    stencil = prober.along_axes(iterate.knowledge.length, iterate.curvature)
    debt = iterate.knowledge.debt + 2 * int(stencil.usable.sum())
    iterate.knowledge = replace(iterate.knowledge, length=stencil.next_length, debt=debt)
    if iterate.precision.ratio < COARSE:
        iterate.curvature = np.where(stencil.usable, stencil.curvature, np.nan)
    if iterate.last is not None:
        move, change = iterate.last[0], stencil.slope - iterate.last[1]
        if np.vdot(move, change) > iterate.slack * np.linalg.norm(move / stencil.offset):
            iterate.knowledge = iterate.knowledge.with_pair(move, change)
        iterate.last = None
    return stencil


def _settled(iterate: Iterate, stencil: Stencil, noises: float) -> bool:
    """Whether every slope that could be followed is within so many times the noise."""
    room = np.where(stencil.slope > 0, stencil.below, stencil.above)
    rise = np.abs(stencil.slope * stencil.offset)
    return bool((rise[room > 0] <= noises * iterate.precision.noise).all())


def _try(iterate: Iterate, prober: Prober, stencil: Stencil) -> Outcome:
    """Evaluate the model's proposals until one is good, or they get worse again."""
    start, height, slack = iterate.measure, iterate.value, iterate.slack

    def at(move: Array) -> float:
        return iterate.step.value(prober.chart.displaced(move).pruned())

    best: tuple[float, Array, float] | None = None
    previous, most = np.inf, 0.0
    model = Model(stencil, iterate.knowledge, start.weights, iterate.precision)
    for move, promise in model.proposals():
        if not 0 < promise < 0.9 * previous:  # too like the last one to be worth a call
            continue
        previous, most = promise, max(most, promise)
        value = at(move)
        if best is not None and value >= best[0]:
            break
        # Differences see further than values do, so a promise below the noise is trusted.
        if value < height or (promise < slack and value <= height + slack):
            best = value, move, promise
            if height - value + slack >= 0.5 * promise:
                break
    if best is None:
        return Outcome(0.0, most > slack)
    value, move, promise = best
    if abs(height - value - most) > TRUSTED * most + slack:
        iterate.forget_curvature()
    if height - value > 1.2 * promise + slack:  # J is flatter than the model
        for _ in range(6):
            if (start.weights + 2 * move[:, 0]).max() <= 0 or (further := at(2 * move)) >= value:
                break
            value, move = further, 2 * move
    moved = prober.chart.displaced(move)
    iterate.adopt(moved, value)
    if moved.weights.all():
        iterate.last = prober.chart.move_to(moved), stencil.slope
    return Outcome(promise, height - value + slack < BLOCKED * most)
