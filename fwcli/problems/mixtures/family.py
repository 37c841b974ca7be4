"""A likelihood family: all that the mixture solver needs to know about the rows."""

from __future__ import annotations

import dataclasses
import functools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fwcli.core.arrays import Array, Points, Values, blocks, mesh_of, run_starts
from fwcli.core.errors import InputError

# Rows per pass: with a dozen points, the temporaries stay in the processor's cache.
CHUNK_ROWS = 8192


class RowError(InputError):
    """A bad value in an argument of a family. Settings restate it by the file's row and column."""

    def __init__(self, argument: str, valid: Array, reason: str) -> None:
        place = np.unravel_index(np.argmin(valid), valid.shape)
        super().__init__(f"{argument}[{', '.join(map(str, place))}] is not valid: {reason}.")
        self.argument, self.valid, self.reason = argument, valid, reason


def check_rows(argument: str, valid: Array, reason: str) -> None:
    if not valid.all():
        raise RowError(argument, valid, reason)


def as_floats(argument: str, values: ArrayLike, shape: tuple[int, ...] | None = None) -> Array:
    """A user's array as floats, spread to the shape if one is given."""
    try:
        array = np.asarray(values, dtype=float)
        return np.atleast_1d(array) if shape is None else np.broadcast_to(array, shape)
    except (TypeError, ValueError):
        wanted = "numbers" if shape is None else f"numbers that fit the shape {shape}"
        raise InputError(f"{argument} must be {wanted}.") from None


class Family(ABC):
    """Rows with likelihoods L_i(x), as a frozen dataclass of arrays with one entry per row.

    An array of length one is shared by all rows. Likelihoods are always divided by their peaks,
    φ_i = L_i / max L_i, so that no row underflows near its own mode.
    """

    # A bound on the relative rounding error of φ, in units of the machine epsilon.
    rounding: float = 4096.0

    @property
    @abstractmethod
    def modes(self) -> Points:
        """Where each row's likelihood peaks, shape (n, dim)."""

    @property
    @abstractmethod
    def scales(self) -> Points:
        """The width of each peak, shape (n or 1, dim); infinite if the row says nothing."""

    @abstractmethod
    def log_peaks(self) -> Values:
        """log max L_i with all constants, shape (n or 1,)."""

    @abstractmethod
    def log_ratio(self, points: Points, origin: Points | None = None) -> Array:
        """log φ_i at origin + points, shape (m, n). The sum need not be a float."""

    @abstractmethod
    def derivatives(self, points: Points) -> tuple[Array, Array, Array]:
        """φ, ∇log φ and ∇²log φ, broadcastable to (m, n), (dim, m, n) and (dim, dim, m, n)."""

    @abstractmethod
    def log_envelope(self, centres: Points, real: Points, imaginary: Points) -> Array:
        """A bound on log|φ_i(z)| where |Re z − centre| ≤ real and |Im z| ≤ imaginary, (m, n)."""

    def __len__(self) -> int:
        return self._count

    @functools.cached_property
    def _count(self) -> int:
        return max(map(len, self._arrays().values()))

    def _arrays(self) -> dict[str, Array]:
        record: Any = self
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(record)}

    def take(self, rows: slice | Array) -> Self:
        count = len(self)
        return type(self)(
            **{name: a[rows] if len(a) == count else a for name, a in self._arrays().items()}
        )

    @functools.cached_property
    def chunks(self) -> list[tuple[slice, Self]]:
        parts = list(blocks(len(self), 1, CHUNK_ROWS))
        return [(rows, self.take(rows) if len(parts) > 1 else self) for rows in parts]

    @functools.cached_property
    def sharpness(self) -> Points:
        """1 / scales², with a row for every row."""
        return np.ascontiguousarray(np.broadcast_to(self.scales**-2.0, self.modes.shape))

    def extent(self) -> tuple[Values, Values]:
        """A box that holds every maximum of every positive combination of the likelihoods."""
        return self.modes.min(axis=0), self.modes.max(axis=0)

    def ratio(self, points: Points, origin: Points | None = None) -> Array:
        """φ_i, shape (m, n)."""
        logs = self.log_ratio(points, origin)
        return np.exp(logs, out=logs)

    def pullback(self, points: Points, coefficients: Values) -> tuple[Values, Points]:
        """Σ c_i φ_i and its gradient."""
        ratio, score, _ = self.derivatives(points)
        return ratio @ coefficients, ((ratio * score) @ coefficients).T

    def on_mesh(self, axes: Sequence[Values], origin: Values, coefficients: Values) -> Array:
        """Σ c_i φ_i on the product of the axes, shifted by the origin."""
        points = mesh_of(axes)
        sums = [
            self.ratio(points[block], origin[None]) @ coefficients
            for block in blocks(len(points), len(self))
        ]
        return np.concatenate(sums).reshape([len(axis) for axis in axes])

    def mesh_cost(self, per_axis: int) -> int:
        """About how many exponentials per row `on_mesh` takes."""
        return int(per_axis ** self.scales.shape[1])

    def pooled(self, weights: Values) -> tuple[Family, Values]:
        """The same likelihood with equal rows pooled, in the order that the other methods like."""
        count = len(self)
        arrays = [a.reshape(count, -1) for a in self._arrays().values() if len(a) == count]
        keys = np.hstack(arrays)
        order = np.lexsort(keys.T)
        firsts = run_starts(*keys[order].T)
        return self.take(order[firsts]), np.add.reduceat(weights[order], firsts)

    def compressed(self, weights: Values) -> tuple[Family, Values] | None:
        """Far fewer rows, with positive weights, that pose nearly the same problem."""
        return None

    def summarised(self, coefficients: Values) -> tuple[Family, Values, float]:
        """A shorter sum, and a bound on how far it is anywhere from Σ c_i φ_i, for c ≥ 0."""
        return self, coefficients, 0.0

    def density(
        self, atoms: Points, mass: Values, weights: Values
    ) -> tuple[Values, Values, Values]:
        """For the picture of a 1-D fit: bin edges, and the rows' and the model's share per bin."""
        raise NotImplementedError
