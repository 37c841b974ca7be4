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
from fwcli.formulas.language.expression import ZERO, Expression, add, derivatives, symbol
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
    ) -> None:
        found, newest = dict(formulas), dict(formulas)
        for _ in range(order):
            newest = _differentiated(newest, names, carried)
            found |= newest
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


def _differentiated(
    formulas: Mapping[str, Expression], names: Sequence[str], carried: Collection[str]
) -> dict[str, Expression]:
    """Each formula's total derivative in each parameter, by the chain rule."""
    used = sorted(names_of(formulas.values()))
    moving = [u for u in used if u in names or any(part(u, [n]) in carried for n in names)]
    partials = {name: derivatives(formulas.values(), name) for name in moving}
    found: dict[str, Expression] = {}
    for (at, label), name in itertools.product(enumerate(formulas), names):
        if part(label, [name]) not in found:
            inner = [(u, part(u, [name])) for u in moving if part(u, [name]) in carried]
            own = [partials[name][at]] if name in partials else []
            found[part(label, [name])] = add(*own, *(partials[u][at] * symbol(s) for u, s in inner))
    return {label: formula for label, formula in found.items() if formula is not ZERO}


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
