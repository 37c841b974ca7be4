"""A mixture on a user's rows: what is fitted, and what is reported for each row."""

from __future__ import annotations

import functools
import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from fwcli.core.arrays import Values
from fwcli.core.domain import Box
from fwcli.core.errors import require
from fwcli.core.measure import Measure
from fwcli.core.problem import Certificate
from fwcli.core.settings import Rows, Sources, TableSettings
from fwcli.core.view import View
from fwcli.engine.proof.terms import Piecewise
from fwcli.engine.rows.family import Family
from fwcli.problems.mixtures import pictures, posterior
from fwcli.problems.mixtures.checks import RowError
from fwcli.problems.mixtures.likelihood import PooledLikelihood
from fwcli.problems.mixtures.tabulated import Tabulated

CAUTION = (
    "The fitted prior has few atoms, so lower and upper are too narrow and lfsr is too small: "
    "do not report them or count discoveries by them. The posterior means are sound. For "
    "intervals and discoveries, give estimates and standard errors to problem=shrinkage."
)
WITHIN_ROWS = (
    "The atoms were kept within {}, where the rows are. Under constraints the best ones may lie "
    "further out: to allow that, set problem.base.bounds."
)


class Mixture(PooledLikelihood, Tabulated):
    """The maximum-likelihood mixing distribution of some rows, and their posteriors."""

    _null_value = 0.0
    _unknowns = "true values"  # what the distribution is of, for a report's title
    _closed_at_rows = False  # whether the rows gave the domain a side that the user left open

    def __init__(self, rows: Family, weights: ArrayLike | None, bounds: ArrayLike | None) -> None:
        informative = np.full(len(rows), np.isfinite(rows.scales).any(axis=1))
        used = self._screen(informative, weights)
        self._rows, self._used = rows, rows if used.all() else rows.take(used)
        self._set_domain(self._bounded(bounds))

    def _bounded(self, bounds: ArrayLike | None) -> Box:
        dim = self._rows.scales.shape[1]
        box = Box.everywhere(dim) if bounds is None else Box.from_bounds(bounds)
        require(box.dim == dim, f"The bounds have {box.dim} pairs for {dim} coordinates.")
        self._closed_at_rows = not box.bounded
        low, high = self._used.extent(box)  # nothing is lost by closing an open side there
        return Box(
            np.where(np.isfinite(box.lower), box.lower, low),
            np.where(np.isfinite(box.upper), box.upper, high),
        )

    @functools.cached_property
    def _pooled(self) -> tuple[Family, Values]:  # type: ignore[override]
        family, counts = self._used.pooled(self._used_counts)
        shares = counts[:1] if counts.strides == (0,) else counts  # equal ones take no memory
        return family, np.broadcast_to(shares / self._total, counts.shape)

    def prove_tilted(
        self, measure: Measure, tolerance: float, tilt: Piecewise
    ) -> Certificate | None:
        """For constraints. None if the proof is given up, or is loose with no point to blame."""
        if not math.isfinite(objective := self.objective(measure)):
            return None
        found = self._bound(measure, tolerance, self._budget, tilt)
        gap = self._gap(found, measure)
        if gap == math.inf or (gap > tolerance and not len(found.peaks)):
            return None
        notes = (WITHIN_ROWS.format(self.domain),) if self._closed_at_rows else ()
        return Certificate(objective, gap, "proved", found.peaks, notes=notes)

    def log_likelihood(self, measure: Measure) -> float:
        """Σ_i weight_i · log ∫L_i dμ, with all constants."""
        self._check(measure)
        if math.isfinite(objective := self.objective(measure)):
            return -self._total * objective
        return float(self._used_counts @ posterior.log_marginals(self._used, measure))

    def posterior(
        self, measure: Measure, level: float = 0.95, null_value: float = 0.0
    ) -> dict[str, Values]:
        """Each row's posterior under the prior `measure`, as columns in the rows' order.

        The columns are posterior_mean, posterior_sd, posterior_median, lower and upper (an
        equal-tailed interval of at least this level) and lfsr, the smaller of P(x ≤ null_value)
        and P(x ≥ null_value). In several dimensions each name ends in _<coordinate>.
        """
        self._check(measure)
        table = posterior.statistics(self._rows, measure, level, null_value)
        endings = [""] if measure.dim == 1 else [f"_{name}" for name in self.domain.names]
        columns = {
            statistic + ending: table[slot, axis]
            for axis, ending in enumerate(endings)
            for slot, statistic in enumerate(posterior.STATISTICS)
        }
        return self._in_place(columns)

    def _check(self, measure: Measure) -> None:
        require(
            measure.dim == self.domain.dim,
            f"The measure has {measure.dim} coordinates and the rows have {self.domain.dim}.",
        )

    def summary(self, measure: Measure) -> dict[str, Any]:
        counts = self._row_counts()
        used = counts["rows"] - counts["rows_missing"]
        return {
            "title": f"The distribution of {self._unknowns} behind {used:,} row{'s' * (used != 1)}",
            "headline": _headline(measure),
            "log_likelihood": self.log_likelihood(measure),
            **counts,
            "caution": CAUTION,
        }

    def _columns(self, measure: Measure) -> dict[str, Values]:
        return self.posterior(measure, self._level, self._null_value)

    def views(self, measure: Measure) -> list[View]:
        names = self._labels([name.replace("x", "y") for name in self.domain.names])
        return pictures.views(self._used, self._used_counts / self._total, measure, names)


def _headline(measure: Measure) -> str:
    atoms = f"The fitted distribution has {len(measure):,} atom{'s' * (len(measure) > 1)}"
    if measure.dim > 1:
        return f"{atoms} in {measure.dim} dimensions."
    mean = measure.weights @ measure.atoms[:, 0]
    spread = math.hypot(*np.sqrt(measure.weights) * (measure.atoms[:, 0] - mean))
    return f"{atoms}, a mean of {mean:.6g} and a standard deviation of {spread:.4g}."


@dataclass(frozen=True)
class MixtureSettings(TableSettings):
    """What every family's settings share. Without `data`, `n` rows are simulated."""

    n: int = 1500
    level: float = 0.95  # of the credible intervals
    posterior_format: Literal["csv", "parquet"] = "csv"
    null_value: float = 0.0  # the local false sign rate is about the side of this value
    proof_budget: float | None = None  # in likelihood evaluations

    @abstractmethod
    def noise_columns(self) -> dict[str, Sequence[str]]:
        """The table's further columns, by the argument of `mixture` that takes them."""

    @abstractmethod
    def simulate(self, rng: np.random.Generator) -> dict[str, Values]:
        """Built-in data: y, and any of the further arguments."""

    @abstractmethod
    def mixture(self, y: Values, weights: Values | None, **noise: Values) -> Tabulated:
        """The problem on arrays of shape (rows, columns)."""

    def build(self, sources: Sources) -> Tabulated:
        require(self.n >= 1, f"problem.n is {self.n}. Give at least 1.")
        require(0 < self.level < 1, f"problem.level is {self.level}. Give a number in (0, 1).")
        require(
            self.proof_budget is None or self.proof_budget >= 0,
            f"problem.proof_budget is {self.proof_budget}. Give a number that is not negative.",
        )
        noise = {key: names for key, names in self.noise_columns().items() if names}
        rows = self.rows(sources, [name for names in noise.values() for name in names])
        problem = self._simulated(sources) if rows is None else self._from_table(rows, noise)
        problem._level, problem.proof_budget = self.level, self.proof_budget
        if isinstance(problem, Mixture):
            problem._null_value = self.null_value
        if self.posterior_format == "parquet":
            problem._table_name = "posterior.parquet"
        return problem

    def _simulated(self, sources: Sources) -> Tabulated:
        arrays = self.simulate(sources.rng)
        problem = self.mixture(weights=None, **arrays)
        problem._origin = {
            name if array.shape[1] == 1 else f"{name}{axis + 1}": column
            for name, array in arrays.items()
            for axis, column in enumerate(array.T)
        }
        return problem

    def _from_table(self, rows: Rows, noise: dict[str, Sequence[str]]) -> Tabulated:
        ends = np.cumsum([len(names) for names in noise.values()], dtype=int)
        arrays = dict(zip(noise, np.split(rows.extras, ends, axis=1), strict=False))
        try:
            problem = self.mixture(rows.points, rows.weights, **arrays)
        except RowError as error:
            names = noise.get(error.argument, rows.names)
            valid = error.valid.reshape(len(error.valid), -1)
            for name, column in zip(names, valid.T, strict=False):
                rows.check(column, name, error.reason)
            raise
        problem._origin = rows
        if len(rows.names) > 1:
            problem.domain.names = tuple(rows.names)
        return problem
