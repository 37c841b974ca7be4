"""J to second order at a measure: all that Newton's method asks of a problem.

For J = ℓ(∫φ dμ), take as each atom's variables its weight w and u = w·(its shift). Then ∫φ dμ
changes by Σ dw·φ + u·∇φ + uᵀ∇²φ·u / 2w, so the Hessian is ℓ's own between the columns (φ, ∇φ) of
the atoms, plus ∇²h / w for each atom. Variables go atom by atom, the weight first.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from fwcli.core.arrays import Array, Points, Values


class Taylor(NamedTuple):
    """h to second order at some points."""

    values: Values
    slopes: Points
    hessians: Array  # (m, dim, dim)
    # The distance over which φ changes there, (m, dim) or (dim,). Along a 0, nothing moves.
    width: Points


class Gram(Protocol):
    """ℓ's Hessian between the atoms' columns, where it is too large to form.

    The weights are then left free and rescaled after a step, so ℓ(t·z) + t must be least at t = 1,
    as it is for a mean of negative logarithms.
    """

    group_size: int  # how many near atoms a block of the preconditioner should hold

    def times(self, step: Array) -> Array:
        """The product with a step of shape (k, 1 + dim)."""
        ...

    def blocks(self, groups: Array) -> Array:
        """The diagonal block of each row of atom numbers. A −1 fills up a row, and gets zeros."""
        ...


class Walls(Protocol):
    """Slanted walls, along which atoms slide."""

    def faces(self, points: Points, slopes: Points, width: Points) -> Array:
        """Orthonormal columns, in widths, that span the moves left to each point as h falls.

        Columns of zeros fill up the shape (m, dim, dim).
        """
        ...

    def travel(self, points: Points, aims: Points) -> Points:
        """Where each point is stopped on its way. The nearest point inside may lie uphill."""
        ...


@dataclass(frozen=True)
class Expansion:
    height: float  # J
    taylor: Taylor  # at the atoms, those of no weight too
    # columns·∇²ℓ·columnsᵀ, of order k·(1 + dim); it may be overwritten. Where bounds hold most
    # atoms, a function is cheaper: given each free variable's atom, and its step of shape
    # (1 + dim,), it forms the matrix between those variables alone.
    gram: Array | Gram | Callable[[Array, Array], Array]
    unit: float = 1.0  # about how much h changes over a width
    walls: Walls | None = None  # if the domain is no box; the gram must then be a function
