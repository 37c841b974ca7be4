"""Shrinkage of noisy estimates under the most likely prior that has a mass at the null."""

from __future__ import annotations

import functools
import itertools
import math
from dataclasses import replace
from typing import Any, Literal, get_args

import numpy as np
import scipy
from numpy.typing import ArrayLike

from fwcli.core.arrays import Memory, Values
from fwcli.core.domain import Box
from fwcli.core.errors import require, unknown
from fwcli.core.measure import Measure
from fwcli.core.problem import Certificate
from fwcli.core.view import View
from fwcli.problems.mixtures.checks import as_floats, check_rows
from fwcli.problems.mixtures.errors import MOST_SE, shared_sigma, standard_errors
from fwcli.problems.mixtures.likelihood import compressed
from fwcli.problems.mixtures.tabulated import Tabulated, by_rows
from fwcli.problems.shrinkage import likelihood, pictures, shapes
from fwcli.problems.shrinkage.likelihood import NullLikelihood, PooledNullLikelihood
from fwcli.problems.shrinkage.location import best_null
from fwcli.problems.shrinkage.noise import Estimates, degrees_of_freedom
from fwcli.problems.shrinkage.placed import Placed
from fwcli.problems.shrinkage.prior import Prior
from fwcli.problems.shrinkage.shapes import Components

PriorName = Literal["smooth", "scale_mixture", "unimodal", "symmetric_unimodal"]

# Further than this many of its widths beyond the bounds, a row's likelihood nears underflow.
MOST_OUTSIDE = 20
# With fewer rows than this for each component, 95% intervals were seen to cover under 93%.
ROWS_PER_COMPONENT = 50
FEW_ROWS = (
    "There are few rows to fit this prior to, and the posteriors ignore the error in it, so "
    "the intervals are too narrow. Of the priors, scale_mixture needs the fewest rows."
)
ESTIMATED = (
    "The null was found by a search, which could have missed a better one. The gap is that among "
    "the priors with this null, and the posteriors ignore the error in it."
)
UNPULLED = (
    "With so few problem.null_rows the mass at the null may come out far too small, and then so "
    "does lfsr. Keep the default for discoveries."
)


class Shrinkage(Placed, Tabulated):
    """The prior of x from rows y_i = x_i + se_i·ε_i, with ε normal, or t if `df` is given.

    Give the noise as `sigma`, one number (default 1), or as `se`, one per row. The prior is a mass
    at `null_value` (a number, or "estimate") plus components, which each atom (location, scale)
    describes; the null's scale is 0.

    | `prior` | component |
    | smooth | N(location, scale²), with the median standard error as the scale |
    | scale_mixture | N(null, scale²) |
    | unimodal | uniform from the null to null + scale, which has a sign |
    | symmetric_unimodal | uniform on null ± scale |

    J is minus the mean log-likelihood of the rows, which `weights` count, and of `null_rows` more
    that are known to be null. `bounds` confine smooth's locations and unimodal's ends.
    """

    _threshold = 0.0

    @by_rows("y", "se", "df", "weights")
    def __init__(
        self,
        y: ArrayLike,
        sigma: float | None = None,
        *,
        se: ArrayLike | None = None,
        df: ArrayLike | None = None,
        prior: PriorName = "smooth",
        null_value: float | Literal["estimate"] = 0.0,
        null_rows: float = 9.0,
        weights: ArrayLike | None = None,
        bounds: ArrayLike | None = None,
    ) -> None:
        if prior not in get_args(PriorName):
            raise unknown("prior", prior, get_args(PriorName))
        require(
            null_value == "estimate" or _is_finite(null_value),
            f"null_value is {null_value!r}. Give a finite number, or 'estimate'.",
        )
        require(
            _is_finite(null_rows) and null_rows >= 0,
            f"null_rows is {null_rows!r}. Give a number that is not negative.",
        )
        self._rows, informative = _estimates(y, sigma, se, df)
        self._is_used = self._screen(informative, weights)
        self._used = self._rows if self._is_used.all() else self._rows.take(self._is_used)
        self._prior_name, self._null_rows = prior, float(null_rows)
        self._fixed = None if null_value == "estimate" else float(null_value)
        self._shape = shapes.named(prior, self._used.se, self._used_counts)
        self._bounds = self._checked_bounds(bounds)
        self.convex = self._fixed is not None
        if not self.convex or self._rows.df is not None:
            self.prove = None  # type: ignore[assignment]

    def _checked_bounds(self, bounds: ArrayLike | None) -> Box:
        if bounds is None:
            return Box.everywhere(1)
        box, rows = Box.from_bounds(bounds), self._rows
        require(
            self._shape.signed and self._fixed is not None,
            "Bounds apply only to the priors smooth and unimodal, with a fixed null. Drop them.",
        )
        require(
            box.dim == 1 and box.lower[0] <= (self._fixed or 0) <= box.upper[0],
            f"The bounds are {bounds!s}. Give one [low, high] pair that holds the null value.",
        )
        outside = np.abs(rows.y - box.project(rows.y)) / self._shape.blurred(rows.se)
        reason = f"it lies over {MOST_OUTSIDE} standard errors outside the bounds. Widen them"
        check_rows("y", (outside <= MOST_OUTSIDE) | ~self._is_used, reason)
        return box

    @functools.cached_property
    def _pooled(self) -> tuple[Estimates, Values]:
        rows, counts = likelihood.pooled(self._used, self._used_counts, self._shape)
        return rows, counts / (self._total + self._null_rows)

    def _about(
        self, null: float, rows: Estimates, weights: Values, kind: type[NullLikelihood]
    ) -> NullLikelihood:
        pull = self._null_rows / (self._total + self._null_rows)
        return kind(rows.about(null), weights, self._shape, self._line(null), pull)

    def _line(self, null: float) -> Box:
        low, high = self._shape.extent(np.array([self._used.y.min(), self._used.y.max()]) - null)
        high = min(high, self._bounds.upper[0] - null)
        return Box(max(low, self._bounds.lower[0] - null), max(high, shapes.NULL))

    @functools.cached_property
    def domain(self) -> Components:  # type: ignore[override]
        if (null := self._fixed) is None:
            rows = likelihood.Shortener(*self._pooled)(compressed) or self._pooled
            null = best_null(lambda null: self._about(null, *rows, NullLikelihood), *rows)
        return Components(self._shape, null, self._line(null))

    @functools.cached_property
    def _inner(self) -> NullLikelihood:  # type: ignore[override]
        inner = self._about(self.domain.null, *self._pooled, PooledNullLikelihood)
        inner.proof_budget = self.proof_budget
        return inner

    def prove(self, measure: Measure, tolerance: float) -> Certificate:
        found = self._inner.prove(self._inside(measure), tolerance)
        assert found.points is not None
        return replace(found, points=self.domain.atoms(found.points))

    def certify(
        self, measure: Measure, state: Memory, tolerance: float, rng: np.random.Generator
    ) -> Certificate:
        if self._rows.df is None:
            found = Shrinkage.prove(self, measure, tolerance)
        else:
            points, values = self.search(measure, rng)
            found = Certificate(self.objective(measure), max(0, -values[0]), "searched", points)
        if self.convex:
            return found
        return replace(found, kind="searched", notes=(*found.notes, ESTIMATED))

    def _prior(self, measure: Measure, threshold: float = 0.0) -> Prior:
        """The measure has the last word on the null and the scales, for it may be of other rows."""
        measure = measure.pruned()
        require(
            measure.dim == 2 and self._shape.holds(measure.atoms),
            f"The measure is not a fit of the prior '{self._prior_name}'. Give the prior that "
            "it was fitted with.",
        )
        (locations, scales), weights = measure.atoms.T, measure.weights
        wide, known = scales != 0, self._shape.null_of(measure.atoms)
        null = self.domain.null if known is None else known
        slab = self._shape.slab(weights[wide], locations[wide] - null, scales[wide], threshold)
        return Prior(null, float(weights[~wide].sum()), slab)

    def posterior(
        self, measure: Measure, level: float = 0.95, threshold: float = 0.0
    ) -> dict[str, Values]:
        """Each row's posterior under the prior `measure`, as columns in the rows' order.

        They are those of `Deconvolution`, and then lfdr, the chance of the null; svalue, the mean
        lfsr of the rows whose lfsr is no larger; and p_exceeds, P(|x − null| > threshold).
        """
        require(0 < level < 1, f"The credible level is {level}. Give a number between 0 and 1.")
        check_threshold(threshold)
        prior = self._prior(measure, threshold)
        return self._in_place(prior.posterior(self._rows, self._counts, level, threshold))

    def _columns(self, measure: Measure) -> dict[str, Values]:
        return self.posterior(measure, self._level, self._threshold)

    def log_likelihood(self, measure: Measure) -> float:
        """Σ_i weight_i · log ∫L_i dμ, with all constants and without the null rows."""
        prior = self._prior(measure)
        fitted = self._recent and np.array_equal(self.domain.project(measure.atoms), measure.atoms)
        if fitted and math.isfinite(objective := self.objective(measure)):  # it is known already
            pull = scipy.special.xlogy(self._null_rows, prior.null_share)
            return float(-(self._total + self._null_rows) * objective - pull)
        return float(self._used_counts @ prior.log_marginals(self._used))

    def summary(self, measure: Measure) -> dict[str, Any]:
        prior = self._prior(measure)
        discoveries = float(self._counts[prior.discoveries(self._rows)].sum())
        scales = measure.pruned().atoms[:, 1]
        few = self._total < ROWS_PER_COMPONENT * max(int(np.count_nonzero(scales)), 1)
        cautions = list(itertools.compress([UNPULLED, FEW_ROWS], [self._null_rows < 1, few]))
        return {
            "discoveries": int(discoveries) if discoveries.is_integer() else discoveries,
            "null_share": prior.null_share,
            "null_value": prior.null,
            "prior": self._prior_name,
            "smoothing": float(scales.max()) or None if self._prior_name == "smooth" else None,
            "log_likelihood": self.log_likelihood(measure),
            **self._row_counts(),
            **({"caution": " ".join(cautions)} if cautions else {}),
        }

    def views(self, measure: Measure) -> list[View]:
        (name,) = self._labels(["y"])
        shown = pictures.views(self._prior(measure), self._used, self._used_counts, name)
        return [*shown, pictures.influence(self.influence(measure), self.domain, measure)]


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
