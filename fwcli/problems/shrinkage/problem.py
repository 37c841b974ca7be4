"""Shrinkage of noisy estimates under the prior of greatest likelihood."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any, Literal

import numpy as np
import scipy
from numpy.typing import ArrayLike

from fwcli.core.arrays import Array, Values
from fwcli.core.domain import Box
from fwcli.core.errors import InputError, require, unknown
from fwcli.core.given import common_index, length
from fwcli.core.measure import Measure
from fwcli.core.problem import Columns
from fwcli.core.result import Result
from fwcli.core.settings import Rows, logger
from fwcli.core.view import Excerpt, View
from fwcli.problems.mixtures.checks import as_floats, check_rows
from fwcli.problems.mixtures.errors import MOST_SE, shared_sigma, standard_errors
from fwcli.problems.mixtures.tabulated import by_rows
from fwcli.problems.shrinkage import covariates as given_covariates
from fwcli.problems.shrinkage import labels, pictures
from fwcli.problems.shrinkage.findings import Findings
from fwcli.problems.shrinkage.fitting import Fitting
from fwcli.problems.shrinkage.model import Model
from fwcli.problems.shrinkage.noise import Estimates, degrees_of_freedom
from fwcli.problems.shrinkage.prior import Prior
from fwcli.problems.shrinkage.shapes import SHAPES, PriorName
from fwcli.problems.shrinkage.widening import wider_prior

NullValue = float | Literal["estimate", "none"] | None

# Further than this many of its widths beyond the bounds, a row's likelihood nears underflow.
MOST_OUTSIDE = 20
BARE = (
    "This measure is not the one that a solve returned, so its intervals are those of this prior "
    "alone, and may be too short. Give result.measure."
)


class Shrinkage(Fitting):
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

    _threshold = 0.0
    _average_column: str | None = None
    _applied = False  # whether the prior was fitted to other rows
    _latest_findings: tuple[Measure, Findings] | None = None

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
            null in ("estimate", "none", None) or _is_finite(null),
            f"null_value is {null!r}. Give a finite number, or 'estimate', or 'none'.",
        )
        require(
            _is_finite(null_rows) and null_rows >= 0,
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

    def applied(self, run: Result, estimates: Mapping[str, float]) -> Shrinkage:
        other = copy.copy(self)
        other._applied, run.measure._context = True, run.details.get("fitted")
        return other

    def _model_of(self, measure: Measure) -> Model:
        """The measure has the last word, for it may be a fit to other rows."""
        prior, fit, kind = self._settings.prior, self._fit, SHAPES[self._settings.prior]
        refusal = f"The measure is not a fit of the prior '{prior}'. Give the prior that it had."
        require(measure.dim == 2, refusal)
        if fit is not None and _same(fit.measure, measure):
            return self._model
        if isinstance(measure._context, Mapping):
            model = Model(**measure._context)
            require(model.prior == prior or (kind.normal and SHAPES[model.prior].normal), refusal)
            return model
        if self._held:
            return self._model
        require(
            not self._covariates,
            "The measure does not say how the prior depends on the covariates. Give the measure "
            "of a finished solve.",
        )
        atoms = measure.pruned().atoms
        require(kind.holds(atoms), refusal)
        if not self._settings.has_null:
            return replace(self._model, floor=None, wider=None)
        null = self._model.null if (known := kind.null_of(atoms)) is None else known
        return replace(self._unknowns.given, null=null, centre=null)

    def _findings(self, measure: Measure, level: float, threshold: float) -> Findings:
        model, kept = self._model_of(measure), measure.pruned()
        require(
            model.variances is None or self._variance_df is not None,
            "The fit is of raw standard errors. Give variance_df for these rows too.",
        )
        if model.variances is None and self._variance_df is not None:
            model = replace(model, variances=self._unknowns.given.variances)
        (locations, scales), weights = kept.atoms.T, kept.weights
        wide, kind = scales != 0, SHAPES[model.prior]
        slab = kind.slab(weights[wide], locations[wide] - model.centre, scales[wide], threshold)
        prior = Prior(model.null, float(weights[~wide].sum()), slab, wider_prior(model))
        rows = model.standardised(model.with_noise(self._rows, self._variance_df), self._covariates)
        given = self._rows.y, self._covariates, self._counts, self._is_used
        return Findings(model, prior, rows, *given, level, threshold)

    def posterior(
        self, measure: Measure, level: float = 0.95, threshold: float = 0.0
    ) -> dict[str, Values]:
        """Each row's posterior under the prior `measure`, as columns in the rows' order.

        They are those of `Deconvolution`, and then lfdr, the chance of the null; svalue, the mean
        lfsr of the rows whose lfsr is no larger; and p_exceeds, P(|x − null| > threshold). With a
        threshold, lfsr is the chance that the sign is wrong or the effect is no larger than that.
        A prior with no null gives a rank, and the rates only if there is a threshold.
        """
        require(0 < level < 1, f"The credible level is {level}. Give a number between 0 and 1.")
        check_threshold(threshold)
        found = self._findings(measure, level, threshold)
        if SHAPES[found.model.prior].widens and found.model.wider is None:
            logger.warning(BARE)
        return self._in_place(found.posterior)

    def _reported(self, measure: Measure) -> Findings:
        """As the settings ask for them. A run's summary, tables and views share the work."""
        if self._latest_findings is None or self._latest_findings[0] is not measure:
            self._latest_findings = measure, self._findings(measure, self._level, self._threshold)
        return self._latest_findings[1]

    def _columns(self, measure: Measure) -> dict[str, Values]:
        return self._in_place(self._reported(measure).posterior)

    def log_likelihood(self, measure: Measure) -> float:
        """Σ_i weight_i · log ∫L_i dμ, with all constants and without the null rows."""
        return self._log_likelihood(measure, self._findings(measure, self._level, 0.0))

    def _log_likelihood(self, measure: Measure, found: Findings) -> float:
        known = self._recent and self._fit is not None and found.model is self._model
        if known and math.isfinite(objective := self.objective(measure)):
            pull = scipy.special.xlogy(self._null_rows, found.prior.null_share)
            return float(-(self._total + self._null_rows) * objective - pull)
        return float(self._used_counts @ found.prior.log_marginals(found.used))

    def summary(self, measure: Measure) -> dict[str, Any]:
        found, scales = self._reported(measure), measure.pruned().atoms[:, 1]
        cautions = list(found.doubts_of_the_model())
        if not self._applied:
            cautions += found.doubts_of_the_fit(self._null_rows, int(np.count_nonzero(scales)))
        model = found.model
        return {
            **found.entries(),
            "prior": model.prior,
            "smoothing": float(scales.max()) or None if model.prior == "smooth" else None,
            "log_likelihood": self._log_likelihood(measure, found),
            **self._row_counts(),
            "fitted": asdict(model),
            **({"caution": " ".join(cautions)} if cautions else {}),
        }

    def tables(self, measure: Measure) -> dict[str, Columns]:
        tables = super().tables(measure)
        if self._applied:
            return tables
        if self._fit is not None and self._fit.parameters:
            tables["parameters"] = self._unknowns.table(self._fit, self._level)
        if (found := self._reported(measure).model.variances) is not None:
            tables["variances"] = dict(zip(("variance", "weight"), np.array(found), strict=True))
        return tables

    def excerpts(self, measure: Measure) -> list[Excerpt]:
        found = self._reported(measure)
        return (
            [found.excerpt(rows, labels.columns(self, rows))]
            if len(rows := found.leading())
            else []
        )

    def views(self, measure: Measure) -> list[View]:
        found, (quantity,), shown = self._reported(measure), self._labels(["y"]), []
        few = len(found.rows) <= pictures.FOREST_ROWS
        if few or not found.discovers:
            rows = np.arange(len(found.rows)) if few else found.leading()[: pictures.FOREST_ROWS]
            shown.append(pictures.forest(found, rows, labels.names(self, rows), quantity))
        if not few and self._average_column is not None and isinstance(self._origin, Rows):
            averages = self._origin.table.numbers(self._average_column)[self._origin.kept]
            shown.append(pictures.against_average(found, averages, self._average_column, quantity))
        if not few and found.discovers:
            shown.append(pictures.volcano(found, quantity))
        shown += [pictures.against_data(found, quantity), pictures.check(found.bands)]
        shown.append(pictures.moves(found, quantity))
        if not self._applied and found.model.prior != "normal":
            shown.append(pictures.influence(self.influence(measure), self.domain, measure))
        return shown


def _same(first: Measure, second: Measure) -> bool:
    """Apart from the last bits of the weights, which a new Measure rescales."""
    same = np.array_equal(first.atoms, second.atoms)
    return same and np.allclose(first.weights, second.weights, rtol=1e-12, atol=0)


def _is_finite(value: object) -> bool:
    return isinstance(value, int | float | np.number) and math.isfinite(value)


def check_threshold(threshold: float) -> None:
    require(
        _is_finite(threshold) and threshold >= 0,
        f"The threshold is {threshold}. Give a size of effect: finite, and not negative.",
    )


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
