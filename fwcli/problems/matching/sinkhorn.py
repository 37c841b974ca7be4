"""The potentials of entropic transport: log-domain Sinkhorn sweeps, finished by Newton's method.

Costs and potentials are in units of the regularisation. Sweeps alone take thousands of steps when
little mass passes between clusters, which is the usual case in deconvolution. This Newton
is not the engine's: its unknowns are free potentials on the data, not a measure's atoms.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fwcli.core.arrays import Array, Values
from fwcli.core.errors import RunError

# The relative error left in each marginal. The error in the cost is of second order in it.
TOLERANCE = 1e-11
# Rounding in huge costs may stop short of that; an error above this is a failure.
ACCEPTABLE = 1e-4
# Logits are cut off here: products of two shares then stay clear of the slow subnormal numbers.
LEAST_LOGIT = -300.0
# A guess is too far off if a marginal is out by e to this power, or if these steps do not mend it.
FAR, DIRECT_STEPS = 6.0, 25
# Then the regularisation is lowered to its value in stages of this ratio, each solved roughly.
COOLING, ROUGHLY = 4.0, 1e-3
# A stage takes about ten steps.
MOST_STEPS = 300


def soft_assign(logits: Array) -> tuple[Values, Array]:
    """log Σ exp of each row, and its softmax. The logits are overwritten."""
    top = logits.max(axis=1)
    logits -= top[:, None]
    shares = np.exp(np.maximum(logits, LEAST_LOGIT, out=logits), out=logits)
    totals = shares.sum(axis=1)
    shares /= totals[:, None]
    return top + np.log(totals), shares


def transform(cost: Array, columns: Values, potential: Values) -> Values:
    """Half a Sinkhorn sweep: the rows' potential that answers the columns'."""
    return -soft_assign(potential + np.log(columns) - cost)[0]


def potentials(cost: Array, rows: Values, columns: Values, guess: Values) -> tuple[Values, Values]:
    """The optimal potentials (u, v) for positive marginals, from a guess at v.

    The plan is rows_i·columns_j·exp(u_i + v_j − cost_ij), and the cost is rows·u + columns·v.
    """
    if len(rows) < len(columns):  # Newton's system has the size of the columns
        v, u = potentials(cost.T, columns, rows, transform(cost, columns, guess))
        return u, v
    dual = _SemiDual(cost, rows, columns)
    point = dual.at(guess)
    if point.error <= FAR:
        point = dual.ascend(point, TOLERANCE, DIRECT_STEPS)
    if point.error > ROUGHLY:
        stages = int(np.log(max(np.ptp(cost - guess, axis=1).max() / FAR, 1)) / np.log(COOLING))
        for heat in COOLING ** np.arange(stages, 0, -1):
            warm = _SemiDual(cost / heat, rows, columns)
            guess = heat * warm.ascend(warm.at(guess / heat), ROUGHLY).v
        point = dual.at(guess)
    point = dual.ascend(point, TOLERANCE)
    if not np.abs(point.marginal - columns).sum() <= ACCEPTABLE:
        raise RunError(
            "Sinkhorn's iteration did not converge: distances are too many times the noise. "
            "Raise problem.sigma, or use problem=deconv, which has the same minimiser."
        )
    return point.u, point.v


class _Point(NamedTuple):
    u: Values
    v: Values
    value: float
    shares: Array  # where each row sends its mass
    marginal: Values  # what each column receives
    sweep: Values  # the change in v that a Sinkhorn sweep makes
    error: float


class _SemiDual:
    """The concave function v ↦ rows·u(v) + columns·v."""

    def __init__(self, cost: Array, rows: Values, columns: Values) -> None:
        self.rows, self.columns = rows, columns
        self.logits = np.log(columns) - cost

    def at(self, v: Values) -> _Point:
        level, shares = soft_assign(self.logits + v)
        marginal = self.rows @ shares
        sweep = np.log(self.columns / marginal)
        value = float(self.columns @ v - self.rows @ level)
        return _Point(-level, v, value, shares, marginal, sweep, float(np.abs(sweep).max()))

    def ascend(self, point: _Point, tolerance: float, steps: int = MOST_STEPS) -> _Point:
        reach = 4.0  # about the longest move of a Newton step, where the function is flat
        for _ in range(steps):
            if point.error > 1:
                point = self.at(point.v + point.sweep)
            size = np.abs(point.u).max() + np.abs(point.v).max()
            rounding = np.finfo(float).eps * (1 + size)
            if point.error <= max(tolerance, 4 * rounding) or reach < rounding:
                break
            trial = self.at(point.v + self._newton(point, min(point.error, 1) / reach))
            gain = trial.value - point.value
            if gain > 8 * rounding or (gain > -8 * rounding and trial.error < point.error):
                point, reach = trial, 2 * reach
            else:
                reach = min(reach, np.abs(trial.v - point.v).max()) / 4
        return point

    def _newton(self, point: _Point, damping: float) -> Values:
        """A Levenberg-Marquardt step, with the Hessian scaled to a diagonal of at most 1."""
        scale = np.maximum(point.marginal, self.columns)
        roots = np.sqrt(scale)
        factor = point.shares * np.sqrt(self.rows)[:, None] / roots
        system = np.outer(roots, roots) - factor.T @ factor  # the first term fixes v's constant
        system.flat[:: len(roots) + 1] += point.marginal / scale + max(damping, 1e-14)
        return np.linalg.solve(system, (self.columns - point.marginal) / roots) / roots
