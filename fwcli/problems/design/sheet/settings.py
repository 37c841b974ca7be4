"""The keys of `problem=design` that ask for a run sheet, and the refusal of impossible ones."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields

import numpy as np

from fwcli.core.arrays import Array, Points
from fwcli.core.errors import InputError, require, unknown
from fwcli.core.settings import PATH, Settings, Sources, Table
from fwcli.problems.design.models.factors import Factors
from fwcli.problems.design.sheet.plan import Existing, Plan
from fwcli.problems.regions.candidates import Candidates

# A run sheet longer than this is no use to anyone, and the weights say the same.
MOST_RUNS = 1_000_000
# In blocks, or without repeats, each run is exchanged on its own.
MOST_SINGLE_RUNS = 5000
# A finer step than this share of a setting is lost in a double.
FINEST_STEP = 1e-12
WHOLE_PLOTS = "problem.hard_to_change needs whole plots."


@dataclass(frozen=True)
class SheetSettings(Settings):
    runs: int | None = None  # new runs; by default the sum of `blocks`
    existing: str | None = field(default=None, metadata=PATH)  # runs made, or forced in
    blocks: list[int] | int | None = None  # the new runs in each, or how many share `runs`
    hard_to_change: list[str] | None = None  # factors that stay the same throughout a block
    variance_ratio: float | None = None  # between blocks over within; it makes them random
    steps: dict[str, float] | None = None  # between the settings that can be used
    repeats: bool = True

    @property
    def planned(self) -> bool:
        """Whether a sheet is asked for."""
        return self.runs is not None or self.blocks is not None

    def plan(self, sources: Sources, factors: Factors, normal: bool) -> Plan:
        """`normal` says whether the response is, with a constant variance."""
        runs, hard, ratio = (
            self._runs(),
            self._hard(factors),
            self._ratio(bool(self.blocks), normal),
        )
        existing, blocks = self._existing(sources, factors, hard)
        require(
            self.repeats or isinstance(factors.region, Candidates),
            "problem.repeats=false needs a list of points to choose from. Give problem.candidates, "
            "or problem.levels for every factor.",
        )
        require(self.blocks or not hard, f"{WHOLE_PLOTS} List their sizes in problem.blocks.")
        return Plan(runs, existing, blocks, ratio, hard, self._steps(factors), self.repeats)

    def _refuse_unplanned(self, used: Sequence[str]) -> None:
        for key in (key for key in fields(SheetSettings) if key.name not in used):
            require(
                getattr(self, key.name) == key.default,
                f"problem.{key.name} is for a run sheet. Set problem.runs, the number of new "
                "runs, or leave it out.",
            )

    def _sizes(self) -> list[int]:
        """The new runs in each block."""
        if not isinstance(count := self.blocks, int):
            return list(count or ())
        runs = self.runs or 0
        require(
            1 <= count <= min(runs, MOST_SINGLE_RUNS),
            f"problem.blocks is {count}, the number of blocks that share problem.runs. Give at "
            "least one block and a run for each, or list the runs in each block, as in [4, 4].",
        )
        return [runs // count + (block < runs % count) for block in range(count)]

    def _runs(self) -> int:
        sizes = self._sizes()
        require(
            self.blocks is None or min(sizes, default=0) > 0,
            f"problem.blocks is {sizes}. List the number of runs in each block, as in [4, 4].",
        )
        runs = sum(sizes) if self.runs is None else self.runs
        require(
            not sizes or sum(sizes) == runs,
            f"problem.blocks adds up to {sum(sizes)} runs, but problem.runs is {runs}. Change the "
            "sizes, or leave problem.runs out.",
        )
        most = MOST_SINGLE_RUNS if sizes or not self.repeats else MOST_RUNS
        require(1 <= runs <= most, f"problem.runs is {runs}. Give at least 1 and at most {most}.")
        return runs

    def _hard(self, factors: Factors) -> list[int]:
        names = dict.fromkeys(self.hard_to_change or ())
        return [_axis(factors, name, "hard_to_change") for name in names]

    def _ratio(self, blocked: bool, normal: bool) -> float | None:
        if (ratio := self.variance_ratio) is not None:
            require(blocked, "problem.variance_ratio is for blocks. Set problem.blocks.")
            require(
                0 <= ratio < math.inf,
                f"problem.variance_ratio is {ratio:g}. Give a finite number that is not negative.",
            )
            return ratio
        require(
            self.hard_to_change or not blocked or normal,
            "Fixed blocks need a normal response of constant variance. Set problem.variance_ratio "
            "to make the blocks random.",
        )
        return 1.0 if self.hard_to_change else None

    def _steps(self, factors: Factors) -> dict[int, float]:
        steps, region = {}, factors.region
        for name, step in (self.steps or {}).items():
            axis = _axis(factors, name, "steps")
            require(
                axis not in region.levels,
                f"problem.steps names '{name}', which has fixed levels. Leave it out.",
            )
            least = FINEST_STEP * max(abs(region.lower[axis]), abs(region.upper[axis]))
            require(
                least <= step < math.inf,
                f"problem.steps gives '{name}' a step of {step:g}. Give a finite one of at least "
                f"{least:.1g}.",
            )
            steps[axis] = step
        return steps

    def _existing(
        self, sources: Sources, factors: Factors, hard: list[int]
    ) -> tuple[Existing | None, list[int]]:
        """The existing runs, and the new runs in each block, which may follow earlier blocks."""
        blocks = self._sizes()
        if self.existing is None:
            return None, blocks
        table = sources.table(self.existing)
        points, rows = factors.points_in(table, self.existing)
        own = {table.find(name) for name in factors.region.names}
        named = {name.strip().lower(): name for name in table.names if name not in own}
        made, block, earlier = "run" in named, np.zeros(len(rows), int), min(len(blocks), 1)
        if blocks and "block" in named:
            labels = np.array(table.words(named["block"]))[rows].tolist()
            places = {label: place for place, label in enumerate(dict.fromkeys(labels))}
            if made or hard:
                block, earlier = np.array([places[label] for label in labels]), len(places)
            else:
                block, earlier = _joined(table, rows, labels, len(blocks)), 0
        if hard:
            refuse_mixed_plots(table, rows, points[:, hard], block)
        order = np.argsort(block, kind="stable")
        cells = {name: np.asarray(column)[rows[order]] for name, column in table.cells().items()}
        return Existing(points[order], cells, block[order], made), [0] * earlier + blocks


def _axis(factors: Factors, name: str, key: str) -> int:
    names = list(factors.region.names)
    if name not in names:
        raise unknown(f"factor in problem.{key}:", name, names)
    return names.index(name)


def _joined(table: Table, rows: Array, labels: Sequence[str], count: int) -> Array:
    """The new block that each forced run joins."""
    numbers = {text: n for n in range(count) for text in (f"{n + 1}", f"{n + 1}.0")}
    for row, label in zip(rows, labels, strict=True):
        require(
            label in numbers,
            f"{table.locate(row)} is in block {label!r}. Give one from 1 to {count}; or, if these "
            "runs were made in earlier blocks, number them in a column `run`.",
        )
    return np.array([numbers[label] for label in labels])


def refuse_mixed_plots(table: Table, rows: Array, settings: Points, block: Array) -> None:
    first = np.unique(block, return_index=True)[1][block]
    for row in rows[(settings != settings[first]).any(axis=1)][:1]:
        raise InputError(
            f"{table.locate(row)} changes a factor of problem.hard_to_change within its whole "
            "plot. Say which plot each run was in, in a column `block`."
        )
