"""Estimates and their noise, which is normal or else a weighted sum of normal layers."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from fwcli.core.arrays import Array, Values, blocks
from fwcli.problems.mixtures.checks import as_floats, check_rows
from fwcli.problems.mixtures.errors import MOST_SE
from fwcli.problems.mixtures.gaussian import LOG_ROOT_TWO_PI

# The layers give a t density to about this relative error, plus this share of its peak.
LAYER_ERROR, LAYER_FLOOR = 1e-8, 1e-12
# With more degrees of freedom than this, t is normal to rounding.
MOST_DF = 1e15
# Halvings that find a quantile of layered noise to the last bit of its bracket.
BISECTIONS = 52


def degrees_of_freedom(df: ArrayLike | None, count: int, name: str = "df") -> Values | None:
    """A user's, checked: one for each row or one for all, and None if the noise is normal."""
    if df is None:
        return None
    given = as_floats(name, df)
    check_rows(name, given > 0, "degrees of freedom must be positive")
    given = np.minimum(given if given.shape == (1,) else as_floats(name, df, (count,)), MOST_DF)
    if given.min() == MOST_DF:
        return None
    return given[:1] if given.min() == given.max() else given


@dataclass(frozen=True, eq=False)
class Variances:
    """A distribution of true variances σ², of which a raw one is σ²·χ²_df / df."""

    spreads: Values  # the values of σ
    weights: Values

    def shares(self, raw: Values, df: Values) -> Array:
        """The posterior over the spreads, for each raw standard error; shape (spreads, n)."""
        squares = np.square(raw / self.spreads[:, None])
        logs = np.log(self.weights)[:, None] + df / 2 * (np.log(squares) - squares)
        shares = np.exp(logs - logs.max(axis=0))
        return shares / shares.sum(axis=0)

    def estimates(self, y: Values, raw: Values, df: Values) -> Estimates:
        """Rows with the moderated standard errors E[1/σ² | raw]^−½. Silent rows stay silent."""
        raw, each = np.broadcast_arrays(raw, df)
        runs = blocks(len(raw), len(self.spreads))
        precision = np.concatenate([self.spreads**-2 @ self.shares(raw[r], each[r]) for r in runs])
        return Estimates(y, np.where(raw < MOST_SE, precision**-0.5, raw), df, raw, self)


@dataclass(frozen=True, eq=False)
class Estimates:
    """y_i = u_i + se_i·ε_i. Each array has one entry for each row, or one for all.

    ε is standard normal, or t with `df` degrees of freedom. With `variances`, it is the mixture of
    normals that a `raw` standard error on `df` degrees of freedom leaves possible.

    The effect in the user's units is the null value + unit·(u − null).
    """

    y: Values
    se: Values
    df: Values | None = None
    raw: Values | None = None
    variances: Variances | None = None
    null: Values = field(default_factory=lambda: np.zeros(1))
    unit: Values = field(default_factory=lambda: np.ones(1))
    # The variance of the error in u's origin that comes from the covariates' coefficients.
    doubt: Values = field(default_factory=lambda: np.zeros(1))
    # The unit of the wider prior behind the intervals, over this one.
    wider_unit: Values = field(default_factory=lambda: np.ones(1))

    def __len__(self) -> int:
        return len(self.y)

    @property
    def arrays(self) -> dict[str, Values]:
        names = ("y", "se", "df", "raw", "null", "unit", "doubt", "wider_unit")
        return {name: array for name in names if (array := getattr(self, name)) is not None}

    def take(self, rows: slice | Array) -> Estimates:
        own: dict[str, Any] = {n: a[rows] for n, a in self.arrays.items() if len(a) == len(self)}
        part = replace(self, **own)
        if self.df is not None and "layers" in vars(self):  # by itself it might choose fewer
            layers = (a[:, rows] if a.shape[1] == len(self) else a for a in self.layers)
            vars(part)["layers"] = tuple(layers)
        return part

    def standardised(self, origin: Values | float, unit: Values | float = 1.0) -> Estimates:
        """The same rows for (u − origin) / unit."""
        return replace(
            self,
            y=(self.y - origin) / unit,
            se=self.se / unit,
            null=(self.null - origin) / unit,
            unit=self.unit * unit,
        )

    def at_null(self, scale: float = 0.0) -> Values:
        """Each row's density if u is N(null, scale²), over its density at its own estimate."""
        heights, widths = self.layers
        blurred = np.hypot(widths, scale) if scale else widths
        ratios = np.exp(-0.5 * np.square((self.y - self.null) / blurred))
        return (heights * (widths / blurred) * ratios).sum(axis=0)

    def log_peaks(self) -> Values:
        """The log of each row's density at its own estimate."""
        if self.df is None:
            return -np.log(self.se) - LOG_ROOT_TWO_PI
        if self.variances is not None:
            return -np.log(np.multiply(*self.layers).sum(axis=0)) - LOG_ROOT_TWO_PI
        return -np.log(self.se * np.sqrt(self.df)) - scipy.special.betaln(0.5, self.df / 2)

    @functools.cached_property
    def layers(self) -> tuple[Array, Array]:
        """Heights a and widths σ, shape (layers, n or 1): density / peak = Σ a·exp(−d²/2σ²).

        For t, with α = (df + 1)/2, that ratio is the mean of exp(−e^v·d²/2se²) under the density
        ∝ exp(αv − e^v·df/2), on which the trapezoid rule converges geometrically.
        """
        if self.df is None:
            return np.ones((1, 1)), self.se[None]
        if self.variances is not None and self.raw is not None:
            shares, spreads = self.variances.shares(self.raw, self.df), self.variances.spreads
            heights, stretch = shares / spreads[:, None], self.se * np.sqrt(spreads**-2 @ shares)
            return heights / heights.sum(axis=0), spreads[:, None] * stretch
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
        if self.variances is not None:
            return self._bisected(low, high, share)
        if self.df is not None:
            below = (1 - share) * special.stdtr(self.df, low) + share * special.stdtr(self.df, high)
            return special.stdtrit(self.df, np.maximum(below, 1e-300))
        with np.errstate(divide="ignore"):
            ends = np.log1p(-share) + special.log_ndtr(low), np.log(share) + special.log_ndtr(high)
        return special.ndtri_exp(np.minimum(np.logaddexp(*ends), 0))

    def _bisected(self, low: Values, high: Values, share: Values) -> Values:
        heights, widths = self.layers

        def log_below(z: Values) -> Values:
            logs = scipy.special.log_ndtr(z * self.se / widths)
            return scipy.special.logsumexp(logs, axis=0, b=heights * widths)

        with np.errstate(divide="ignore"):
            goal = np.logaddexp(np.log1p(-share) + log_below(low), np.log(share) + log_below(high))
        for _ in range(BISECTIONS):
            short = log_below(middle := (low + high) / 2) < goal
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return (low + high) / 2
