"""Standard errors from what a table holds: variances, test statistics, p-values or intervals."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy
from numpy.typing import ArrayLike

from fwcli.core.arrays import Array, Points, Values
from fwcli.core.errors import require
from fwcli.core.settings import Sources, logger
from fwcli.problems.mixtures.checks import as_floats, check_rows
from fwcli.problems.mixtures.mixture import MixtureSettings
from fwcli.problems.mixtures.tabulated import Tabulated

# Outside this range, the square of a standard error or of its inverse is not a float.
LEAST_SE, MOST_SE = 1e-70, 1e70
# An estimate further than this share of its interval from the middle is more than rounded.
OFF_CENTRE = 0.02
# What DESeq2, edgeR, limma, Seurat and PLINK call p-values, raw and corrected for multiple tests.
P_VALUE = re.compile(r"p([\W_]?val(ue)?s?)?", re.IGNORECASE)
CORRECTED = re.compile(r"adj|fdr|bonf|holm|^bh$|^q([\W_]?val(ue)?s?)?$", re.IGNORECASE)


def shared_sigma(sigma: ArrayLike, dim: int) -> Points:
    shared = as_floats("sigma (one number, or one per coordinate)", sigma, (1, dim))
    require(
        ((shared >= LEAST_SE) & (shared <= MOST_SE)).all(),
        f"sigma is {sigma!s}. Give a standard deviation of the noise that is positive, and "
        f"between {LEAST_SE:g} and {MOST_SE:g}.",
    )
    return shared


def standard_errors(se: Array, shape: tuple[int, ...]) -> Points:
    """A user's standard errors, checked and spread to the shape (n, dim)."""
    reason = "a standard error must be positive, or the likelihood has no maximum. Correct the row"
    check_rows("se", se > 0, reason)
    reason = f"a standard error below {LEAST_SE:g} is too small to square. Use smaller units"
    check_rows("se", se >= LEAST_SE, reason)
    se = as_floats("se", se[:, None] if se.ndim == 1 else se, shape)
    return se if se.max() <= MOST_SE else np.where(se > MOST_SE, np.inf, se)


@dataclass(frozen=True)
class EstimateSettings(MixtureSettings):
    """A table of estimates. Its noise is given in one of the ways below, or else is 1."""

    sigma: float | list[float] | None = None  # of all rows
    se_columns: list[str] | None = None  # one per coordinate, or one for all; so are the next four
    variance_columns: list[str] | None = None
    statistic_columns: list[str] | None = None  # t or z: the estimate over its standard error
    p_columns: list[str] | None = None  # two-sided, for a true value of 0
    log_p_columns: list[str] | None = field(default=None, kw_only=True)  # −log10 of those
    interval_columns: list[str] | None = None  # the lower and upper end, for each coordinate
    interval_level: float = 0.95
    ratios: bool = False  # estimates and intervals are odds or hazard ratios: fit their logarithms

    def _ways(self) -> dict[str, Sequence[str]]:
        """The columns of each key <way>_columns that is set."""
        ways = ("se", "variance", "statistic", "p", "log_p", "interval")
        return {way: names for way in ways if (names := getattr(self, f"{way}_columns"))}

    def noise_columns(self) -> dict[str, Sequence[str]]:
        ways = self._ways()
        keys = [f"problem.{way}_columns" for way in ways]
        keys += [] if self.sigma is None else ["problem.sigma"]
        require(len(keys) <= 1, f"The noise is given twice. Keep one of {' and '.join(keys)}.")
        return {"se": next(iter(ways.values()), ())}

    def build(self, sources: Sources) -> Tabulated:
        problem = super().build(sources)
        problem._logged = self.ratios
        return problem

    def estimates(
        self, y: Points, given: Array | None, df: Values | float | None = None
    ) -> tuple[Points, Array | None]:
        """The estimates and their standard errors, from the columns; NaN where a cell is empty.

        With degrees of freedom, p-values and intervals are those of Student's t.
        """
        if self.ratios and self.data is not None:
            check_rows("y", ~(y <= 0), "a ratio must be positive. Is problem.ratios meant?")
            y = np.log(y)
        if given is None:
            if self.data is not None and self.sigma is None and not self._ways():
                logger.warning(
                    "The noise is not given, so its standard deviation is taken to be 1. If that "
                    "is wrong, so is the fit: set problem.se_columns or problem.sigma."
                )
            return y, None
        ((way, names),) = self._ways().items()
        dim = y.shape[1]
        if way == "interval":
            require(
                len(names) == 2 * dim,
                f"problem.interval_columns names {len(names)} columns for {dim} coordinates. "
                "Give the lower and the upper end for each of problem.columns.",
            )
            return y, self._from_intervals(y, given, df)
        require(
            len(names) in (1, dim),
            f"problem.{way}_columns names {len(names)} columns for {dim} coordinates. "
            "Give one for each of problem.columns, or one for all.",
        )
        _question_names(way, names)
        if way == "variance":
            check_rows("se", ~(given <= 0), "a variance must be positive. Correct the row")
            return y, np.sqrt(given)
        if way == "statistic":
            _require_signs(y, given, names)
        elif way == "p":
            given = _statistics(np.log(_positive_p(given)), df)
        elif way == "log_p":
            check_rows("se", ~(given < 0), "−log10 of a p-value cannot be negative")
            given = _statistics(-np.log(10) * given, df)
        return y, given if way == "se" else _from_statistics(y, given)

    def _from_intervals(self, y: Points, ends: Array, df: Values | float | None) -> Array:
        level = self.interval_level
        require(0 < level < 1, f"problem.interval_level is {level}. Give a number in (0, 1).")
        if self.ratios:
            check_rows("se", ~(ends < 0), "the end of a ratio's interval cannot be negative")
            with np.errstate(divide="ignore"):
                ends = np.log(ends)
        lower, upper = ends[:, 0::2], ends[:, 1::2]
        reason = "an interval's lower end, named first, must be below its upper end"
        check_rows("se", np.repeat(~(lower >= upper), 2, axis=1), reason)
        with np.errstate(invalid="ignore"):
            lopsided = np.abs(y - (lower + upper) / 2) > OFF_CENTRE * (upper - lower)
        if lopsided.mean() > 0.25:
            logger.warning(
                "%d estimates are not in the middle of their intervals, as the model takes them "
                "to be. For odds or hazard ratios, set problem.ratios=true.",
                lopsided.sum(),
            )
        return (upper - lower) / 2 / _statistics(np.log([[1 - level]]), df)


def _question_names(way: str, names: Sequence[str]) -> None:
    """Any positive numbers pass for errors, so only its name shows that a column is mistaken."""
    for name in names:
        if way in ("p", "log_p") and CORRECTED.search(name):
            logger.warning(
                "'%s' sounds corrected for multiple tests. If it is, the standard errors and the "
                "fit are wrong: give the raw p-values, or problem.se_columns.",
                name,
            )
        elif way != "p" and P_VALUE.fullmatch(name):
            logger.warning(
                "'%s' sounds like a p-value. If it is, the fit is wrong: give it in "
                "problem.p_columns, not problem.%s_columns.",
                name,
                way,
            )


def _positive_p(p: Array) -> Array:
    reason = "a p-value must be between 0 and 1. Give −log10 p in problem.log_p_columns"
    check_rows("se", ~((p < 0) | (p > 1)), reason)
    if not (p == 0).any():
        return p
    least = p.min(where=p > 0, initial=1.0)
    logger.warning(
        "%d p-values are 0, by rounding. Each counts as the least of the others, %.3g, which "
        "overstates its standard error.",
        (p == 0).sum(),
        least,
    )
    return np.where(p == 0, least, p)


def _statistics(log_p: Array, df: Values | float | None) -> Array:
    """The size of the statistic whose two-sided p-value has this logarithm."""
    if df is None:
        return -scipy.special.ndtri_exp(log_p - np.log(2))
    return -scipy.special.stdtrit(np.reshape(df, (-1, 1)), np.maximum(np.exp(log_p) / 2, 1e-300))


def _require_signs(y: Points, statistics: Array, names: Sequence[str]) -> None:
    """A t or z statistic changes sign with its estimate. A chi-squared or F statistic does not."""
    if statistics.shape != y.shape:
        return
    for name, estimates, own in zip(names, y.T, statistics.T, strict=True):
        known = np.abs(np.sign(estimates) * np.sign(own)) > 0
        require(
            not _has_both_signs(estimates[known]) or _has_both_signs(own[known]),
            f"The estimates have both signs and '{name}' has only one, so it is no t or z "
            "statistic. If it is chi-squared or F, give its p-values in problem.p_columns, or "
            "its square root with the estimate's sign.",
        )


def _has_both_signs(values: Values) -> bool:
    return bool((values < 0).any() and (values > 0).any())


def _from_statistics(y: Points, statistics: Array) -> Array:
    check_rows("se", ~np.isinf(statistics), "it makes the standard error 0. Correct the row")
    unknown = (y == 0) | (statistics == 0)
    if unknown.any():
        logger.warning(
            "%d standard errors cannot be told, since the estimate or its statistic is 0 "
            "(p = 1). They count as infinite.",
            unknown.sum(),
        )
    return np.where(unknown, np.inf, np.abs(y / np.where(unknown, 1, statistics)))
