"""A user's loss or kernel: one number from named ones, as a formula or as a Python function."""

from __future__ import annotations

import functools
import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from fwcli.core.arrays import Array, Points, Values
from fwcli.core.domain import Box, Domain, whole_axes
from fwcli.core.errors import InputError, require
from fwcli.core.measure import Measure
from fwcli.core.problem import Certificate
from fwcli.core.rounding import EPSILON, LONG_ROUNDING
from fwcli.core.settings import Sources
from fwcli.engine.function import UserFunction, agrees, attempt, parabola, three_offsets
from fwcli.engine.search.scrutiny import scrutinise
from fwcli.formulas import Definitions, Expression, Program
from fwcli.formulas.bounds.floor import unproved

# Field metadata for a setting that is a formula, or else file.py:function.
FORMULA_OR_FUNCTION = {"reference": True}
# The step of central differences, as a share of a coordinate's scale: the best for them.
DIFFERENCE = EPSILON ** (1 / 3)
# Cases on which a call with arrays must agree with calls on numbers.
TRIED = 4
# A pole is judged from these shares of a length away. Values have no limit if each step's rise is
# the second share of the last one's: a logarithm's rises are equal, and a cusp's shrink.
APPROACH, UNSLOWED = np.array([1e-4, 1e-6, 1e-8, 0.0]), 0.7
NO_FORMULA = "a Python function cannot be bounded"

_FUNCTION = re.compile(r"[^`]+:[\w.]+")


class Scalar:
    """A function of one array for each of `names`. The arrays are broadcast together."""

    def __init__(
        self, given: Expression | Callable[..., Any], names: Sequence[str], label: str
    ) -> None:
        self.names, self.label = list(names), label
        self.expression = given if isinstance(given, Expression) else None
        self._function = (
            None if isinstance(given, Expression) else UserFunction(given, "a number", label=label)
        )
        self._broadcasts: bool | None = None
        self._programs: dict[tuple[int, ...], Program] = {}

    def _program(self, moving: tuple[int, ...]) -> Program:
        assert self.expression is not None
        if moving not in self._programs:
            slopes = [self.expression.diff(self.names[axis]) for axis in moving]
            self._programs[moving] = Program([self.expression, *slopes], self.names)
        return self._programs[moving]

    def __call__(self, arrays: Sequence[Array]) -> Array:
        if self._function is None:
            return self._program(())(arrays)[..., 0]
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
        flat = np.array([np.broadcast_to(array, shape).ravel() for array in arrays], dtype=float)
        if self._broadcasts is None and flat.shape[1] > 1:
            some = flat[:, np.unique(np.linspace(0, flat.shape[1] - 1, TRIED).astype(int))]
            self._broadcasts = agrees(lambda: self._at_once(some), self._singly(some), 1.0)
        found = attempt(lambda: self._at_once(flat)) if self._broadcasts else None
        return (self._singly(flat) if found is None else found).reshape(shape)

    def _at_once(self, flat: Array) -> Values:
        assert self._function is not None
        return self._function(dict(zip(self.names, flat.copy(), strict=True))).reshape(
            flat[0].shape
        )

    def _singly(self, flat: Array) -> Values:
        function, found = self._function, []
        assert function is not None
        for case in flat.T:
            arguments = dict(zip(self.names, case, strict=True))
            found.append(function.singly(arguments, (1,), functools.partial(self.where, case)))
        return np.concatenate([np.empty(0), *found])

    def where(self, case: Sequence[float] | Values) -> str:
        return "at " + ", ".join(f"{n} = {v:.6g}" for n, v in zip(self.names, case, strict=True))

    def slopes(
        self, arrays: Sequence[Array], moving: Sequence[int], box: Domain, scales: Values
    ) -> tuple[Array, Array]:
        """The values, and on a last axis their slopes in the `moving` arrays, which lie in the box.

        A slope that is not finite, as that of √x at 0, is given as 0.
        """
        if self._function is None:
            table = self._program(tuple(moving))(arrays)
            values, slopes = table[..., 0], table[..., 1:]
        else:
            values, found = self(arrays), []
            for axis, low, high, scale in zip(moving, box.lower, box.upper, scales, strict=True):
                here = arrays[axis]
                length = np.minimum(DIFFERENCE * (scale + 1e-4 * np.abs(here)), (high - low) / 4)
                offsets = three_offsets(length, here - low, high - here)
                moved = ([*arrays[:axis], here + step, *arrays[axis + 1 :]] for step in offsets)
                with np.errstate(all="ignore"):
                    found.append(parabola(*offsets, *(self(each) - values for each in moved))[0])
            slopes = np.stack(found, axis=-1)
        return values, np.where(np.isfinite(slopes), slopes, 0.0)

    def require_finite(self, arrays: Sequence[Array], advice: str) -> Array:
        """The values, or a refusal that says where one is not finite."""
        if not (finite := np.isfinite(values := self(arrays))).all():
            case = [np.broadcast_to(array, values.shape)[~finite][0] for array in arrays]
            raise InputError(f"{self.label} is not finite {self.where(case)}. {advice}")
        return values


class Given:
    """A setting's text, before it is known which names it may use."""

    def __init__(self, text: str, label: str, define: Mapping[str, Any] | None, sources: Sources):
        self.text, self.label, self.definitions = text, label, Definitions(define)
        self.function = sources.function(text) if _FUNCTION.fullmatch(text.strip()) else None

    def wanted(self, offered: Sequence[str]) -> list[str]:
        """The names that it asks for. A function that takes any keywords asks for all offered."""
        if self.function is None:
            return [n for n in self.definitions.names_in(self.text) if n != "pi" or n in offered]
        try:
            arguments = inspect.signature(self.function).parameters.values()
        except (TypeError, ValueError):
            raise InputError(f"{self.label} must be a function with named arguments.") from None
        if any(argument.kind is argument.VAR_KEYWORD for argument in arguments):
            return list(offered)
        named = (argument for argument in arguments if argument.kind is not argument.VAR_POSITIONAL)
        return [a.name for a in named if a.default is a.empty or a.name in offered]

    def scalar(self, places: Mapping[str, Sequence[str]]) -> Scalar:
        """As a function of all these names, which are listed by the setting that they come from."""
        self.definitions.require_distinct(places)
        names = [name for own in places.values() for name in own]
        if (function := self.function) is None:
            return Scalar(self.definitions.parse(self.text, names, self.label), names, self.label)
        wanted = self.wanted(names)
        require(
            wanted and set(wanted) <= set(names),
            f"{self.label} takes ({', '.join(wanted)}). Name its arguments after some of these: "
            f"{', '.join(names)}.",
        )
        return Scalar(lambda **given: function(**{n: given[n] for n in wanted}), names, self.label)


def box_of(ranges: Mapping[str, Sequence[float]] | None, label: str) -> Box:
    """From a setting such as {x: [0, 1]}."""
    require(ranges, f"{label} is not set. Give a range for each coordinate, as in {{x: [0, 1]}}.")
    assert ranges is not None
    for name, ends in ranges.items():
        require(
            len(ends) == 2 and np.isfinite(ends).all() and ends[0] <= ends[1],
            f"{label}.{name} is {list(ends)}. Give [low, high], both finite.",
        )
    return Box.from_bounds(list(ranges.values()), list(ranges))


def finite_points(domain: Domain, most: int) -> Points | None:
    """Every point of a domain of whole numbers, if it has at most so many."""
    counts = domain.upper - domain.lower + 1
    if not (whole_axes(domain) | (counts == 1)).all() or counts.prod() > most:
        return None
    points = domain.lower + np.indices(counts.astype(int)).reshape(domain.dim, -1).T
    return points[(domain.project(points) == points).all(axis=1)]


def is_pole(
    heights: Callable[[Array], Array], place: Values, lengths: Values, box: Domain, size: float
) -> bool:
    """Whether a function is infinite at a peak, or rises to it without slowing along some axis.

    `size` is that of its usual values, whose rounding could look like a rise where it is flat.
    """
    lengths = np.maximum(lengths, LONG_ROUNDING / APPROACH[-2] * np.abs(place))
    beside = place + np.multiply.outer(np.outer(APPROACH, [-1, 1]), np.diag(lengths))
    found = heights(np.clip(beside, box.lower, box.upper)).max(axis=1)
    if found[-1, 0] == np.inf:
        return True
    with np.errstate(invalid="ignore"):
        rises = np.diff(found, axis=0)
    rising = rises[0] > LONG_ROUNDING * np.abs(found[0]) + EPSILON**0.5 * size
    return bool((rising & (rises[1:] > UNSLOWED * rises[:-1]).all(axis=0)).any())


def searched_instead(
    problem: Any, measure: Measure, tolerance: float, rng: np.random.Generator, reason: str
) -> Certificate:
    """The closing word where a proof does not reach: h is probed at every scale."""
    found = scrutinise(problem.influence(measure), measure.atoms, problem.domain, rng, tolerance)
    gap, notes = -float(found.values.min(initial=0)), (unproved(reason),)
    return Certificate(problem.objective(measure), gap, "searched", found.points, notes=notes)
