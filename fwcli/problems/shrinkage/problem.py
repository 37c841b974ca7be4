"""Shrinkage of noisy estimates under the prior of greatest likelihood."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from fwcli.core.arrays import Array, Values
from fwcli.core.domain import Box
from fwcli.core.errors import InputError, require, unknown
from fwcli.core.given import common_index, length
from fwcli.problems.mixtures.checks import as_floats, check_rows
from fwcli.problems.mixtures.errors import MOST_SE, shared_sigma, standard_errors
from fwcli.problems.mixtures.tabulated import by_rows
from fwcli.problems.shrinkage import covariates as given_covariates
from fwcli.problems.shrinkage.answer import labels
from fwcli.problems.shrinkage.answer.reporting import Reporting, is_finite
from fwcli.problems.shrinkage.model import Model
from fwcli.problems.shrinkage.noise import Estimates, degrees_of_freedom
from fwcli.problems.shrinkage.shapes import SHAPES, PriorName

NullValue = float | Literal["estimate", "none"] | None

# Further than this many of its widths beyond the bounds, a row's likelihood nears underflow.
MOST_OUTSIDE = 20


class Shrinkage(Reporting):
    """The prior of x from rows y_i = x_i + se_i·ε_i, with ε normal, or t if `df` is given.

    Give the noise as `sigma`, one number (default 1), or as `se`, one per row. With `variance_df`,
    the standard errors are raw sample estimates on so many degrees of freedom.

    The prior is a mass at `null_value` (a number, "estimate", or None for no such mass) plus
    components, which each atom (location, scale) describes; the null's scale is 0.

    | `prior` | component |
    | adaptive | N(null, scale²), or N(location, w²) with w the tenth percentile of the errors |
    | normal | just one N(location, scale²), and no null |
    | smooth | N(location, scale²), with the median standard error as the scale |
    | scale_mixture | N(null, scale²) |
    | unimodal | uniform from the null to null + scale, which has a sign |
    | symmetric_unimodal | uniform on null ± scale |

    The components' mean and log scale are linear in `covariates`: named columns, an array, or
    formulas in `se`. `mean_covariates` and `scale_covariates` each act on only one of the two.

    J is minus the mean log-likelihood of the rows, which `weights` count, and of `null_rows` more
    that are known to be null. `bounds` confine the locations, and unimodal's ends.
    """

    def __init__(
        self,
        y: ArrayLike,
        sigma: float | None = None,
        *,
        se: ArrayLike | None = None,
        df: ArrayLike | None = None,
        variance_df: ArrayLike | None = None,
        prior: PriorName = "adaptive",
        null_value: NullValue = 0.0,
        null_rows: float = 9.0,
        covariates: Any = None,
        mean_covariates: Any = None,
        scale_covariates: Any = None,
        weights: ArrayLike | None = None,
        bounds: ArrayLike | None = None,
    ) -> None:
        self._set_prior(prior, null_value, null_rows)
        both = given_covariates.columns_of("covariates", covariates)
        moving = both | given_covariates.columns_of("mean_covariates", mean_covariates)
        stretching = both | given_covariates.columns_of("scale_covariates", scale_covariates)
        columns = {n: c for n, c in (moving | stretching).items() if not isinstance(c, str)}
        table = given_covariates.stacked(columns, length(y) or 1)
        common_index({"y": y} | columns)
        self._set_rows(y, se, df, variance_df, weights, table, sigma)
        values = dict(zip(columns, self._covariates.values(), strict=True))
        for name, text in (moving | stretching).items():
            if name not in values:
                values[name] = given_covariates.evaluated(text, ["se"], lambda _: self._errors)
        self._bounds = self._checked_bounds(bounds)
        self._set_covariates(values, tuple(moving), tuple(stretching))
        self.convex = not self._estimates_null
        if self._estimates_null or self._rows.df is not None:
            self.prove = None  # type: ignore[assignment]

    def _set_prior(self, prior: str, null: NullValue, null_rows: float) -> None:
        if prior not in SHAPES:
            raise unknown("prior", prior, list(SHAPES))
        require(
            null in ("estimate", "none", None) or is_finite(null),
            f"null_value is {null!r}. Give a finite number, or 'estimate', or 'none'.",
        )
        require(
            is_finite(null_rows) and null_rows >= 0,
            f"null_rows is {null_rows!r}. Give a number that is not negative.",
        )
        has_null = null not in ("none", None) and prior != "normal"
        require(
            has_null or SHAPES[prior].normal,
            f"The components of the prior '{prior}' start at a null. Give null_value=estimate, "
            "or take another prior.",
        )
        value = 0.0 if null is None or isinstance(null, str) else float(null)
        self._settings = Model(prior, value, has_null, value)
        self._estimates_null = has_null and null == "estimate"
        self._null_rows = float(null_rows) if has_null else 0.0

    @by_rows("y", "se", "df", "variance_df", "weights", "table")
    def _set_rows(
        self,
        y: ArrayLike,
        se: ArrayLike | None,
        df: ArrayLike | None,
        variance_df: ArrayLike | None,
        weights: ArrayLike | None,
        table: Array | None,
        sigma: float | None,
    ) -> None:
        require(
            df is None or variance_df is None,
            "df is for moderated standard errors and variance_df for raw ones. Keep one.",
        )
        require(variance_df is None or se is not None, "variance_df needs each row's own error.")
        self._rows, informative = _estimates(y, sigma, se, df)
        self._variance_df = degrees_of_freedom(variance_df, len(self._rows), "variance_df")
        self._is_used = self._screen(informative, weights)
        self._covariates = {} if table is None else dict(enumerate(np.asarray(table).T))  # type: ignore[arg-type]

    @property
    def _errors(self) -> Values:
        return np.broadcast_to(
            np.where(self._rows.se < MOST_SE, self._rows.se, np.inf), len(self._rows)
        )

    def _checked_bounds(self, bounds: ArrayLike | None) -> Box:
        if bounds is None:
            return Box.everywhere(1)
        box, rows, given = Box.from_bounds(bounds), self._rows, self._settings
        kind = SHAPES[given.prior]
        require(
            kind.signed and given.has_null and not self._estimates_null,
            "Bounds apply only to the priors adaptive, smooth and unimodal, with a fixed null. "
            "Drop them.",
        )
        require(
            box.dim == 1 and box.lower[0] <= given.null <= box.upper[0],
            f"The bounds are {bounds!s}. Give one [low, high] pair that holds the null value.",
        )
        width = np.hypot(rows.se, self._usual_shape.scale if kind.normal else 0)
        outside = np.abs(rows.y - box.project(rows.y)) / width
        reason = f"it lies over {MOST_OUTSIDE} standard errors outside the bounds. Widen them"
        check_rows("y", (outside <= MOST_OUTSIDE) | ~self._is_used, reason)
        return box

    def _set_covariates(
        self, values: Mapping[str, Values], moving: tuple[str, ...], stretching: tuple[str, ...]
    ) -> None:
        """A row that is not fitted needs no value, and counts as an average one without it."""
        prior = self._settings.prior
        require(
            not values or SHAPES[prior].normal,
            f"The prior '{prior}' takes no covariates. Use adaptive, normal or scale_mixture.",
        )
        require(
            not (values and np.isfinite([self._bounds.lower, self._bounds.upper]).any()),
            "Covariates would move the components past the bounds. Keep one of the two.",
        )
        for name, column in values.items():
            for row in np.flatnonzero(~np.isfinite(column) & self._is_used)[:1]:
                raise InputError(
                    f"The covariate '{name}' is {column[row]} in {labels.place(self, row)}. "
                    "Correct that row, or leave it out."
                )
        self._covariates = {n: np.where(np.isfinite(c), c, np.nan) for n, c in values.items()}
        self._moving, self._stretching = moving, stretching


def _estimates(
    y: ArrayLike, sigma: float | None, se: ArrayLike | None, df: ArrayLike | None
) -> tuple[Estimates, Values]:
    """The rows, and whether each has information. One that has none gets a huge, finite error."""
    values = as_floats("y", y)
    require(
        values.size == len(values) > 0,
        f"y has shape {values.shape}. Give one estimate for each row, in one column.",
    )
    values = values.ravel()
    check_rows("y", np.isfinite(values), "it must be finite")
    require(sigma is None or se is None, "The noise is given twice. Keep one of sigma and se.")
    if se is None:
        errors = shared_sigma(1.0 if sigma is None else sigma, 1)[0]
    else:
        errors = standard_errors(as_floats("se", se), (len(values), 1))[:, 0]
        errors = errors[:1] if errors.min() == errors.max() else errors
    rows = Estimates(values, np.minimum(errors, MOST_SE), degrees_of_freedom(df, len(values)))
    return rows, np.broadcast_to(np.isfinite(errors), values.shape)
