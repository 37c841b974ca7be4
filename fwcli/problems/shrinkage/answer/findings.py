"""What a fitted prior says of some rows: their posteriors, the headline, and any cautions."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fwcli.core.arrays import Array, Values
from fwcli.core.view import Excerpt
from fwcli.problems.shrinkage.answer import adequacy
from fwcli.problems.shrinkage.model import Model
from fwcli.problems.shrinkage.noise import Estimates
from fwcli.problems.shrinkage.posterior.prior import DISCOVERY, Prior

# With fewer rows than this for each component, 95% intervals were seen to cover under 93%.
ROWS_PER_COMPONENT = 50
# With fewer degrees of freedom, a raw variance errs by over a third of itself.
SMALL_DF = 18
# A null that the rows themselves give less than this share is there only because of null_rows.
EMPTY_NULL = 0.02
# No page shows more rows of an excerpt.
EXCERPT_ROWS = 100

FEW_ROWS = (
    "There are few rows to fit this prior to, and the posteriors do not allow for all the error "
    "in it, so the intervals may be too narrow. The priors normal and scale_mixture need the "
    "fewest rows."
)
UNPULLED = (
    "With so few problem.null_rows the mass at the null may come out far too small, and then so "
    "does lfsr. Keep the default for discoveries."
)
COLLAPSED = (
    "Under this prior most intervals have no width, although weak effects would look the same. "
    "Those of problem.prior=adaptive allow for that."
)
NO_NULL = (
    "Hardly any row is at the null, so the discoveries say little. For a ranking or a "
    "meta-analysis, set problem.null_value=none."
)
RAW_VARIANCES = (
    "problem.df is small. It is right for moderated standard errors, such as limma's. If yours "
    "are raw sample estimates, it makes false discoveries: use problem.variance_df instead."
)
MISFIT = (
    "The model does not fit: the data leave the band of plots/fit.png ({}). The prior or the noise "
    "is wrong, so treat the intervals and rates with care."
)
DEPENDS = (
    "The effects' {} on the standard error, and the model does not allow for it, so precise rows "
    "and noisy rows are shrunk wrongly. Add log(se) to problem.{}."
)


@dataclass(frozen=True, eq=False)
class Findings:
    model: Model
    prior: Prior
    rows: Estimates  # standardised
    estimates: Values  # as the user gave them
    covariates: Mapping[str, Values]
    counts: Values
    is_used: Array
    level: float
    threshold: float

    @property
    def discovers(self) -> bool:
        """Without a null or a threshold, there is nothing to discover, and the rows are ranked."""
        return self.model.has_null or self.threshold > 0

    @functools.cached_property
    def posterior(self) -> dict[str, Values]:
        table = self.prior.posterior(self.rows, self.counts, self.level, self.threshold)
        if self.model.has_null:
            return table
        falling = -table["posterior_mean"]
        dropped = ["lfdr"] if self.discovers else ["lfdr", "lfsr", "svalue", "p_exceeds"]
        kept = {name: column for name, column in table.items() if name not in dropped}
        return kept | {"rank": 1 + np.searchsorted(np.sort(falling), falling)}

    @functools.cached_property
    def discoveries(self) -> Array:
        return self.prior.discoveries(self.rows, self.threshold)

    @functools.cached_property
    def used(self) -> Estimates:
        return self.rows if self.is_used.all() else self.rows.take(self.is_used)

    @functools.cached_property
    def checked(self) -> Array:
        """The numbers of the rows that stand for all in the checks and in the histogram."""
        return np.flatnonzero(self.is_used)[adequacy.some_rows(self.used)]

    @functools.cached_property
    def bands(self) -> list[adequacy.Band]:
        return adequacy.bands(self.prior, self.rows.take(self.checked), self.counts[self.checked])

    @property
    def rule(self) -> str:
        if not self.threshold:
            return f"local false sign rate below {DISCOVERY}"
        beyond = f"further than {self.threshold:g} from {self.model.null:.4g}"
        return f"over {1 - DISCOVERY:.0%} sure of their sign, and to be {beyond}"

    def entries(self) -> dict[str, Any]:
        """The first of the summary's."""
        model, total = self.model, float(self.counts[self.is_used].sum())
        rows = f"{total:,.10g} {'row' if total == 1 else 'rows'}"
        found: dict[str, Any] = {
            "title": f"{'Shrinkage' if model.has_null else 'Ranking'} of {rows}"
        }
        if self.discovers:
            count = float(self.counts[self.discoveries].sum())
            noun = "discovery" if count == 1 else "discoveries"
            found["headline"] = f"{count:,.10g} {noun} among {rows} ({self.rule})"
            found["discoveries"] = int(count) if count.is_integer() else count
        else:
            mean, spread = self.moments
            found["headline"] = (
                f"The ranking of {rows}, whose true values have a mean of {mean:.4g} and a "
                f"standard deviation of {spread:.3g}"
            )
        if model.has_null:
            found |= {"null_share": self.prior.null_share, "null_value": model.null}
        return found

    @property
    def moments(self) -> tuple[float, float]:
        """The mean and standard deviation of a prior with no null, over these rows' covariates."""
        slab, rows = self.prior.slab, self.used
        means, variances = (a.ravel() for a in slab.moments(np.zeros(1), np.full((1, 1), 1e100)))
        centre = slab.weights @ means
        own = slab.weights @ (np.square(means - centre) + variances)
        each, unit, counts = np.broadcast_arrays(
            rows.unit * (centre - rows.null), rows.unit, self.counts[self.is_used]
        )
        mean = np.average(each, weights=counts)
        variance = np.average(np.square(each - mean) + own * unit**2, weights=counts)
        return float(self.model.null + mean), float(variance**0.5)

    def doubts_of_the_fit(self, null_rows: float, components: int) -> Iterator[str]:
        """Cautions that apply only if the prior was fitted to these rows."""
        model, total = self.model, self.counts[self.is_used].sum()
        if model.has_null and null_rows < 1:
            yield UNPULLED
        if total < ROWS_PER_COMPONENT * max(components, 1) and model.prior != "normal":
            yield FEW_ROWS
        if model.wider is None and self.prior.null_share > (1 + self.level) / 2:
            yield COLLAPSED
        at_null = self.prior.null_share * (total + null_rows) - null_rows
        empty = model.has_null and model.prior == "adaptive" and at_null < EMPTY_NULL * total
        if empty and not self.threshold and self.counts[self.discoveries].sum() > total / 2:
            yield NO_NULL

    def doubts_of_the_model(self) -> Iterator[str]:
        rows, model = self.rows.take(self.checked), self.model
        if rows.df is not None and rows.raw is None and np.median(rows.df) < SMALL_DF:
            yield RAW_VARIANCES
        if left := [band.name for band in self.bands if band.outside.any()]:
            yield MISFIT.format(", ".join(left))
        allowed = {
            way: [self.covariates[name][self.checked] for name in names]
            for way, names in (("mean", model.mean_slopes), ("size", model.scale_slopes))
        }
        if ways := list(adequacy.dependences(self.prior, rows, self.counts[self.checked], allowed)):
            verb = "depends" if len(ways) == 1 else "depend"
            key = "scale_covariates" if ways == ["size"] else "covariates"
            yield DEPENDS.format(f"{' and '.join(ways)} {verb}", key)

    def leading(self) -> Array:
        """The numbers of the surest discoveries, or of the highest rows, in that order."""
        table = self.posterior
        if not self.discovers:
            return np.argsort(table["rank"], kind="stable")[:EXCERPT_ROWS]
        found = np.flatnonzero(table["lfsr"] < DISCOVERY)
        size = np.abs(table["posterior_mean"][found] - self.model.null)
        return found[np.lexsort([-size, table["lfsr"][found]])[:EXCERPT_ROWS]]

    def excerpt(self, rows: Array, labels: Mapping[str, Any]) -> Excerpt:
        """Of these rows, with the user's columns that tell them apart."""
        columns = dict(labels)
        for name in ("posterior_mean", "lower", "upper", "lfsr" if self.discovers else "rank"):
            columns[name + "_" * (name in labels)] = self.posterior[name][rows]
        title = "The surest discoveries" if self.discovers else "The top of the ranking"
        note = f"lower and upper are the ends of a {100 * self.level:g}% interval."
        return Excerpt(title, columns, note, "posterior")
