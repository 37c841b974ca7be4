"""All that a fit finds beside its measure. A run saves it as the entry `fitted` of its summary."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from fwcli.core.arrays import Array, Values
from fwcli.core.errors import require
from fwcli.problems.shrinkage.noise import Estimates, Variances

# No row's effects are taken to be spread over more than e to this power times an average row's.
MOST_LOG_SCALE = 30.0


@dataclass(frozen=True)
class Model:
    """An effect is the null, or else centre + Σ β·c + exp(Σ γ·c)·(v − centre).

    v is drawn from the measure's other components, and c are the covariates less their averages.
    All fields are plain numbers, lists and dicts.
    """

    prior: str
    null: float  # signs and thresholds are judged from here
    has_null: bool  # whether the prior has a mass there
    centre: float
    averages: dict[str, float] = field(default_factory=dict)
    mean_slopes: dict[str, float] = field(default_factory=dict)  # β
    scale_slopes: dict[str, float] = field(default_factory=dict)  # γ
    covariance: list[list[float]] | None = None  # of β
    variance: float | None = None  # of the prior `normal`
    variances: list[list[float]] | None = None  # of the noise: the true ones, and their weights
    # The wider prior behind the intervals: its floor, and a row for each component with the
    # location, scale, weight, and variance of the error in the location. The null has scale 0.
    floor: float | None = None
    wider: list[list[float]] | None = None
    wider_slopes: list[float] | None = None  # its γ less the prior's

    def with_noise(self, rows: Estimates, variance_df: Values | None) -> Estimates:
        if variance_df is None or self.variances is None:
            return rows
        values, weights = np.array(self.variances)
        return Variances(np.sqrt(values), weights).estimates(rows.y, rows.se, variance_df)

    def standardised(self, rows: Estimates, covariates: Mapping[str, Values]) -> Estimates:
        """The rows for u = v − centre."""
        rows = replace(rows, null=np.array([self.null]))
        if not self.averages:
            return rows.standardised(self.centre)
        require(
            set(self.averages) <= set(covariates),
            f"The fit depends on the covariates {', '.join(self.averages)}. Give them for these "
            "rows too, under the same names.",
        )

        def centred(slopes: Mapping[str, float]) -> Array:
            columns = [covariates[name] - self.averages[name] for name in slopes]
            return np.nan_to_num(np.array(columns or np.empty((0, 1))))  # NaN is an average value

        moving, stretching = centred(self.mean_slopes), centred(self.scale_slopes)
        logs = np.array([*self.scale_slopes.values()]) @ stretching
        unit = np.exp(np.clip(logs, -MOST_LOG_SCALE, MOST_LOG_SCALE))
        origin = self.centre + np.array([*self.mean_slopes.values()]) @ moving
        rows = rows.standardised(origin, unit)
        if self.wider_slopes is not None:
            logs = np.clip(
                np.array(self.wider_slopes) @ stretching, -MOST_LOG_SCALE, MOST_LOG_SCALE
            )
            rows = replace(rows, wider_unit=np.exp(logs))
        if not self.mean_slopes and self.centre == self.null:
            return replace(rows, null=np.zeros(1))
        if self.covariance is None:
            return rows
        return replace(rows, doubt=(np.array(self.covariance) @ moving * moving).sum(0) / unit**2)
