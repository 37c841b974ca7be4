"""A user's arrays as numbers, with errors that name the row."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from fwcli.core.arrays import Array
from fwcli.core.errors import InputError
from fwcli.core.given import floats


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
    """A copy of a user's array as floats, spread to the shape if one is given."""
    try:
        array = floats(values)
        return np.atleast_1d(array) if shape is None else np.broadcast_to(array, shape)
    except (TypeError, ValueError):
        wanted = "numbers" if shape is None else f"numbers that fit the shape {shape}"
        raise InputError(f"{argument} must be {wanted}.") from None
