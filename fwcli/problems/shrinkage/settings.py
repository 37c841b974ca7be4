"""The keys of problem=shrinkage."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from fwcli.core.arrays import Values
from fwcli.core.errors import require
from fwcli.core.settings import Rows, Sources
from fwcli.problems.mixtures.errors import EstimateSettings, shared_sigma
from fwcli.problems.shrinkage import covariates
from fwcli.problems.shrinkage.answer.reporting import check_threshold
from fwcli.problems.shrinkage.noise import degrees_of_freedom
from fwcli.problems.shrinkage.problem import NullValue, Shrinkage
from fwcli.problems.shrinkage.shapes import PriorName

# Simulated effects are null with this chance, and otherwise normal with this spread.
SIMULATED_NULLS, SIMULATED_SPREAD = 0.8, 3.0
# What DESeq2, limma and edgeR call a gene's average expression.
AVERAGES = ("baseMean", "AveExpr", "logCPM")


@dataclass(frozen=True)
class ShrinkageSettings(EstimateSettings):
    problem = Shrinkage

    null_value: NullValue = 0.0  # type: ignore[assignment]
    prior: PriorName = "adaptive"
    null_rows: float = 9.0
    threshold: float = 0.0
    df: float | None = None
    df_column: str | None = None
    variance_df: float | str | None = None  # a number, or a column's name
    variance_df_column: str | None = None
    covariates: list[str] | None = None
    mean_covariates: list[str] | None = None
    scale_covariates: list[str] | None = None
    average_column: str | None = None

    def noise_columns(self) -> dict[str, Sequence[str]]:
        keys = ("df", "df_column", "variance_df", "variance_df_column")
        given = [f"problem.{key}" for key in keys if getattr(self, key) is not None]
        require(
            len(given) <= 1, f"The degrees of freedom are given twice. Keep {' or '.join(given)}."
        )
        named = self.variance_df if isinstance(self.variance_df, str) else self.variance_df_column
        columns = {"df": self.df_column, "variance_df": named}
        return super().noise_columns() | {key: [name] for key, name in columns.items() if name}

    @property
    def _covariates(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Of the mean, and of the log scale."""
        moving, stretching = (
            tuple(dict.fromkeys([*(self.covariates or ()), *(own or ())]))
            for own in (self.mean_covariates, self.scale_covariates)
        )
        return moving, stretching

    def rows(self, sources: Sources, extras: Sequence[str] = ()) -> Rows | None:
        texts = sum(self._covariates, ())
        if self.data is None or not texts:
            return super().rows(sources, [*extras, *texts])
        table = sources.table(self.data, self.sheet)
        read: Any = SimpleNamespace(table=lambda *_: table)  # so that it is read only once
        rows = super().rows(read, [*extras, *covariates.numeric_columns(table, texts)])
        return rows and covariates.worded(rows, texts, new=sources.applying)

    def _from_table(self, rows: Rows, noise: dict[str, Sequence[str]]) -> Shrinkage:
        problem = super()._from_table(rows, noise)
        assert isinstance(problem, Shrinkage)
        texts = sum(self._covariates, ())
        values = {text: covariates.from_table(rows, text, problem._errors) for text in texts}
        problem._set_covariates(values, *self._covariates)
        named = self.average_column or next(filter(rows.table.has, AVERAGES), None)
        problem._average_column = named and rows.table.find(named)
        return problem

    def simulate(self, rng: np.random.Generator) -> dict[str, Values]:
        require(self.variance_df is None, "problem.variance_df needs a table. Set problem.data.")
        shape, df = (self.n, 1), degrees_of_freedom(self.df, self.n)
        x = (rng.random(shape) > SIMULATED_NULLS) * rng.normal(0, SIMULATED_SPREAD, shape)
        noise = rng.standard_normal(shape) if df is None else rng.standard_t(df, shape)
        return {"y": x + shared_sigma(1.0 if self.sigma is None else self.sigma, 1) * noise}

    def mixture(self, y: Values, weights: Values | None, **noise: Values) -> Shrinkage:
        require(
            y.shape[1] == 1,
            f"problem=shrinkage takes one column of estimates, not {y.shape[1]}. Name it in "
            "problem.columns, and its standard errors in problem.se_columns.",
        )
        check_threshold(self.threshold)
        df, variance_df = (
            degrees_of_freedom(
                noise[key][:, 0] if key in noise else getattr(self, key), len(y), key
            )
            for key in ("df", "variance_df")
        )
        y, se = self.estimates(y, noise.get("se"), variance_df if df is None else df)
        problem = Shrinkage(
            y,
            self.sigma,  # type: ignore[arg-type]
            se=se,
            df=df,
            variance_df=variance_df,
            prior=self.prior,
            null_value=self.null_value,
            null_rows=self.null_rows,
            weights=weights,
            bounds=self.bounds,
        )
        problem._threshold = self.threshold
        return problem
