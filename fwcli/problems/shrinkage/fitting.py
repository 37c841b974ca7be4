"""A shrinkage as the solver sees it: the likelihood at some shared parameters, and what follows."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Self

import numpy as np

from fwcli.core.arrays import Array, Memory, Values
from fwcli.core.domain import Box
from fwcli.core.measure import Measure
from fwcli.core.problem import Certificate, Problem
from fwcli.core.unknowns import Fit, Refit, Shared
from fwcli.problems.mixtures.likelihood import compressed
from fwcli.problems.mixtures.tabulated import Tabulated
from fwcli.problems.shrinkage import likelihood, shapes, variances
from fwcli.problems.shrinkage.likelihood import NullLikelihood, PooledNullLikelihood
from fwcli.problems.shrinkage.model import Model
from fwcli.problems.shrinkage.noise import Estimates
from fwcli.problems.shrinkage.placed import Placed
from fwcli.problems.shrinkage.shapes import Components, Shape
from fwcli.problems.shrinkage.unknowns import Unknowns
from fwcli.problems.shrinkage.widening import Floors, widened

# The prior `normal` keeps this share of the least spread that the rows could show, so that its
# atom is never taken for a null.
LEAST_NORMAL = 1e-6
ESTIMATED = (
    "The null was found by a search, which could have missed a better one. The gap is that among "
    "the priors with this null, and lfsr ignores the error in it."
)


class Fitting(Placed, Tabulated):
    """`Shrinkage` sets the attributes that have no value here. All else is worked out on demand,
    since a problem that only takes a fitted prior to new rows needs none of it."""

    _rows: Estimates  # with raw standard errors, if they are such
    _is_used: Array
    _variance_df: Values | None
    _settings: Model
    _estimates_null: bool
    _null_rows: float
    _bounds: Box
    _covariates: Mapping[str, Values] = {}
    _moving: tuple[str, ...] = ()  # the covariates of the prior's mean
    _stretching: tuple[str, ...] = ()  # and of its log scale
    _held = False  # whether the shared parameters are fixed, at the model's values
    _fit: Fit | None = None  # the run's, once it has ended

    @functools.cached_property
    def _unknowns(self) -> Unknowns:
        given, used = self._settings, slice(None) if self._is_used.all() else self._is_used
        rows, counts = self._rows.take(used), self._used_counts
        if (df := self._variance_df) is not None:
            df = df if len(df) < len(self._rows) else df[used]
            found = variances.fitted(rows.se, df, counts)
            given = replace(given, variances=[(found.spreads**2).tolist(), found.weights.tolist()])
            rows = given.with_noise(rows, df)
        columns = {name: column[used] for name, column in self._covariates.items()}
        return Unknowns(
            given, self._estimates_null, rows, counts, columns, self._moving, self._stretching
        )

    @functools.cached_property
    def _model(self) -> Model:
        return self._unknowns.model()

    @functools.cached_property
    def _usual_shape(self) -> Shape:
        """A component about a centre that is no null keeps the width of the centre's own error."""
        rows, counts, given = self._unknowns.rows, self._unknowns.counts, self._settings
        kind, apart = shapes.SHAPES[given.prior], bool(self._moving) or not given.has_null
        floor = float((counts / rows.se**2).sum() ** -0.5) if apart else 0.0
        return kind(shapes.quantile(rows.se, counts, kind.quantile), floor)

    @functools.cached_property
    def _standard(self) -> Estimates:
        return self._model.standardised(self._unknowns.rows, self._unknowns.covariates)

    @functools.cached_property
    def domain(self) -> Components:  # type: ignore[override]
        model, shape, y = self._model, self._usual_shape, self._standard.y
        if model.variance is not None:
            shape = replace(
                shape, floor=math.hypot(model.variance**0.5, LEAST_NORMAL * shape.floor)
            )
        lower, upper = shape.extent(y.min(initial=0), y.max(initial=0))
        lower[0] = max(lower[0], self._bounds.lower[0] - model.centre)
        upper[0] = max(min(upper[0], self._bounds.upper[0] - model.centre), shapes.NULL)
        null = model.null if model.has_null else None
        return Components(shape, model.centre, null, Box(lower, upper))

    @functools.cached_property
    def _inner(self) -> PooledNullLikelihood:  # type: ignore[override]
        counts, total = self._unknowns.counts, self._total + self._null_rows
        offset = float((counts * np.log(self._standard.unit)).sum()) / total
        rows, counts = likelihood.pooled(self._standard, counts, self.domain.shape)
        pull = self._null_rows / total
        inner = PooledNullLikelihood(rows, counts / total, self.domain, pull, offset)
        inner.proof_budget = self.proof_budget
        return inner

    def _forget(self) -> None:
        for name in ("_model", "_standard", "domain", "_inner", "_recent", "_fit"):
            vars(self).pop(name, None)

    def _copy(self) -> Self:
        _ = self._usual_shape  # so that all copies share the work behind it
        other = copy.copy(self)
        other._forget()
        return other

    def shared(self) -> Shared | None:
        return None if self._held else self._unknowns.shared(self._level)

    def at(self, theta: Values) -> Self:
        other = self._copy()
        other._model, other._held = self._unknowns.model(theta), True
        return other

    def carry(self, measure: Measure, old: Values, new: Values) -> Measure:
        """The null moves to its new value, and the other components with their centre."""
        before, after = self._unknowns.model(old), self._unknowns.model(new)
        atoms = measure.atoms + np.array([after.centre - before.centre, 0])
        atoms[measure.atoms[:, 1] == 0, 0] = after.null
        return Measure.unchecked(atoms, measure.weights)

    def coarse(self) -> Problem | None:
        """A null is searched for on compressed rows."""
        unknowns = self._unknowns
        if self._held or not unknowns.ranges:
            return super().coarse()
        if unknowns.covariates or (fewer := self._fewer()) is None:
            return None
        other = self._copy()
        other._unknowns = replace(unknowns, rows=fewer[0], counts=fewer[1])
        return other

    def _fewer(self) -> tuple[Estimates, Values] | None:
        return likelihood.Shortener(self._unknowns.rows, self._unknowns.counts, True)(compressed)

    def prove(self, measure: Measure, tolerance: float) -> Certificate:
        found = self._inner.prove(self._inside(measure), tolerance)
        assert found.points is not None
        return replace(found, points=self.domain.atoms(found.points))

    def certify(
        self, measure: Measure, state: Memory, tolerance: float, rng: np.random.Generator
    ) -> Certificate:
        if self._rows.df is None:
            found = Fitting.prove(self, measure, tolerance)
        else:
            points, values = self.search(measure, rng)
            found = Certificate(self.objective(measure), max(0, -values[0]), "searched", points)
        if not self._estimates_null:
            return found
        return replace(found, kind="searched", notes=(*found.notes, ESTIMATED))

    def conclude(self, fit: Fit, refit: Refit) -> Problem:
        """This object takes on the fitted values too, for a program that asks it for posteriors."""
        if len(fit.theta) and not self._held:
            self._forget()
            self._model = self._unknowns.concluded(fit)
        model = replace(self._model, floor=None, wider=None, wider_slopes=None)
        if self.domain.shape.widens:
            model = widened(model, self._floors(fit), fit.measure, refit)
        self._model, self._fit, fit.measure._context = model, fit, asdict(model)
        return copy.copy(self)

    def _floors(self, fit: Fit) -> Floors:
        """On compressed rows, unless slopes are fitted, whose differences those would blur."""
        loose, guide = self._unknowns.loose_scale_slopes(fit), self._inner._guide
        assert isinstance(guide, NullLikelihood)

        def at(slopes: Values) -> NullLikelihood:
            if loose is None:
                return guide
            other, named = self._copy(), dict(zip(self._stretching, slopes.tolist(), strict=True))
            other._model = replace(self._model, scale_slopes=named)
            return other._inner

        return Floors(at, loose, self._total)
