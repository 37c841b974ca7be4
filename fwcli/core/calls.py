"""Calling a user's objective, wherever it runs, and judging what it returns."""

from __future__ import annotations

import inspect
import math
import reprlib
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from fwcli.core.arrays import Values
from fwcli.core.errors import RunError
from fwcli.core.measure import Measure

# Seeds fit a signed 32-bit integer, which every language's generator accepts.
SEEDS = 2**31 - 1


@dataclass(frozen=True)
class Call:
    """One call of the objective: a single measure, unless it takes a batch."""

    measures: Sequence[Measure]
    seed: int


class Caller(Protocol):
    def answer(self, calls: Sequence[Call]) -> list[Values]:
        """The values for each call, in order. Raises RunError with the measure at fault."""
        ...

    def close(self) -> None: ...


class InProcess:
    """Calls f(atoms, weights), or with `batch` f(list of atoms, list of weights).

    A function with a parameter named `seed` is given the call's seed.
    """

    def __init__(self, function: Callable[..., Any], batch: bool) -> None:
        self.function, self.batch = function, batch
        self.seeded = takes_seed(function)

    def answer(self, calls: Sequence[Call]) -> list[Values]:
        return [self._one(call) for call in calls]

    def close(self) -> None:
        """There is nothing to release."""

    def _one(self, call: Call) -> Values:
        measures = call.measures
        atoms = [measure.atoms.copy() for measure in measures]  # the user may write to them
        weights = [measure.weights.copy() for measure in measures]
        arguments = (atoms, weights) if self.batch else (atoms[0], weights[0])
        seed = {"seed": call.seed} if self.seeded else {}
        try:
            returned = self.function(*arguments, **seed)
        except (Exception, SystemExit) as error:
            if len(measures) > 1:  # the first that fails by itself is the one to report
                self.answer([Call([measure], call.seed) for measure in measures])
            raise raised("The objective", error, measures[0]) from error
        if not self.batch:
            return np.array([as_value(returned, measures[0])])
        try:
            pairs = list(zip(returned, measures, strict=True))
        except (TypeError, ValueError):
            raise RunError(
                f"The objective returned {reprlib.repr(returned)} for a batch of {len(measures)}. "
                "Return one number per measure, or set problem.batch=false.",
                measures[0],
            ) from None
        return np.array([as_value(value, measure) for value, measure in pairs])


def takes_seed(function: Callable[..., Any]) -> bool:
    try:
        seed = inspect.signature(function).parameters.get("seed")
    except (TypeError, ValueError):  # a compiled function may have no signature
        return False
    return seed is not None and seed.kind is not seed.VAR_KEYWORD


def raised(who: str, error: BaseException, measure: Measure) -> RunError:
    """The error for an exception in a user's function, with the line of theirs that raised it."""
    frames = traceback.extract_tb(error.__traceback__)[1:]
    frames = [frame for frame in frames if not _is_installed(Path(frame.filename))] or frames
    own = [frame for frame in frames if frame.filename == frames[0].filename]
    place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    return RunError(f"{who} raised {type(error).__name__}: {error}{place}.", measure)


def _is_installed(path: Path) -> bool:
    """Whether a file is fwcli's or a library's, as those that differentiate a function are."""
    return "site-packages" in path.parts or path.is_relative_to(Path(__file__).parents[1])


def as_value(returned: Any, measure: Measure) -> float:
    """What the objective returned, if it is one real number or +inf."""
    value = returned.item() if getattr(returned, "size", None) == 1 else returned
    try:
        number = None if isinstance(value, str | bytes | bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = None
    if number is None:
        raise RunError(
            f"The objective returned {reprlib.repr(returned)}, of type {type(returned).__name__}. "
            "Return one real number.",
            measure,
        )
    if math.isnan(number) or number == -math.inf:
        raise RunError(
            f"The objective returned {'NaN' if math.isnan(number) else '-inf'}. "
            "Return a finite number, or +inf where J is not defined.",
            measure,
        )
    return number
