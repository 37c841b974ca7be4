"""Probability measures with finitely many atoms."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fwcli.core.arrays import Array, Points, Values, run_starts
from fwcli.core.given import floats
from fwcli.core.refusal import InputError, require


class Measure:
    """Σ_j weights[j] δ(atoms[j]), with atoms of shape (k, dim). Never changed in place.

    The weights are rescaled to sum to one; without any, they are equal. A problem may leave in
    `_context` what else it fitted, so that the measure means the same when it meets other rows.
    """

    __slots__ = ("_context", "_integrals", "_origin", "atoms", "weights")

    def __init__(self, atoms: ArrayLike, weights: ArrayLike | None = None) -> None:
        try:
            points = np.atleast_1d(floats(atoms))
            mass = np.ones(len(points)) if weights is None else np.atleast_1d(floats(weights))
        except (TypeError, ValueError) as error:
            raise InputError(f"A measure's atoms and weights must be numbers: {error}") from None
        points = points[:, None] if points.ndim == 1 else points
        require(
            points.ndim == 2 and mass.shape == points.shape[:1],
            f"A measure needs one weight per atom, not shapes {points.shape} and {mass.shape}.",
        )
        require(np.isfinite(points).all(), "A measure's atoms must be finite.")
        require(
            (mass >= 0).all() and 0 < mass.sum() < np.inf,
            "A measure's weights must be finite and non-negative, and not all zero.",
        )
        self._fill(points, mass / mass.sum())

    def _fill(self, atoms: Points, weights: Values) -> None:
        self.atoms = atoms
        self.weights = weights
        self._context: Any = None
        self._integrals: dict[int, tuple[object, Array]] = {}
        self._origin: tuple[dict[int, tuple[object, Array]], Measure, float] | None = None

    @classmethod
    def unchecked(cls, atoms: Points, weights: Values) -> Measure:
        """Wrap valid arrays bit for bit, with no copy: for inner loops and saved runs."""
        measure = cls.__new__(cls)
        measure._fill(atoms, weights)
        return measure

    @classmethod
    def dirac(cls, point: Array) -> Measure:
        return cls.unchecked(np.asarray(point, dtype=float).reshape(1, -1), np.ones(1))

    def __len__(self) -> int:
        return len(self.weights)

    def __repr__(self) -> str:
        return f"Measure(atoms={self.atoms!r}, weights={self.weights!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        return Measure.unchecked, (self.atoms, self.weights), (None, {"_context": self._context})

    @property
    def dim(self) -> int:
        return self.atoms.shape[1]

    def expect(self, function: Callable[[Points], Array]) -> Any:
        """∫ function dμ, for a function of a batch of points."""
        return self.weights @ function(self.atoms)

    def mix(self, other: Measure, step: float) -> Measure:
        """(1 − step)·self + step·other, with the other's atoms last."""
        mixed = Measure.unchecked(
            np.concatenate([self.atoms, other.atoms]),
            np.concatenate([(1 - step) * self.weights, step * other.weights]),
        )
        mixed._origin = (self._integrals, other, step)
        return mixed

    def integral(self, owner: object, integrate: Callable[[Measure], Array]) -> Array:
        """The owner's one linear functional of this measure, computed once.

        A mixture inherits it from its first parent, so a step costs the same at any size.
        """
        key = id(owner)
        if key not in self._integrals:
            if self._origin is not None and key in self._origin[0]:
                inherited, other, step = self._origin
                value = (1 - step) * inherited[key][1] + step * other.integral(owner, integrate)
            else:
                value = integrate(self)
            self._integrals[key] = (owner, value)  # holding the owner keeps its id unique
        return self._integrals[key][1]

    def known_integral(self, owner: object) -> Array | None:
        """What `integral` has stored for this owner, if anything."""
        entry = self._integrals.get(id(owner))
        return None if entry is None else entry[1]

    def pruned(self) -> Measure:
        """Without the atoms of zero weight."""
        keep = self.weights > 0
        return self if keep.all() else Measure.unchecked(self.atoms[keep], self.weights[keep])

    def tidied(self) -> Measure:
        """Sorted, without zero weights, and with coincident atoms pooled."""
        kept = self.pruned()
        order = np.lexsort(kept.atoms.T[::-1])
        atoms = kept.atoms[order]
        firsts = run_starts(*atoms.T)
        tidy = Measure.unchecked(atoms[firsts], np.add.reduceat(kept.weights[order], firsts))
        tidy._integrals, tidy._context = dict(self._integrals), self._context
        return tidy
