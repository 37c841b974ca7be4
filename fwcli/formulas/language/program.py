"""Expressions as a list of steps, which any arithmetic can carry out.

Each distinct step is done once. Sums and products are regrouped so that all that depends only on
the columns, which stay fixed while the names vary, can be done beforehand.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Array
from fwcli.formulas.language.doubles import Arithmetic, doubles
from fwcli.formulas.language.expression import COMPARISONS, HALF, Expression, coefficient, ordered

T = TypeVar("T")

# What a step depends on, as bits: the columns, the first name, and then each further one.
_COLUMNS, _NAMES = 1, 2
# Below this many numbers, a new array costs less than seeing whether an old one will do.
REUSED_SIZE = 4096


class Program:
    def __init__(
        self, expressions: Sequence[Expression], names: Sequence[str], columns: Sequence[str] = ()
    ) -> None:
        self.size, self._inputs = len(expressions), len(names)
        self._source = expressions, names, columns
        self._kinds = [_NAMES << at for at in range(len(names))] + [_COLUMNS] * len(columns)
        self._steps: dict[tuple[str, Any, tuple[int, ...]], int] = {}
        self._plans: dict[Arithmetic, tuple[list[Any], list[Any]]] = {}
        given = {name: slot for slot, name in enumerate([*names, *columns])}
        slots: dict[Expression, int] = {}
        for node in ordered(expressions):
            clock.check()
            slots[node] = (
                given[node.detail] if node.operation == "symbol" else self._of(node, slots)
            )
        self._outputs = [slots[expression] for expression in expressions]

    def __reduce__(self) -> tuple[Any, ...]:
        return Program, self._source

    def __call__(self, inputs: Iterable[Any], arithmetic: Arithmetic = doubles) -> Array:
        """For an array per name and column, broadcast together: the expressions on a last axis."""
        arrays = [np.asarray(values, dtype=float) for values in inputs]
        shape = np.broadcast_shapes(*(values.shape for values in arrays)) or (1,)
        table = np.empty((*shape, self.size))
        hoisted = self.hoist(arrays[self._inputs :], arithmetic)
        for column, values in enumerate(self.run(arrays[: self._inputs], hoisted, arithmetic)):
            table[..., column] = values
        return table

    def hoist(self, columns: Iterable[Any], arithmetic: Arithmetic = doubles) -> list[Any]:
        """All that can be done with the columns alone, for any number of calls of `run`."""
        slots = [None] * self._inputs + list(columns) + [None] * len(self._steps)
        fixed, varying = self._plan(arithmetic)
        read = {argument for step in varying for argument in step[1]}.union(self._outputs)
        return [value if at in read else None for at, value in enumerate(_carry_out(fixed, slots))]

    def run(
        self, inputs: Iterable[Any], hoisted: list[Any], arithmetic: Arithmetic = doubles
    ) -> list[Any]:
        """The expressions, each only as large as what it depends on. They may be shared arrays."""
        slots = _carry_out(self._plan(arithmetic)[1], [*inputs, *hoisted[self._inputs :]])
        return [slots[output] for output in self._outputs]

    def _plan(self, arithmetic: Arithmetic) -> tuple[list[Any], list[Any]]:
        """The fixed and the varying steps, each with the slots that no later step reads."""
        if arithmetic not in self._plans:
            plans: tuple[list[Any], list[Any]] = [], []
            needed = set(self._outputs)
            first = len(self._kinds) - len(self._steps)
            for (operation, detail, arguments), slot in reversed(self._steps.items()):
                if slot in needed:
                    varies = self._kinds[slot] >= _NAMES
                    spent = [a for a in {*arguments} - needed if a >= first]
                    spent = [a for a in spent if self._kinds[a] >= _NAMES]
                    needed.update(arguments)
                    plans[varies].append((arithmetic(operation, detail), arguments, slot, spent))
            self._plans[arithmetic] = plans[0][::-1], plans[1][::-1]
        return self._plans[arithmetic]

    def _step(self, operation: str, *arguments: int, detail: Any = 0) -> int:
        if (slot := self._steps.get(key := (operation, detail, arguments))) is None:
            slot = self._steps[key] = len(self._kinds)
            self._kinds.append(functools.reduce(int.__or__, (self._kinds[a] for a in arguments), 0))
        return slot

    def _of(self, node: Expression, slots: dict[Expression, int]) -> int:
        if node.operation == "sum":
            return self._sum([self._signed(term, slots) for term in node.arguments])
        if node.operation == "product":
            return self._product([(factor.operation, slots[factor]) for factor in node.arguments])
        if node.operation == "power" and node.arguments[1] is HALF and not node.detail:
            return self._step("sqrt", slots[node.arguments[0]])
        return self._step(node.operation, *(slots[a] for a in node.arguments), detail=node.detail)

    def _signed(self, term: Expression, slots: dict[Expression, int]) -> tuple[bool, int]:
        """Whether to subtract, and what."""
        times, rest = coefficient(term)
        if times != -1 or term.operation == "number":
            return False, slots[term]
        return True, slots[rest] if rest in slots else self._of(rest, slots)

    def _sum(self, terms: list[tuple[bool, int]]) -> int:
        def joined(left: tuple[bool, int], right: tuple[bool, int]) -> tuple[bool, int]:
            if left[0] == right[0]:
                return left[0], self._step("add", left[1], right[1])
            plus, minus = sorted([left, right])
            return False, self._step("subtract", plus[1], minus[1])

        parts = self._by_names(terms, lambda term: term[1])
        negative, slot = functools.reduce(joined, (functools.reduce(joined, p) for p in parts))
        return self._step("negative", slot) if negative else slot

    def _product(self, factors: list[tuple[str, int]]) -> int:
        """A false comparison switches off the other factors, even where they are undefined.

        So does a 0 that comes from the columns, for a log and for all that varies.
        """
        factors = sorted(factors, key=lambda factor: self._kinds[factor[1]])
        switches = [slot for operation, slot in factors if operation in COMPARISONS]
        plain = [factor for factor in factors if factor[0] not in COMPARISONS]
        fixed = [factor for factor in plain if self._kinds[factor[1]] < _NAMES]
        if not any(self._kinds[slot] for _, slot in fixed):
            fixed = []
        gated = [
            self._chain("multiply", [slot for operation, slot in fixed if operation != "log"]),
            self._chain("multiply", [slot for operation, slot in fixed if operation == "log"]),
        ]
        parts = self._by_names([slot for _, slot in plain[len(fixed) :]], int)
        varying = self._chain("multiply", [self._chain("multiply", part)[0] for part in parts])
        rest = self._chain("gate", self._chain("gate", gated[0] + gated[1]) + varying)
        return self._chain("gate", self._chain("gate", switches) + rest)[0]

    def _by_names(self, parts: list[T], slot: Callable[[T], int]) -> list[list[T]]:
        """Parts in lists that depend on the same names, with the smallest arrays first."""
        groups: dict[int, list[T]] = {}
        for part in sorted(parts, key=lambda part: self._kinds[slot(part)]):
            groups.setdefault(self._kinds[slot(part)] // _NAMES, []).append(part)
        found = list(groups.values())
        if len(found) > 1 and not any(self._kinds[slot(part)] for part in found[0]):
            return [found[0] + found[1], *found[2:]]  # constants join the smallest
        return found

    def _chain(self, operation: str, slots: list[int]) -> list[int]:
        """The slots combined into one, or none if there are none."""
        return [functools.reduce(functools.partial(self._step, operation), slots)] if slots else []


def _carry_out(plan: list[Any], slots: list[Any]) -> list[Any]:
    with np.errstate(all="ignore"):
        for function, arguments, slot, spent in plan:
            values = [slots[argument] for argument in arguments]
            if spent and type(function) is np.ufunc and _holds(slots[spent[0]], values):
                slots[slot] = function(*values, out=slots[spent[0]])
            else:
                slots[slot] = function(*values)
            for argument in spent:
                slots[argument] = None
    return slots


def _holds(array: Array, values: list[Array]) -> bool:
    return array.size >= REUSED_SIZE and array.shape == np.broadcast(*values).shape
