"""What a shrinkage reports for a measure, which may be a fit to other rows."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any, Self

import numpy as np
import scipy

from fwcli.core.arrays import Values
from fwcli.core.errors import require
from fwcli.core.measure import Measure
from fwcli.core.problem import Columns
from fwcli.core.result import Result
from fwcli.core.settings import Rows, logger
from fwcli.core.view import Excerpt, View
from fwcli.problems.shrinkage.answer import labels, pictures
from fwcli.problems.shrinkage.answer.findings import Findings
from fwcli.problems.shrinkage.covariates import names_used
from fwcli.problems.shrinkage.fitting import Fitting
from fwcli.problems.shrinkage.model import Model
from fwcli.problems.shrinkage.posterior.prior import Prior
from fwcli.problems.shrinkage.shapes import SHAPES
from fwcli.problems.shrinkage.widening import wider_prior

BARE = (
    "This measure is not the one that a solve returned, so its intervals are those of this prior "
    "alone, and may be too short. Give result.measure."
)


class Reporting(Fitting):
    _threshold = 0.0
    _average_column: str | None = None
    _applied = False  # whether the prior was fitted to other rows
    _latest_findings: tuple[Measure, Findings] | None = None

    def applied(self, run: Result, estimates: Mapping[str, float]) -> Self:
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
            **self._pooled(found),
            "prior": model.prior,
            "smoothing": float(scales.max()) or None if model.prior == "smooth" else None,
            "log_likelihood": self._log_likelihood(measure, found),
            **self._row_counts(),
            **self._words_seen(self._covariate_names()),
            "fitted": asdict(model),
            **({"caution": " ".join(cautions)} if cautions else {}),
        }

    def _pooled(self, found: Findings) -> dict[str, str]:
        """A meta-analysis leads with its pooled effect."""
        if self._applied or self._fit is None or found.discovers or found.model.prior != "normal":
            return {}
        table = self._unknowns.table(self._fit, self._level) if self._fit.parameters else {}
        if "mean" not in table.get("parameter", ()):
            return {}
        row = table["parameter"].index("mean")
        mean, lower, upper = (table[name][row] for name in ("estimate", "lower", "upper"))
        if not np.isfinite([lower, upper]).all():
            return {}
        return {
            "headline": f"The pooled mean is {mean:.4g} ({100 * self._level:g}% interval "
            f"{lower:.4g} to {upper:.4g}). The true values in the ranking have a standard "
            f"deviation of {found.moments[1]:.3g}."
        }

    def _covariate_names(self) -> list[str]:
        if not isinstance(origin := self._origin, Rows):
            return []
        return [name for text in self._covariates for name in names_used(origin.table, text)]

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


def is_finite(value: object) -> bool:
    return isinstance(value, int | float | np.number) and math.isfinite(value)


def check_threshold(threshold: float) -> None:
    require(
        is_finite(threshold) and threshold >= 0,
        f"The threshold is {threshold}. Give a size of effect: finite, and not negative.",
    )
