"""Formulas with their derivatives in the parameters, where some inputs have derivatives too.

A quantity and its derivatives are its parts. Each part is an array with a name of its own, so the
results of one set of formulas are the inputs of the next, and a part that is zero costs nothing.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from fwcli.core.arrays import Array
from fwcli.formulas.language.expression import ONE, ZERO, Expression, add, call, derivatives, symbol
from fwcli.formulas.language.program import Program

# No user's name has a backquote, since formulas quote with it. The solver's own names begin so.
BY = "`/"

Key = tuple[str, ...]  # the parameters that a part is a derivative in
Parts = dict[str, Any]  # arrays or numbers, by name


def part(name: str, key: Iterable[str]) -> str:
    """The name of a quantity's derivative. The quantity may be a derivative itself."""
    base, *earlier = name.split(BY)
    return BY.join([base, *sorted([*earlier, *key])])


def keys(names: Iterable[str], order: int) -> list[Key]:
    """The value, then the slopes, then the curvatures on and above the diagonal."""
    names = sorted(names)
    pick = itertools.combinations_with_replacement
    return [key for count in range(order + 1) for key in pick(names, count)]


class Jets:
    """`carried` names the inputs' parts that are not zero, and `columns` those to be hoisted."""

    def __init__(
        self,
        formulas: Mapping[str, Expression],
        names: Sequence[str],
        order: int,
        carried: Collection[str] = (),
        columns: Sequence[str] = (),
        only: Collection[str] | None = None,
    ) -> None:
        found = _with_derivatives(formulas, names, order, carried)
        found = {label: f for label, f in found.items() if only is None or label in only}
        self.parts = list(found)
        # A program multiplies the earlier inputs first, and the parameters are the smallest.
        used = names_of(found.values()).difference(columns)
        self.inputs = sorted(used, key=lambda name: (name not in names, name))
        self.program = Program(list(found.values()), self.inputs, columns)
        self._constants = [] if columns else self.program.hoist([])

    def __call__(self, values: Mapping[str, Any], hoisted: list[Any] | None = None) -> Parts:
        """The parts that are not zero. They may share memory with the inputs."""
        inputs = [values[name] for name in self.inputs]
        found = self.program.run(inputs, hoisted or self._constants)
        return dict(zip(self.parts, found, strict=True))


def names_of(formulas: Iterable[Expression]) -> frozenset[str]:
    return frozenset[str]().union(*(formula.names for formula in formulas))


def _with_derivatives(
    formulas: Mapping[str, Expression], names: Sequence[str], order: int, carried: Collection[str]
) -> dict[str, Expression]:
    """By the chain rule, up to the second order. Each partial derivative is computed once."""
    found, used = dict(formulas), sorted(names_of(formulas.values()))

    def inner(name: str, key: Key) -> Expression:
        if part(name, key) in carried:
            return symbol(part(name, key))
        return ONE if key == (name,) else ZERO

    def chained(partials: Iterable[Expression], key: Key) -> Expression:
        return add(*(_whole(p) * inner(u, key) for u, p in zip(moving, partials, strict=True)))

    moving = [u for u in used if order and any(inner(u, (n,)) is not ZERO for n in names)]
    firsts = [derivatives(formulas.values(), u) for u in moving]
    for at, label in enumerate(formulas):
        slopes = [own[at] for own in firsts]
        seconds = [derivatives(slopes[: k + 1], u) for k, u in enumerate(moving) if order > 1]
        table = [
            [seconds[max(k, j)][min(k, j)] for j in range(len(seconds))]
            for k in range(len(seconds))
        ]
        moved = {name: [chained(row, (name,)) for row in table] for name in names}
        for key in keys(names, order)[1:]:
            total = chained(slopes, key)
            total = total + chained(moved[key[0]], key[1:]) if len(key) > 1 else total
            if total is not ZERO:
                found[part(label, key)] = total
    return found


def _whole(formula: Expression) -> Expression:
    """As a sum of one term, which a product does not take apart."""
    return call("sum", formula) if formula.operation == "product" else formula


def stacked(parts: Mapping[str, Any], labels: Sequence[str], *shape: int) -> Array:
    """These parts as the rows of one new array."""
    table = np.empty((len(labels), *shape))
    for row, label in enumerate(labels):
        table[row] = parts.get(label, 0.0)
    return table


def picked(values: Mapping[str, Any], index: Array) -> Parts:
    """The arrays at some places of their last axis. What all places share stays as it is."""
    return {
        name: array.take(index, axis=-1) if np.shape(array)[-1:] > (1,) else array
        for name, array in values.items()
    }
