"""A shrinkage's shared parameters: an estimated null, and how the prior depends on covariates."""

from __future__ import annotations

import functools
import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fwcli.core.arrays import Array, Values
from fwcli.core.domain import Box
from fwcli.core.errors import require
from fwcli.core.unknowns import Fit, Shared
from fwcli.problems.shrinkage.model import MOST_LOG_SCALE, Model
from fwcli.problems.shrinkage.noise import Estimates

NULL, CENTRE, MEAN, VARIANCE = "null_value", "centre", "mean", "variance"
# Quantiles of the estimates that are tried. A null that holds a twelfth of the rows is near one.
TRIED = np.linspace(0.02, 0.98, 13)
# The ranges let the mean move by so many of the estimates' standard deviations, and the log scale
# by this much, for each of a covariate's own.
MEAN_RANGE, SCALE_RANGE = 10.0, 5.0
# A slope of the log scale is well known if it errs by less than this for each of the covariate's
# standard deviations. A scale that is 5% too small makes a 95% interval cover 93.7%.
WELL_KNOWN = 0.05
# A profile interval takes some tens of fits. Only the prior `normal` makes them quickly, and
# beyond so many rows its likelihood is close to quadratic anyway.
PROFILED = 2000
# Covariates are dependent if a combination of them, standardised, has less spread than this.
DEPENDENT = 1e-6


class _Range(NamedTuple):
    start: float
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Unknowns:
    """Covariates are centred on their averages, so that the coefficients are nearly independent."""

    given: Model  # what the settings say
    estimates_null: bool
    rows: Estimates
    counts: Values
    covariates: Mapping[str, Values]
    moving: Sequence[str]  # the names of those on which the mean depends
    stretching: Sequence[str]  # and the log scale

    @functools.cached_property
    def _trust(self) -> Values:
        """Weights that favour precise rows, but let none outweigh all the others."""
        trust = self.counts / (self.rows.se**2 + np.median(self.rows.se) ** 2)
        return trust / trust.sum()

    def _spread(self, values: Values) -> float:
        return math.sqrt(self._trust @ np.square(values - self._trust @ values))

    @functools.cached_property
    def _averages(self) -> dict[str, float]:
        return {name: float(self._trust @ column) for name, column in self.covariates.items()}

    def _standard(self, names: Sequence[str]) -> tuple[Array, Values]:
        """The covariates with mean 0 and spread 1, a row for each, and their spreads."""
        spreads = np.array([self._spread(self.covariates[name]) or 1.0 for name in names])
        centred = [self.covariates[name] - self._averages[name] for name in names]
        return np.reshape(centred, (len(names), len(self.rows))) / spreads[:, None], spreads

    @functools.cached_property
    def _tried(self) -> Values:
        return np.unique(
            np.quantile(self.rows.y, TRIED, weights=self._trust, method="inverted_cdf")
        )

    @functools.cached_property
    def ranges(self) -> dict[str, _Range]:
        """By the parameters' names. The mean starts at its weighted least-squares fit."""
        given, y, normal = self.given, self.rows.y, self.given.prior == "normal"
        if not (self.estimates_null or normal or self.covariates):
            return {}
        trust, found = self._trust, {}
        mean, noise = float(trust @ y), float(trust @ (self.rows.se + 0 * y))
        size = math.hypot(self._spread(y), noise)
        if self.estimates_null:
            ends = self._tried[0] - noise, self._tried[-1] + noise
            found[NULL] = _Range(self._tried[len(self._tried) // 2], *ends)
        if normal or self.moving or not given.has_null:
            ends = mean - MEAN_RANGE * size, mean + MEAN_RANGE * size
            found[MEAN if normal else CENTRE] = _Range(mean, *ends)
        columns, spreads = self._standard(self.moving)
        slopes = np.linalg.lstsq((columns * trust) @ columns.T, columns @ (trust * (y - mean)))[0]
        for name, slope, spread in zip(self.moving, slopes, spreads, strict=True):
            most = abs(slope) + MEAN_RANGE * size
            found[f"mean: {name}"] = _Range(slope / spread, -most / spread, most / spread)
        for name, column, spread in zip(
            self.stretching, *self._standard(self.stretching), strict=True
        ):
            most = min(SCALE_RANGE, MOST_LOG_SCALE / max(np.abs(column).max(), 1)) / spread
            found[f"log scale: {name}"] = _Range(0.0, -most, most)
        if normal:
            found[VARIANCE] = _Range(self._spread(y - slopes @ columns) ** 2, 0.0, (4 * size) ** 2)
        return found

    def shared(self, level: float) -> Shared | None:
        if not self.ranges:
            return None
        for names in filter(None, (self.moving, self.stretching)):
            columns = self._standard(names)[0]
            varying = all(np.ptp(self.covariates[name]) for name in names)
            require(
                varying
                and np.linalg.eigvalsh((columns * self._trust) @ columns.T)[0] > DEPENDENT**2,
                f"Of the covariates {', '.join(names)}, one is constant or follows from the "
                "others. Leave it out: the intercept is always fitted.",
            )
        start, lower, upper = np.array(list(self.ranges.values())).T
        starts = np.tile(start, (len(self._tried) if self.estimates_null else 1, 1))
        if self.estimates_null:
            starts[:, 0] = self._tried
        profiled = level if self.given.prior == "normal" and len(self.rows) <= PROFILED else None
        return Shared(Box(lower, upper, list(self.ranges)), starts, self.counts.sum(), profiled)

    def model(self, theta: Values | None = None) -> Model:
        """At these values, or else at the start."""
        values = {name: float(own.start) for name, own in self.ranges.items()}
        if theta is not None:
            values = dict(zip(values, map(float, theta), strict=True))
        null = values.get(NULL, self.given.null)
        centre = null if self.given.has_null else float(self._trust @ self.rows.y)
        return replace(
            self.given,
            null=null,
            centre=values.get(CENTRE, values.get(MEAN, centre)),
            averages=self._averages if self.covariates else {},
            mean_slopes={name: values[f"mean: {name}"] for name in self.moving},
            scale_slopes={name: values[f"log scale: {name}"] for name in self.stretching},
            variance=values.get(VARIANCE),
        )

    def concluded(self, fit: Fit) -> Model:
        model = self.model(fit.theta)
        own = [list(self.ranges).index(f"mean: {name}") for name in self.moving]
        if not own or fit.covariance is None:
            return model
        covariance = fit.covariance[np.ix_(own, own)]
        known = np.isfinite(covariance).all()
        return replace(model, covariance=covariance.tolist()) if known else model

    def loose_scale_slopes(self, fit: Fit) -> Shared | None:
        """The slopes of the log scale, if the fit leaves any of them in much doubt."""
        names = [f"log scale: {name}" for name in self.stretching]
        errors = [own.standard_error for own in fit.parameters if own.name in names]
        if not errors or (np.array(errors) * self._standard(self.stretching)[1] < WELL_KNOWN).all():
            return None
        _, lower, upper = np.array([self.ranges[name] for name in names]).T
        return Shared(Box(lower, upper, names))

    def table(self, fit: Fit, level: float) -> dict[str, Any]:
        """The coefficients. Where no profile interval was sought, it is estimate ± z·error."""
        z = statistics.NormalDist().inv_cdf((1 + level) / 2)

        def wald(name: str, estimate: float, error: float) -> tuple[Any, ...]:
            return name, estimate, error, estimate - z * error, estimate + z * error

        normal = self.given.prior == "normal"
        rows = [
            (p.name, p.estimate, p.standard_error, p.lower, p.upper)
            if len(p.profile)
            else wald(p.name, p.estimate, p.standard_error)
            for p in fit.parameters
        ]
        if normal and self.moving:
            at_zero = np.array([1, *(-self._averages[name] for name in self.moving)])
            own = slice(len(at_zero))
            variance = (
                math.nan if fit.covariance is None else at_zero @ fit.covariance[own, own] @ at_zero
            )
            rows.insert(1, wald("mean: intercept", at_zero @ fit.theta[own], math.sqrt(variance)))
        names, *numbers = zip(*rows, strict=True)
        header = ("estimate", "standard_error", "lower", "upper")
        return {"parameter": list(names)} | dict(zip(header, np.array(numbers), strict=True))
