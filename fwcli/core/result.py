"""What a run returns, and what it can be resumed from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

from fwcli.core.arrays import Array, Influence, Memory, Points, Values
from fwcli.core.measure import Measure
from fwcli.core.problem import GapKind

Status: TypeAlias = Literal["converged", "budget", "stalled", "interrupted", "failed"]
Row: TypeAlias = dict[str, float]


@dataclass(frozen=True)
class State:
    """Everything that determines a run from the start of one iteration on."""

    iteration: int
    measure: Measure
    objective: float
    seconds: float
    counts: dict[str, int]
    memory: Memory  # the parts' and the loop's
    stage: Memory  # the problem's
    integral: Array | None  # kept because recomputing it would round differently


@dataclass(frozen=True)
class Result:
    """What a solver returns. The library's result, in report/result.py, extends it."""

    measure: Measure
    objective: float
    gap: float
    gap_kind: GapKind
    status: Status
    iterations: int
    objective_calls: int
    seconds: float
    trace: list[Row] = field(default_factory=list, repr=False)
    details: dict[str, Any] = field(default_factory=dict)  # further entries of summary.json
    notes: tuple[str, ...] = ()  # sentences that the user should read
    _state: State | None = field(default=None, repr=False, compare=False)
    _estimate: Influence | None = field(default=None, repr=False, compare=False)
    tables: Mapping[str, Any] = field(default_factory=dict, repr=False, compare=False)

    @property
    def atoms(self) -> Points:
        return self.measure.atoms

    @property
    def weights(self) -> Values:
        return self.measure.weights
