"""Plans that no sheet can meet, refused before any search."""

from __future__ import annotations

import math

import numpy as np

from fwcli.core.arrays import Array
from fwcli.core.errors import require
from fwcli.problems.design.models.basis import Basis
from fwcli.problems.design.models.model import stacked
from fwcli.problems.design.sheet.lattice import Lattice
from fwcli.problems.design.sheet.plan import Plan
from fwcli.problems.regions.candidates import Candidates

# Random settings on which ranks are judged, beside so many for each regressor.
PROBES = 256
PROBES_PER_REGRESSOR = 4
MOST_SURVEYED = 4096
# Singular values below this share of the largest are rounding error.
DEPENDENT = 1e-10


def refuse_impossible(plan: Plan, basis: Basis, lattice: Lattice, wanted: int) -> None:
    """`wanted` is the number of quantities that the criterion is about."""
    _refuse_few_runs(plan, basis, wanted)
    if not plan.repeats:
        _refuse_few_candidates(plan, lattice)
    if plan.steps or plan.hard:
        count = PROBES + PROBES_PER_REGRESSOR * basis.size
        points, met = lattice.nearest(basis.region.sample(count, np.random.default_rng(0)))
        require(
            met.any(),
            "No settings were found that are on problem.steps and meet the constraints. Give "
            "smaller steps; in a mixture, ones that divide 1.",
        )
        if wanted == basis.size:
            _refuse_coarse_steps(plan, basis, lattice, points[met])
            _refuse_few_plots(plan, basis, lattice, points[met])


def _rank(rows: Array) -> int:
    """In the scenario where it is least."""
    return int(np.linalg.matrix_rank(stacked(rows), rtol=DEPENDENT).min())


def _refuse_few_runs(plan: Plan, basis: Basis, wanted: int) -> None:
    known = 0 if plan.existing is None else _rank(basis.features(plan.existing.points))
    fewest = math.ceil((wanted - known) / basis.responses)
    lacking = wanted - _rank_within_blocks(plan, basis) if plan.blocks and plan.ratio is None else 0
    fewest = max(fewest, plan.runs + math.ceil(lacking / basis.responses) if lacking > 0 else 0)
    reasons = [f"there are {wanted} quantities to estimate"]
    reasons += [f"the existing runs settle {known}"] * bool(known)
    reasons += [f"a run measures {basis.responses} responses"] * (basis.responses > 1)
    reasons += ["each block after the first costs a run"] * (lacking > 0)
    require(
        plan.runs >= fewest,
        f"problem.runs is {plan.runs}. Give at least {fewest}: {', and '.join(reasons)}.",
    )


def _rank_within_blocks(plan: Plan, basis: Basis) -> int:
    """The most that any sheet has: that of new runs which are random blends of real ones."""
    rng, layout = np.random.default_rng(0), plan.layout(np.ones(plan.runs, int))
    probes = basis.features(basis.start(rng).atoms)  # these span the model
    blends = rng.standard_normal((len(layout.given), probes.shape[1])) / math.sqrt(probes.shape[1])
    blends += (1 - blends.sum(axis=1, keepdims=True)) / probes.shape[1]  # it keeps an intercept
    rows = np.einsum("nm,smqp->snqp", blends, probes, optimize=True)
    if plan.existing is not None:
        rows[:, layout.given] = basis.features(plan.existing.points)
    return _rank(layout.weighed(rows))


def _refuse_few_candidates(plan: Plan, lattice: Lattice) -> None:
    spare = lattice.factors.copies.copy()
    if plan.existing is not None:
        rows = lattice.listed(plan.existing.points)
        spare = (spare - np.bincount(rows[rows >= 0], minlength=len(spare))).clip(0)
    require(
        plan.runs <= spare.sum(),
        f"problem.runs is {plan.runs}, but with problem.repeats=false there are only {spare.sum()} "
        "candidates to use. Lower it, or allow repeats.",
    )
    left = np.bincount(lattice.factors.kinds(plan.hard), spare)
    for size in sorted(plan.blocks, reverse=True) if plan.hard else ():
        require(
            left.max() >= size,
            f"Too few candidates share their hard-to-change settings to fill every whole plot of "
            f"{size} without repeats. Make the plots smaller, or allow repeats.",
        )
        left[np.where(left >= size, left, np.inf).argmin()] -= size


def _refuse_coarse_steps(plan: Plan, basis: Basis, lattice: Lattice, points: Array) -> None:
    if not plan.steps:
        return
    thinned = basis.survey.points[:: 1 + len(basis.survey.points) // MOST_SURVEYED]
    spanning = basis.start(np.random.default_rng(0)).atoms
    surveyed, met = lattice.nearest(np.vstack([thinned, spanning]))
    given = points[:0] if plan.existing is None else plan.existing.points
    require(
        _rank(basis.features(np.unique(np.vstack([points, surveyed[met], given]), axis=0)))
        == basis.size,
        "problem.steps leaves too few settings to estimate the model. Give smaller steps, or a "
        "smaller model.",
    )


def _refuse_few_plots(plan: Plan, basis: Basis, lattice: Lattice, points: Array) -> None:
    """Terms in the hard factors alone are the same throughout a plot, so each needs a plot."""
    if not plan.hard or basis.responses > 1:
        return
    hard = list(plan.hard)
    if isinstance(region := basis.region, Candidates):
        kinds = lattice.factors.kinds(hard)
        order = np.argsort(kinds, kind="stable")
        same = np.flatnonzero(np.diff(kinds[order]) == 0)
        points, others = region.points[order[same]], region.points[order[same + 1]]
    elif not {*hard} & {*lattice.walled}:
        others = np.roll(points, 1, axis=0)
        others[:, hard] = points[:, hard]
    else:
        return
    within = _rank(basis.features(points) - basis.features(others)) if len(points) else 0
    require(
        len(plan.blocks) >= basis.size - within,
        f"There are {len(plan.blocks)} whole plots, but {basis.size - within} terms of the model "
        "cannot change within one. List at least that many in problem.blocks.",
    )
