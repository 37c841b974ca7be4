"""D for a user's formula, as the prover takes it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from fwcli.core.arrays import Array, Points, Values, blocks
from fwcli.core.measure import Measure
from fwcli.core.rounding import EPSILON
from fwcli.engine.proof import prover
from fwcli.engine.proof.terms import Piecewise
from fwcli.engine.rows.search import lattice_near
from fwcli.formulas import FormulaSum, Program, symbol
from fwcli.formulas.bounds.discs import discs
from fwcli.formulas.bounds.enclosure import coordinates, exact, total
from fwcli.formulas.bounds.sums import DISC_ENTRIES, Terms, meshes
from fwcli.formulas.language.doubles import Arithmetic, doubles
from fwcli.formulas.language.expression import base_of, ordered
from fwcli.problems.mixtures.user.bundles import PEAK, BundledSum
from fwcli.problems.mixtures.user.family import UserFamily
from fwcli.problems.mixtures.user.formula import FormulaUnits, exponential
from fwcli.problems.mixtures.user.peaks import spread
from fwcli.problems.mixtures.user.steps import Steps
from fwcli.problems.mixtures.user.units import shared

# Below so many rows, bundles save less than they cost.
LEAST_BUNDLED = 1000
# The first cells are about so many widths wide, unless that makes more than so many.
FIRST_WIDTHS, FIRST_CELLS = 2.0, 128
# Towards an edge where the formula is singular, each first cell is this share of the one before.
LADDER = 0.6 ** np.arange(1, 56)
# A divisor's zeros are sought between so many pairs of points, in so many halvings. A ceiling
# there must come within this factor of D.
PAIRS, HALVINGS, ABOVE = 16, 32, 1.001
# Cells that a smooth formula may need. Ordinary ones in two coordinates take a few thousand.
MOST_CELLS = 1 << 16


def bound(
    family: UserFamily,
    shares: Values,
    measure: Measure,
    tolerance: float,
    budget: float,
    *more: Piecewise,
) -> prover.Bound:
    """Bound the maximum of D and any more terms, plus the rounding error of J at the measure."""
    units = family.units
    assert isinstance(units, FormulaUnits)
    terms = _terms(family, units, shares)
    if more or (found := _by_steps(family, terms, shares, tolerance)) is None:
        found = _by_cells(family, units, terms, tolerance, budget, *more)
    if found.upper == np.inf:
        return found
    # The terms are computed in another way than J's densities, from which they differ by this.
    terms.budget = np.inf
    rounding = measure.weights @ terms.rounding(measure.atoms) + abs(measure.expect(terms) - 1)
    return replace(found, upper=found.upper + float(rounding))


def _by_steps(
    family: UserFamily, terms: FormulaSum, shares: Values, tolerance: float
) -> prover.Bound | None:
    """None unless D is a step function, and comes close to the bound."""
    if (steps := Steps.of(family)) is None:
        return None
    places = family.units.box.project(steps.places[:, None])
    peak = places[steps.heights(shares, places[:, 0]).argmax(axis=0, keepdims=True)]
    upper = steps.ceiling(terms.program, terms.columns, shares) * (1 + 4 * EPSILON)
    close = upper - terms(peak)[0] <= max(tolerance / 10, prover.GAP_SHARE * (upper - 1))
    return prover.Bound(upper, peak) if close and upper < np.inf else None


def _by_cells(
    family: UserFamily,
    units: FormulaUnits,
    terms: FormulaSum,
    tolerance: float,
    budget: float,
    *more: Piecewise,
) -> prover.Bound:
    if units.box.dim > 1 and (pole := _hopeless(terms, units)) is not None:
        return prover.Bound(np.inf, np.empty((0, units.box.dim)), pole=pole)
    cuts = [_first_cuts(family, terms)] if units.box.dim == 1 else []
    terms.budget = budget
    most = MOST_CELLS * (16 if units.kinked else 1)
    # D averages 1 under the measure.
    return prover.bound([terms, *more], units.box, 1.0, tolerance, cuts=cuts, most_cells=most)


def _terms(family: UserFamily, units: FormulaUnits, shares: Values) -> FormulaSum:
    if units.sizes is not None:
        return _Groups(family, units, shares)
    names, columns = units.box.names, units.compact | {PEAK: family.log_peaks()}
    ratio = exponential(units.log, names, symbol(PEAK))
    if len(family) >= LEAST_BUNDLED and family.smooth:
        return BundledSum(family, ratio, shares, columns)
    return FormulaSum([ratio], shares, names, columns)


def _hopeless(terms: FormulaSum, units: FormulaUnits) -> Values | None:
    """A zero of some divisor, at which no cell is small enough for its ceiling to come near D.

    Such points lie on curves, along which the prover would spend its whole budget.
    """
    box, first = units.box, [values[0] for values in units.columns.values()]
    points, powers = spread(box, PAIRS), map(base_of, ordered([units.log]))
    for divisor in (u for u, k in powers if k < 0 and u.arguments and u.names & {*box.names}):
        program = Program([divisor], box.names, list(units.columns))
        signs = program([*points.T, *first])[:, 0]
        count = min((signs < 0).sum(), (signs > 0).sum(), PAIRS)
        below, above = points[signs < 0][:count], points[signs > 0][:count]
        for _ in range(HALVINGS if count else 0):
            middles = below / 2 + above / 2
            negative = program([*middles.T, *first]) < 0
            below, above = np.where(negative, middles, below), np.where(negative, above, middles)
        lows, highs = np.minimum(below, above), np.maximum(below, above)
        beside = np.fmax(np.fmax(terms(below), terms(above)), 1)
        for at in np.flatnonzero(~(terms.survey(lows, highs)[0] <= ABOVE * beside))[:1]:
            return lows[at]
    return None


def _first_cuts(family: UserFamily, terms: FormulaSum) -> Values:
    """Cells that suit the rows, which saves the rounds that would halve the box down to them."""
    units = family.units
    if units.kinked:
        return np.empty(0)
    cuts = np.unique(lattice_near(family, units.box, 1 / FIRST_WIDTHS)[0])
    cuts = cuts[:: -(-len(cuts) // FIRST_CELLS)]
    low, high = units.box.lower[0], units.box.upper[0]
    inner = np.concatenate([[low], cuts[(low < cuts) & (cuts < high)], [high]])
    some = family.take(slice(None, None, -(-len(family) // 100))).units
    singular = ~np.isfinite(some.raw(shared(np.array([[low], [high]])))).all(axis=1)
    singular &= ~(terms(np.array([[low], [high]])) < 1 / 2)  # else ceilings soon close the edge
    ladders = [
        end + (next_in - end) * LADDER for end, next_in in ((low, inner[1]), (high, inner[-2]))
    ]
    return np.concatenate(
        [cuts, *(ladder for ladder, on in zip(ladders, singular, strict=True) if on)]
    )


class _Groups(FormulaSum):
    """Each term is the exponential of a sum over a unit's rows."""

    def __init__(self, family: UserFamily, units: FormulaUnits, shares: Values) -> None:
        super().__init__([units.log], shares, units.box.names, units.compact)
        self.rows = len(units.rows)
        self._summing += EPSILON * len(units)
        self._all = units, family.log_peaks(), shares
        self._runs: dict[Arithmetic, list[tuple[FormulaUnits, Values, Values, list[Any]]]] = {}

    def _in_runs(
        self, arithmetic: Arithmetic
    ) -> list[tuple[FormulaUnits, Values, Values, list[Any]]]:
        if arithmetic not in self._runs:
            (units, peaks, shares), found = self._all, self._runs.setdefault(arithmetic, [])
            most = self.run if arithmetic is doubles else DISC_ENTRIES
            for run in blocks(len(units), -(-self.rows // len(units)), most):
                columns = (own := units.take(run)).compact.values()
                given = columns if arithmetic is doubles else map(exact, columns)
                found.append((own, peaks[run], shares[run], self.program.hoist(given, arithmetic)))
        return self._runs[arithmetic]

    def terms(self, axes: Array) -> Iterator[tuple[slice, Array, Values]]:
        for units, peaks, shares, hoisted in self._in_runs(doubles):
            for block, inputs in meshes(axes, len(units.rows)):
                (logs,) = self.program.run(inputs, hoisted)
                logs = np.broadcast_to(logs, (*logs.shape[:-1], len(units.rows)))
                yield block, np.exp(units.by_unit(logs) - peaks), shares

    def discs(self, lows: Points, highs: Points) -> Terms:
        for units, peaks, shares, hoisted in self._in_runs(discs):
            for block in blocks(len(lows), len(units.rows), DISC_ENTRIES):
                (logs,) = self.program.run(coordinates(lows[block], highs[block]), hoisted, discs)
                logs = total(logs, units.firsts, len(units.rows))
                yield block, discs("exp", 0)(discs("subtract", 0)(logs, exact(peaks))), shares
