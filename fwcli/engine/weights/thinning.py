"""Fewer points with the same second moments of their features."""

from __future__ import annotations

import numpy as np
import scipy

from fwcli.core import clock
from fwcli.core.arrays import Array, Values

# A point is spanned by others if less than this share of its squared length lies outside them.
SPANNED = 1e-11
# The spanning points are chosen among half of all, but at least so many.
LEAST_CHOICE = 500
# A smaller share is rounding error, which a tie in the weights would make a pivot.
LEAST_PIVOT = 1e-10
# Pivots are applied to so many columns one by one, and then to the rest in one product.
BLOCK = 48


def thinned(rows: Array, weights: Values, rng: np.random.Generator) -> Values:
    """Weights with the same sum and Σ w·f·fᵀ, on as few rows f as span all (Carathéodory)."""

    def products(left: Array, right: Array) -> Array:
        return np.square(rows[left] @ rows[right].T) + 1

    choice = rng.permutation(len(rows))[: max(len(rows) // 2, LEAST_CHOICE)]
    gram = products(choice, choice)
    cut = SPANNED * gram.diagonal().max()
    factor, pivots, rank, _ = scipy.linalg.lapack.dpstrf(gram.T, cut, lower=True, overwrite_a=True)
    held, lower = choice[pivots[:rank] - 1], factor[:rank, :rank]
    others = np.setdiff1d(np.arange(len(rows)), held)
    half = scipy.linalg.solve_triangular(lower, products(others, held).T, lower=True)
    lengths = np.square(np.square(rows[others]).sum(axis=1)) + 1
    spanned = lengths - np.square(half).sum(axis=0) <= cut
    # Each row of the tableau is another point as a combination of those held.
    tableau = scipy.linalg.solve_triangular(lower, half[:, spanned], trans=1, lower=True).T
    others, weights = others[spanned], weights.copy()
    while len(others) and not clock.expired():
        block, tableau = tableau[:BLOCK].copy(), tableau[BLOCK:]
        places = _emptied(block, others[:BLOCK], held, weights)
        tableau -= tableau[:, places] @ block
        others = others[BLOCK:]
    return weights


def _emptied(block: Array, points: Array, held: Array, weights: Values) -> Array:
    """Pass each point's weight to those held, or swap it for the first of them to run dry.

    All in place. The block becomes the pivots' combined effect, and their places are returned.
    """
    places = np.zeros(len(points), int)
    for index, point in enumerate(points):
        shares, mass = block[index].copy(), weights[held]
        shares[np.abs(shares) < LEAST_PIVOT] = 0
        drain = shares / np.maximum(mass, 1e-100)
        place = places[index] = drain.argmin()
        swapped = -drain[place] * weights[point] > 1
        passed = -1 / drain[place] if swapped else weights[point]
        weights[held] = np.maximum(mass + passed * shares, 0)
        weights[point] -= passed
        block[index] = 0
        if swapped:
            weights[held[place]], held[place] = 0, point
            pivot = shares / shares[place]
            pivot[place] -= 1 / shares[place]
            block -= block[:, place, None] * pivot
            block[index] = pivot
    return places
