"""A mixture to second order, from one pass in which each block meets the atoms in its reach."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Array, Points, Values, blocks
from fwcli.core.expansion import Gram, Taylor
from fwcli.core.measure import Measure
from fwcli.engine.rows.family import Block, Family, packed_sums
from fwcli.engine.rows.ratio import LARGE_COEFFICIENT, taylor_of
from fwcli.engine.rows.threads import each

# Below this scaled likelihood a row counts as impossible; above it, 1/f² is still a float.
LEAST_DENSITY = 1e-150
# Up to so many variables, the Gram matrix is formed: Cholesky's method is quicker. With one σ on
# a line, atoms overlap so evenly that conjugate gradients are slow.
FEW_VARIABLES, FEW_ON_A_LINE = 300, 700
# Beyond, its columns are kept for conjugate gradients, if they have at most so many entries.
MOST_KEPT = 60_000_000
# If not, it is formed after all, up to this order.
MOST_VARIABLES = 4000
# Variables in a block of the preconditioner: inverting it costs about as much as forming it.
GROUP_VARIABLES = 24
# However many atoms there are, a row seldom meets more than so many.
MOST_IN_REACH = 30
# Entries of a run of rows whose derivatives are taken at once, to stay in the cache.
RUN_ENTRIES = 1 << 16


def density(family: Family, weights: Values, measure: Measure) -> Values:
    """f_i = ∫φ_i dμ."""
    atoms, mass = measure.atoms, measure.weights

    def work(block: Block) -> None:
        near = block.meets(atoms, atoms)
        found = block.family.mixed(atoms[near], mass[near])
        whole = block.reach is None or _served(weights[block.rows], found)
        densities[block.rows] = found if whole else block.family.mixed(atoms, mass)

    if len(family.blocks) == 1:
        return family.mixed(atoms, mass)
    densities = np.empty(len(weights))
    # On a line, translates make a polynomial, in steps too short for threads.
    cost = 0 if _is_line(family) else min(len(measure), MOST_IN_REACH)
    each(work, family.blocks, len(weights) * cost)
    return densities


def _is_line(family: Family) -> bool:
    return family.translates and family.modes.shape[1] == 1


def _served(weights: Values, densities: Values) -> bool:
    """Whether what the atoms out of reach would add is lost in rounding."""
    return bool((weights <= LARGE_COEFFICIENT * densities).all())


class _Piece(NamedTuple):
    atoms: Array  # the numbers of those in reach
    sums: Array
    gram: Array  # or its columns, shape (atoms·(1 + dim), rows)


def expanded(
    family: Family, weights: Values, measure: Measure
) -> tuple[Values, Taylor, Array | Gram] | None:
    """f, h at the atoms, and Σ p_i (φ_i, ∇φ_i)(φ_i, ∇φ_i)ᵀ / f_i².

    None where some row is impossible, or the atoms are too many.
    """
    (count, dim), numbers = measure.atoms.shape, np.arange(len(measure))
    jobs = [(block, numbers[block.meets(measure.atoms, measure.atoms)]) for block in family.blocks]
    entries = (1 + dim) * sum(len(block.family) * len(near) for block, near in jobs)
    size = count * (1 + dim)
    keep = size > (FEW_ON_A_LINE if _is_line(family) else FEW_VARIABLES) and entries <= MOST_KEPT
    if size > MOST_VARIABLES and not keep:
        return None
    densities = np.empty(len(weights))

    def work(job: tuple[Block, Array]) -> _Piece | None:
        clock.check()
        block, near = job
        own = weights[block.rows]
        found = _piece(block.family, own, measure, near, keep) if len(near) else None
        if len(near) < count and (found is None or not _served(own, found[0])):
            found = _piece(block.family, own, measure, numbers, keep)
        if found is None:
            return None
        densities[block.rows] = found[0]
        return found[1]

    pieces = [piece for piece in each(work, jobs, entries) if piece is not None]
    if len(pieces) < len(jobs):
        return None
    if len(pieces) == 1 and len(pieces[0].atoms) == count and not keep:
        return densities, taylor_of(pieces[0].sums), pieces[0].gram
    sums = np.zeros((count, pieces[0].sums.shape[1]))
    for piece in pieces:
        sums[piece.atoms] += piece.sums
    if keep:
        return densities, taylor_of(sums), _Columns(pieces, dim)
    gram = np.zeros((size, size))
    for piece in pieces:
        variables = _variables(piece.atoms, 1 + dim)
        gram[np.ix_(variables, variables) if len(variables) < size else ...] += piece.gram
    return densities, taylor_of(sums), gram


def _variables(atoms: Array, size: int) -> Array:
    return (atoms[:, None] * size + np.arange(size)).ravel()


def _piece(
    family: Family, weights: Values, measure: Measure, near: Array, keep: bool
) -> tuple[Values, _Piece] | None:
    atoms: Points = measure.atoms[near]
    (count, dim), mass = atoms.shape, measure.weights[near]
    size, densities = count * (1 + dim), np.empty(len(weights))
    sums = np.zeros((count, 1 + dim * (dim + 2)))
    gram = np.empty((size, len(weights))) if keep else np.zeros((size, size))

    def coefficients(run: slice, ratio: Array) -> Values:
        return np.asarray(weights[run] / np.maximum(mass @ ratio, LEAST_DENSITY))

    for run in blocks(len(weights), count * dim, max(RUN_ENTRIES, 256 * count * dim)):
        rows = family if run.stop - run.start == len(weights) else family.take(run)
        ratio, score, hessian = rows.weighty_derivatives(
            atoms, functools.partial(coefficients, run)
        )
        densities[run] = mass @ ratio
        if not densities[run].min() > LEAST_DENSITY:
            return None
        roots = np.sqrt(weights[run])
        columns = np.empty((count, 1 + dim, len(roots)))
        scaled = np.multiply(ratio, roots / densities[run], out=columns[:, 0])
        first = np.multiply(scaled, score, out=columns[:, 1:].swapaxes(0, 1))
        sums += packed_sums(rows, scaled, first, score, hessian, roots)
        flat = columns.reshape(size, -1)
        if keep:
            gram[:, run] = flat
        else:
            gram += flat @ flat.T
    return densities, _Piece(near, sums, gram)


class _Columns:
    """The Gram matrix as products with each block's columns."""

    def __init__(self, pieces: list[_Piece], dim: int) -> None:
        self.pieces, self.size = pieces, 1 + dim
        self.group_size = max(2, GROUP_VARIABLES // self.size)
        self.entries = sum(piece.gram.size for piece in pieces)

    def times(self, step: Array) -> Array:
        def work(piece: _Piece) -> Array:
            return piece.gram @ (step[piece.atoms].ravel() @ piece.gram)

        product = np.zeros(step.shape)
        for piece, part in zip(self.pieces, each(work, self.pieces, self.entries / 8), strict=True):
            product[piece.atoms] += part.reshape(-1, self.size)
        return product

    def blocks(self, groups: Array) -> Array:
        order = groups.shape[1] * self.size
        found = np.zeros((len(groups), order, order))

        def work(piece: _Piece) -> tuple[Array, Array]:
            place = np.full(groups.max() + 2, -1)
            place[piece.atoms] = np.arange(len(piece.atoms))
            touched = np.flatnonzero((place[groups] >= 0).any(axis=1))
            places = place[groups[touched]].ravel()
            columns = piece.gram.reshape(len(piece.atoms), -1)[places]
            columns[places < 0] = 0
            columns = columns.reshape(len(touched), order, -1)
            return touched, columns @ columns.mT

        for touched, parts in each(work, self.pieces, self.entries):
            found[touched] += parts
        return found
