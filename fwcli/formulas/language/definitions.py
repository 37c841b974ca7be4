"""Named intermediate formulas, which is what a problem's `define` holds.

definitions = Definitions({"risk": "logistic(a + b*x)"})
definitions.parse("log(risk)", ["a", "b", "x"])
"""

from __future__ import annotations

import graphlib
from collections.abc import Collection, Mapping, Sequence

from fwcli.core.errors import InputError, require
from fwcli.formulas.language.expression import Expression
from fwcli.formulas.language.formula import expression_of
from fwcli.formulas.language.parser import MAX_LENGTH, names_in, refusal, renamed, syntax_tree

LABEL = "problem.define"
# Far more than any model has, and few enough that a chain of them is differentiated in a moment.
MOST_DEFINITIONS = 200


class Definitions:
    """Each may use any of the others, in any order, but not in a circle."""

    def __init__(self, given: Mapping[str, str | float] | None = None) -> None:
        given = {} if given is None else given
        example = "as in {risk: logistic(a + b*x)}"
        require(isinstance(given, Mapping), f"{LABEL} must map names to formulas, {example}.")
        require(len(given) <= MOST_DEFINITIONS, f"{LABEL} has over {MOST_DEFINITIONS} entries.")
        for name, text in given.items():
            require(
                isinstance(text, str | int | float) and not isinstance(text, bool),
                f"{LABEL}.{name} is {text!r}. Give a formula or a number, {example}.",
            )
        self.texts = {str(name): str(text) for name, text in given.items()}
        self._uses = {name: names_in(text) for name, text in self.texts.items()}
        try:
            order = list(graphlib.TopologicalSorter(self._uses).static_order())
        except graphlib.CycleError as error:
            circle = " uses ".join(f"'{name}'" for name in reversed(error.args[1]))
            raise InputError(f"{LABEL} is circular: {circle}. Rename or rewrite one.") from None
        self._order = [name for name in order if name in self.texts]

    def _reached(self, text: str) -> list[str]:
        """The names in a formula, and in the definitions that it leads to."""
        found = dict.fromkeys(names_in(text))
        for name in reversed(self._order):
            if name in found:
                found |= dict.fromkeys(self._uses[name])
        return list(found)

    def _needed(self, text: str) -> list[str]:
        reached = set(self._reached(text))
        return [name for name in self._order if name in reached]

    def names_in(self, text: str) -> list[str]:
        """The undefined names that a formula uses, itself or through definitions."""
        return [name for name in self._reached(text) if name not in self.texts]

    def parse(self, text: str, names: Sequence[str], label: str = "The formula") -> Expression:
        """As `parse`, with each defined name replaced. Shared parts are computed once."""
        known: dict[str, Expression] = {}

        def read(text: str, label: str) -> Expression:
            tree = syntax_tree(text, [*names, *self.texts], label)
            return expression_of(tree, text, label, known)

        for name in self._needed(text):
            known[name] = read(self.texts[name], f"{LABEL}.{name}")
        return read(text, label)

    def written_out(self, text: str) -> str:
        """The text with each defined name replaced by its formula in brackets.

        This is for readers that split a text themselves, as at the signs of a constraint.
        """
        known: dict[str, str] = {}
        for name in self._needed(text):
            known[name] = f"({renamed(self.texts[name], known)})"
            if len(known[name]) > MAX_LENGTH:
                reason = f"is longer than {MAX_LENGTH} characters when written out. Shorten it."
                raise refusal(f"{LABEL}.{name}", self.texts[name], reason)
        return renamed(text, known) if known else text

    def require_distinct(self, others: Mapping[str, Collection[str]]) -> None:
        """Refuse a name that has two meanings. `others` maps each place to the names in it."""
        places: dict[str, str] = {}
        for place, names in {**others, LABEL: self.texts}.items():
            for name in names:
                require(
                    places.setdefault(name, place) == place,
                    f"'{name}' is in both {places[name]} and {place}. Rename it in one of them.",
                )
