"""The two ways a run goes wrong: before it starts, and while it runs."""

from __future__ import annotations

import difflib
from collections.abc import Iterable

from fwcli.core.measure import Measure
from fwcli.core.refusal import InputError as InputError
from fwcli.core.refusal import require as require
from fwcli.core.result import Result


class RunError(RuntimeError):
    """A failure while running.

    `measure` is the measure that caused it and `result` the best result so far, where known.
    """

    def __init__(self, message: str, measure: Measure | None = None) -> None:
        super().__init__(message)
        self.measure = measure
        self.result: Result | None = None


class BudgetSpent(Exception):
    """Abandons the work in hand: time is up, or the budget does not cover a call of J."""


def unknown(kind: str, name: object, choices: Iterable[str]) -> InputError:
    """The error for a name that is not among the choices, with the nearest one."""
    options = list(choices)
    # Judged without the group's name, which all the keys share.
    group, dot, own = str(name).rpartition(".")
    bare = [option.removeprefix(group + dot) for option in options]
    near = difflib.get_close_matches(own, bare, n=1)
    near = near or [option for option in bare if own and option.startswith(own)]
    near = [options[bare.index(option)] for option in near]
    hint = f" Did you mean '{near[0]}'?" if near else ""
    listed = f"Choose from: {', '.join(options)}." if options else "There is none to set here."
    return InputError(f"Unknown {kind} '{name}'.{hint} {listed}")
