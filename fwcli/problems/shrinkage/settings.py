"""The keys of problem=shrinkage."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from fwcli.core.arrays import Values
from fwcli.core.errors import require
from fwcli.problems.mixtures.errors import EstimateSettings, shared_sigma
from fwcli.problems.shrinkage.noise import degrees_of_freedom
from fwcli.problems.shrinkage.problem import PriorName, Shrinkage, check_threshold

# Simulated effects are null with this chance, and otherwise normal with this spread.
SIMULATED_NULLS, SIMULATED_SPREAD = 0.8, 3.0


@dataclass(frozen=True)
class ShrinkageSettings(EstimateSettings):
    problem = Shrinkage

    null_value: float | Literal["estimate"] = 0.0  # type: ignore[assignment]
    prior: PriorName = "smooth"
    null_rows: float = 9.0
    threshold: float = 0.0
    df: float | None = None
    df_column: str | None = None

    def noise_columns(self) -> dict[str, Sequence[str]]:
        require(
            self.df is None or self.df_column is None,
            "The degrees of freedom are given twice. Keep problem.df or problem.df_column.",
        )
        return super().noise_columns() | {"df": [self.df_column] if self.df_column else []}

    def simulate(self, rng: np.random.Generator) -> dict[str, Values]:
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
        df = degrees_of_freedom(noise["df"][:, 0] if "df" in noise else self.df, len(y))
        y, se = self.estimates(y, noise.get("se"), df)
        problem = Shrinkage(
            y,
            self.sigma,  # type: ignore[arg-type]
            se=se,
            df=df,
            prior=self.prior,
            null_value=self.null_value,
            null_rows=self.null_rows,
            weights=weights,
            bounds=self.bounds,
        )
        problem._threshold = self.threshold
        return problem
