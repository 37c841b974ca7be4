"""What a sheet must satisfy."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fwcli.core.arrays import Array, Points
from fwcli.core.problem import Columns
from fwcli.problems.design.sheet.layout import Layout


class Sheet(NamedTuple):
    points: Points  # a setting for each row of the layout
    layout: Layout


@dataclass(frozen=True)
class Existing:
    """Runs that the sheet must hold."""

    points: Points
    cells: Columns  # all of their table's columns
    block: Array  # rising from 0; all 0 without blocks
    made: bool  # if so they lead the sheet in their own order; otherwise they are shuffled in


@dataclass(frozen=True)
class Plan:
    runs: int  # beside the existing ones
    existing: Existing | None = None
    blocks: Sequence[int] = ()  # the new runs in each block; an earlier block has none
    ratio: float | None = None  # of the variance between blocks to that within; None if fixed
    hard: Sequence[int] = ()  # the factors that stay the same throughout a block
    steps: Mapping[int, float] = field(default_factory=dict)
    repeats: bool = True

    def layout(self, counts: Array) -> Layout:
        """With a row for each existing run, and one for each of these numbers of new runs."""
        old = 0 if self.existing is None else len(self.existing.points)
        given = np.arange(old + len(counts)) < old
        if not self.blocks:
            return Layout(np.append(np.ones(old, int), counts), given)
        block = np.repeat(np.arange(len(self.blocks)), self.blocks)
        block = block if self.existing is None else np.append(self.existing.block, block)
        order = np.argsort(block, kind="stable")
        return Layout(np.ones(len(block), int), given[order], block[order], self.ratio)
