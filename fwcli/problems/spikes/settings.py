"""The keys of `problem=spikes`."""

from __future__ import annotations

import math
import statistics
from dataclasses import dataclass, field

import numpy as np

from fwcli.core.errors import require
from fwcli.core.problem import Columns
from fwcli.core.settings import Sources, TableSettings
from fwcli.problems.scalar import FORMULA_OR_FUNCTION, Given, box_of
from fwcli.problems.spikes.problem import Spikes
from fwcli.problems.spikes.signal import Signal

# A penalty chosen from the noise lets pure noise give a spike with at most about this chance.
FALSE_ALARM = 0.01
# The example: three spectral lines, of which two overlap, in noise of this size.
EXAMPLE_KERNEL, EXAMPLE_NOISE = "exp(-(t - centre)^2/(2*0.04^2))", 0.02
EXAMPLE_LINES = {0.3: 1.0, 0.39: 0.6, 0.75: 0.8}


@dataclass(frozen=True)
class SpikesSettings(TableSettings):
    problem = Spikes

    kernel: str | None = field(default=None, metadata=FORMULA_OR_FUNCTION)
    parameters: dict[str, list[float]] | None = None
    signed: bool = False
    penalty: float | None = None
    bound: float | None = None
    noise: float | None = None
    baseline: bool = False
    define: dict[str, str | float] | None = None

    def __post_init__(self) -> None:
        for key, value in {"penalty": self.penalty, "noise": self.noise}.items():
            require(0 <= (value or 0) < math.inf, f"problem.{key} is {value}. Give 0 or more.")
        require(
            self.bound is None or self.bound > 0, f"problem.bound is {self.bound}. Give over 0."
        )
        require(
            self.bounds is None, "Give ranges in problem.parameters, and a total in problem.bound."
        )
        require(
            self.penalty is None or self.noise is None,
            "problem.noise only serves to choose the penalty, which is given. Keep one of them.",
        )

    def build(self, sources: Sources) -> Spikes:
        example = self.data is None
        require(
            self.kernel or example, "Set problem.kernel to the signal of one spike of amplitude 1."
        )
        given = Given(self.kernel or EXAMPLE_KERNEL, "problem.kernel", self.define, sources)
        box = box_of(
            self.parameters or ({"centre": [0, 1]} if example else None), "problem.parameters"
        )
        if self.data is None:
            self.rows(sources)  # which refuses columns without a table
            t, name, others = np.linspace(0, 1, 200), "y", ["t"]
            y = sum(a * np.exp(-((t - c) ** 2) / (2 * 0.04**2)) for c, a in EXAMPLE_LINES.items())
            y, columns, weights = y + sources.rng.normal(0, EXAMPLE_NOISE, len(t)), t[None], None

            def beside(computed: Columns) -> Columns:
                return {"t": t, "y": y, **computed}
        else:
            table = sources.table(self.data, self.sheet)
            taken = [table.find(n) for n in (*(self.columns or ()), self.weight_column) if n]
            offered = [*box.names, *(n for n in table.numeric_names() if n not in taken)]
            others = [name for name in given.wanted(offered) if name not in box.names]
            require(others, "problem.kernel uses no column, so it is the same in every row.")
            rows = self.rows_of(table, others)
            require(len(rows.names) == 1, "Set problem.columns to the one column with the signal.")
            require(
                rows.names[0] not in map(table.find, others),
                f"problem.kernel uses '{rows.names[0]}', which is the signal that it should fit.",
            )
            for other, column in zip(others, rows.extras.T, strict=True):
                rows.check(np.isfinite(column), other, "it must be finite")
            for name in set(box.names) & set(table.names):
                require(False, f"'{name}' is both a column and in problem.parameters. Rename one.")
            (name,), y, columns, weights = (
                rows.names,
                rows.points[:, 0],
                rows.extras.T,
                rows.weights,
            )

            def beside(computed: Columns) -> Columns:
                return table.beside(computed, rows.kept)

        kernel = given.scalar({"problem.parameters": box.names, "the table's columns": others})
        weights = np.ones(len(y)) if weights is None else weights
        signal = Signal(kernel, box, y, np.ascontiguousarray(columns), weights, self.baseline)
        bound = math.inf if self.bound is None else self.bound
        return Spikes(signal, self._penalty(signal), bound, self.signed, beside, name)

    def _penalty(self, signal: Signal) -> float:
        """From the noise: its correlation with a kernel exceeds this in no row, by Bonferroni."""
        unset = self.penalty is None and self.noise is None and self.bound is None
        if (noise := EXAMPLE_NOISE if unset and self.data is None else self.noise) is not None:
            chance = FALSE_ALARM / np.count_nonzero(signal.weights) / (1 + self.signed)
            return -statistics.NormalDist().inv_cdf(chance) * noise * signal.strongest
        require(
            not (unset and self.signed),
            "Spikes of both signs can fit any noise. Set problem.noise to its standard deviation, "
            "or else problem.penalty or problem.bound.",
        )
        return self.penalty or 0.0
