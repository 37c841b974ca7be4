"""Estimates with normal or Student-t noise, the latter as a weighted sum of normal layers."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from fwcli.core.arrays import Array, Values
from fwcli.problems.mixtures.checks import as_floats, check_rows

# The layers give a t density to about this relative error, plus this share of its peak.
LAYER_ERROR, LAYER_FLOOR = 1e-8, 1e-12
# With more degrees of freedom than this, t is normal to rounding.
MOST_DF = 1e15


def degrees_of_freedom(df: ArrayLike | None, count: int) -> Values | None:
    """A user's, checked: one for each row or one for all, and None if the noise is normal."""
    if df is None:
        return None
    given = as_floats("df", df)
    check_rows("df", given > 0, "degrees of freedom must be positive")
    given = np.minimum(given if given.shape == (1,) else as_floats("df", df, (count,)), MOST_DF)
    if given.min() == MOST_DF:
        return None
    return given[:1] if given.min() == given.max() else given


@dataclass(frozen=True, eq=False)
class Estimates:
    """y_i = x_i + se_i·ε_i, where ε_i is standard normal, or t with df_i degrees of freedom.

    `se` and `df` have one entry for each row, or one for all.
    """

    y: Values
    se: Values
    df: Values | None = None

    def __len__(self) -> int:
        return len(self.y)

    def take(self, rows: slice | Array) -> Estimates:
        se = self.se if len(self.se) < len(self) else self.se[rows]
        df = self.df if self.df is None or len(self.df) < len(self) else self.df[rows]
        part = Estimates(self.y[rows], se, df)
        if df is not self.df and "layers" in vars(self):  # by itself it might choose fewer
            vars(part)["layers"] = tuple(array[:, rows] for array in self.layers)
        return part

    def about(self, null: float) -> Estimates:
        return Estimates(self.y - null, self.se, self.df) if null else self

    def log_peaks(self) -> Values:
        """The log of each row's density at its own estimate."""
        if self.df is None:
            return -np.log(self.se) - 0.5 * math.log(2 * math.pi)
        return -np.log(self.se * np.sqrt(self.df)) - scipy.special.betaln(0.5, self.df / 2)

    @functools.cached_property
    def layers(self) -> tuple[Array, Array]:
        """Heights a and widths σ, shape (layers, n or 1): density / peak = Σ a·exp(−d²/2σ²).

        With α = (df + 1)/2, that ratio is the mean of exp(−e^u·d²/2se²) under the density
        ∝ exp(αu − e^u·df/2), on which the trapezoid rule converges geometrically.
        """
        if self.df is None:
            return np.ones((1, 1)), self.se[None]
        alpha, floor = (self.df + 1) / 2, -math.log(LAYER_FLOOR)
        # About its mode, the density is exp(−α(e^v − 1 − v)); these ends hold all above the floor.
        reach = np.sqrt(2 * floor / alpha)
        low, high = -np.hypot(reach, floor / alpha), np.log1p(reach + floor / alpha)
        # The error is |Γ(α + 2πi/step) / Γ(α)|, whose log is near −ω²/2α or −πω/2.
        digits = -math.log(LAYER_ERROR)
        step = 2 * math.pi / np.hypot(np.sqrt(2 * digits * alpha), 0.75 * digits)
        v = np.linspace(low, high, math.ceil(((high - low) / step).max()) + 1)
        heights = np.exp(-alpha * (np.expm1(v) - v))
        return heights / heights.sum(axis=0), self.se * np.exp(-v / 2) / np.sqrt(1 + 1 / self.df)

    def between(self, low: Values, high: Values, share: Values) -> Values:
        """The ε with this share of the mass in [low, high] below it, for low + high ≤ 0."""
        special = scipy.special
        if self.df is not None:
            below = (1 - share) * special.stdtr(self.df, low) + share * special.stdtr(self.df, high)
            return special.stdtrit(self.df, np.maximum(below, 1e-300))
        with np.errstate(divide="ignore"):
            ends = np.log1p(-share) + special.log_ndtr(low), np.log(share) + special.log_ndtr(high)
        return special.ndtri_exp(np.minimum(np.logaddexp(*ends), 0))
