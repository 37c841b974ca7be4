"""A user's Python function of named arguments: how it is called, and its derivatives."""

from __future__ import annotations

import itertools
import sys
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Array
from fwcli.core.errors import BudgetSpent, InputError

LABEL = "problem.function"
# Calls on arrays and on numbers may round differently, by about this much.
SAME_ANSWER = 1e-11


@dataclass(frozen=True)
class UserFunction:
    function: Callable[..., Any]
    returns: str  # what it must return, for messages
    # What it may raise outside its domain, beside the errors of `math`.
    outside: tuple[type[Exception], ...] = (ArithmeticError,)
    label: str = LABEL  # the setting that names it

    @np.errstate(all="ignore")
    def __call__(self, arguments: Mapping[str, Any]) -> Array:
        clock.check()
        answer = self.function(**arguments)
        if answer is None or not (found := np.array(answer, dtype=float)).size:
            raise TypeError("it returned nothing")
        return found

    def singly(
        self, arguments: Mapping[str, Any], sizes: Collection[int], where: Callable[[], str]
    ) -> Array:
        """Its answer for one case, which must have one of these sizes, if any are given.

        Outside its domain that is one NaN, as NumPy would give for math.log(-1).
        """
        try:
            found = self(arguments).ravel()
            if sizes and found.size not in sizes:
                raise TypeError(f"it returned {found.size} numbers, and elsewhere {max(sizes)}")
            return found
        except BudgetSpent:
            raise
        except Exception as error:
            domain = str(error).startswith(("math", "expected a"))
            if sizes and (isinstance(error, self.outside) or domain):
                return np.full(1, np.nan)
            raise InputError(
                f"{self.label} failed {where()}: {type(error).__name__}: {error}. It must take "
                f"({', '.join(arguments)}) by name and return {self.returns}."
            ) from error


def attempt(on_arrays: Callable[[], Array]) -> Array | None:
    """None if it fails. The cases are then tried singly, which names the one at fault."""
    try:
        return on_arrays()
    except BudgetSpent:
        raise
    except Exception:
        return None


def agrees(on_arrays: Callable[[], Array], singly: Array, scale: float = 0.0) -> bool:
    """Whether a call on arrays gives the same. Rounding goes by `scale` where answers are less."""
    return (found := attempt(on_arrays)) is not None and bool(
        np.allclose(found, singly, SAME_ANSWER, SAME_ANSWER * scale, equal_nan=True)
    )


def loops(on_copies: Callable[[int], Array]) -> bool:
    """Whether a function that takes arrays goes through them in Python, perhaps to solve ODEs.

    It then makes more Python calls for two copies of its input than for one. They are counted and
    not timed, so that a seed gives one result on any machine.
    """

    def calls(copies: int) -> int:
        frames: list[None] = []
        before = sys.gettrace()
        sys.settrace(lambda *_: frames.append(None))
        try:
            attempt(lambda: on_copies(copies))
        finally:
            sys.settrace(before)
        return len(frames)

    # The least of two counts leaves out one-off work, such as compiling or collecting garbage.
    return min(calls(2), calls(2)) > min(calls(1), calls(1))


def three_offsets(length: Array, room_below: Array, room_above: Array) -> tuple[Array, Array]:
    """Where to evaluate beside 0: on both sides if there is room, else twice on the roomier."""
    central = (room_below >= length) & (room_above >= length)
    side = np.where(central | (room_above >= room_below), 1.0, -1.0)
    return side * length, np.where(central, -length, 2 * side * length)


def parabola(first: Array, second: Array, rise: Array, other_rise: Array) -> tuple[Array, Array]:
    """Slope and curvature at 0 of the parabola through (0, 0) and two (offset, rise) pairs."""
    with np.errstate(invalid="ignore", over="ignore"):
        curvature = 2 * (rise / first - other_rise / second) / (first - second)
        return rise / first - curvature * first / 2, curvature


@np.errstate(all="ignore")
def differences(
    rises: Callable[[Array], Array], steps: Array, room_below: Array, room_above: Array
) -> tuple[Array, Array]:
    """The gradient, shape (dim, …), and the Hessian, shape (dim, dim, …), within the room given.

    Steps have shape (dim, …). `rises` takes shifts of shape (count, dim, …), and returns what each
    adds to the function, in a shape (count, …) that the steps broadcast to.
    """
    dim, (first, second) = len(steps), three_offsets(steps, room_below, room_above)
    pairs = list(itertools.combinations(range(dim), 2))
    units = np.eye(dim).reshape(dim, dim, *[1] * (steps.ndim - 1))
    corners = [first * (units[i] + units[j]) for i, j in pairs]
    found = rises(np.array([*(first * units), *(second * units), *corners]))
    slopes, diagonal = parabola(first, second, found[:dim], found[dim : 2 * dim])
    hessian = np.empty((dim, *slopes.shape))
    hessian[range(dim), range(dim)] = diagonal
    for (i, j), corner in zip(pairs, found[2 * dim :], strict=True):
        hessian[i, j] = hessian[j, i] = (corner - found[i] - found[j]) / (first[i] * first[j])
    return slopes, hessian
