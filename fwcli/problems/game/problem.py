"""A zero-sum game: J(μ) = max over x of ∫loss(y, x) dμ(y). The adversary driver solves it."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fwcli.core.arrays import Array, Memory, Points, Values, blockwise
from fwcli.core.domain import Box, Domain, whole_axes, widths
from fwcli.core.errors import InputError
from fwcli.core.measure import Measure
from fwcli.core.problem import Certificate, Problem
from fwcli.core.rounding import EPSILON, SUM_ROUNDING
from fwcli.core.unknowns import Fit, Refit
from fwcli.core.view import Excerpt, View
from fwcli.engine.search.descent import differenced
from fwcli.engine.search.minima import Function, Minima, everywhere, minima
from fwcli.formulas.bounds.floor import floor_of
from fwcli.problems.expectation import Integral, probes
from fwcli.problems.game import pictures
from fwcli.problems.scalar import NO_FORMULA, Scalar, finite_points, is_pole, searched_instead

# A side with at most so many choices has them all tried, which is a proof for any loss.
MOST_CHOICES = 100_000
# Pairs of points at which the loss is looked at before the run are drawn from so many a side.
PROBES = 129
# The default stop.gap is 1e-8 of the loss's size, or of this share of it if that is over 1.
UNIT_SHARE = 0.01


class Game(Problem):
    """The loss takes the player's coordinates first. `labels` name each side's rows of a matrix."""

    def __init__(
        self,
        loss: Scalar,
        player: Domain,
        opponent: Domain,
        labels: tuple[Sequence[str], Sequence[str]] | None = None,
    ) -> None:
        self.loss, self.domain, self.opponent, self.labels = loss, player, opponent, labels
        self.choices = [finite_points(side, MOST_CHOICES) for side in (player, opponent)]
        ys, xs = (_some(probes(side)) for side in (player, opponent))
        losses = loss.require_finite([*ys.T[:, :, None], *xs.T], "Narrow the ranges.")
        whole = float(np.ptp(losses)) or float(np.abs(losses).max()) or 1.0
        self.size = min(whole, _size_in_play(losses) or 1.0)
        self.gap_unit = max(min(whole, 1.0), UNIT_SHARE * self.size)
        self._fit: Fit | None = None

    def adversary(self) -> Domain:
        return self.opponent

    def against(self, mixture: Measure) -> Side:
        return Side(self, 0, mixture)

    def facing(self, measure: Measure) -> Side:
        return Side(self, 1, measure)

    def losses(self, points: Points, measure: Measure) -> Values:
        return -self.facing(measure).features(points)[:, 0]

    def _worst(self, measure: Measure) -> Measure:
        rng = np.random.default_rng(0)
        side = self.facing(measure)
        return Measure.dirac(side.search(side.start(rng), rng)[0][0])

    def objective(self, measure: Measure) -> float:
        return self.against(self._worst(measure)).objective(measure)

    def conclude(self, fit: Fit, refit: Refit) -> Game:
        solved = copy.copy(self)
        solved._fit = fit
        return solved

    def summary(self, measure: Measure) -> dict[str, Any]:
        if (fit := self._fit) is None:
            return {}
        return {
            "title": "Zero-sum game",
            "headline": f"With this mixture the player's expected loss is at most "
            f"{fit.objective:.7g}, whatever the opponent does.",
            "guaranteed_to_opponent": fit.objective - fit.gap,
        }

    def excerpts(self, measure: Measure) -> list[Excerpt]:
        return pictures.excerpts(self.domain, self.opponent, self.labels, *self._both(measure))

    def views(self, measure: Measure) -> list[View]:
        sides = self.domain, self.opponent
        return pictures.views(self.loss, sides, self.labels, self._both(measure), self.losses)

    def _both(self, measure: Measure) -> tuple[Measure, Measure]:
        return measure, (self._fit and self._fit.opponent) or self._worst(measure)


class Side(Integral):
    """One side's expected loss against a mixture of the other's. The opponent's is negated."""

    def __init__(self, game: Game, turn: int, other: Measure) -> None:
        self.game, self.turn, self.other = game, turn, other
        self.domain, self.choices = (game.domain, game.opponent)[turn], game.choices[turn]
        self.weights = -other.weights if turn else other.weights
        first = turn * game.domain.dim
        self.moving = range(first, first + self.domain.dim)

    def _arrays(self, points: Points) -> list[Array]:
        own, other = list(points.T[:, :, None]), list(self.other.atoms.T)
        return other + own if self.turn else own + other

    def features(self, points: Points) -> Array:
        def mean(block: Points) -> Values:
            losses = self.game.loss.require_finite(self._arrays(block), "Narrow the ranges.")
            return losses @ self.weights

        return blockwise(mean, points, len(self.other))[:, None]

    def pullback(self, points: Points, slope: Values) -> tuple[Values, Points]:
        arrays, domain = self._arrays(points), self.domain
        values, slopes = self.game.loss.slopes(arrays, self.moving, domain, widths(domain))
        return slope * (values @ self.weights), slope * (self.weights @ slopes)

    def search(self, measure: Measure, rng: np.random.Generator) -> Minima:
        influence = self.influence(measure)
        if self.choices is not None:
            order = np.argsort(values := influence(self.choices), kind="stable")
            return self.choices[order], values[order]
        domain, h = self.domain, Function(influence, self.domain)
        # Slopes say nothing of the next whole number, and a function may not be defined between.
        if not whole_axes(domain).any():
            h = replace(h, gradient=(gradient := self.gradient(measure)))
            if (walls := getattr(domain, "walls", None)) is not None:
                taylor = differenced(gradient, _box(domain), widths(domain) / 2)
                h = replace(h, taylor=taylor, walls=walls, unit=self.game.size, share=0.0)
        return minima(h, everywhere(domain, rng), measure.atoms)

    def certify(
        self, measure: Measure, state: Memory, tolerance: float, rng: np.random.Generator
    ) -> Certificate:
        loss, domain, level = self.game.loss, self.domain, self.objective(measure)
        rounding = SUM_ROUNDING * abs(level)
        if self.choices is not None:
            least = float(blockwise(self._floors, self.choices, len(self.other)).min())
            points = self.search(measure, rng)[0]
            return Certificate(level, level - least + rounding, "proved", points)
        self._refuse_pole(measure.atoms[0])
        if loss.expression is None:
            return searched_instead(self, measure, tolerance, rng, NO_FORMULA)
        names = [name for name in loss.names if name not in domain.names]
        columns = dict(zip(names, self.other.atoms.T, strict=True))
        box, whole = _box(domain), whole_axes(domain)
        terms, unit = [loss.expression], self.game.gap_unit
        floor = floor_of(terms, self.weights, box, whole, level, tolerance, unit, (), columns)
        gap, dips = level - floor.value + rounding, domain.project(floor.dips)
        # The bound is over the whole box, and so serves a region only where it is as good.
        if floor.reason is None and (gap <= tolerance or np.array_equal(dips, floor.dips)):
            return Certificate(level, gap, "proved", dips)
        reason = floor.reason or "the bound covers the box around a region, where the loss is lower"
        found = searched_instead(self, measure, tolerance, rng, reason)
        for place in () if found.points is None else found.points[:1]:
            self._refuse_pole(place)
        return found

    def _floors(self, points: Points) -> Values:
        """The expected loss at each point, less what rounding may have added to that sum."""
        terms = self.game.loss(self._arrays(points)) * self.weights
        share = SUM_ROUNDING + EPSILON * len(self.other)
        return np.asarray(terms.sum(axis=1) - share * np.abs(terms).sum(axis=1))

    def _refuse_pole(self, place: Values) -> None:
        domain = self.domain

        def depths(places: Array) -> Array:
            inside = domain.project(places.reshape(-1, domain.dim))
            return -self.features(inside).reshape(places.shape[:-1])

        if is_pole(depths, place, widths(domain), domain, self.game.size):
            where = ", ".join(f"{n} = {v:.6g}" for n, v in zip(domain.names, place, strict=True))
            raise InputError(f"{self.game.loss.label} has a pole at {where}. Narrow the ranges.")


def _size_in_play(losses: Array) -> float:
    """That of the losses met by each side's safest choice. Ruinous choices are never played."""
    row, column = losses[losses.max(axis=1).argmin()], losses[:, losses.min(axis=0).argmax()]
    return float(max(abs(row.max()), abs(column.min()), min(np.ptp(row), np.ptp(column))))


def _box(domain: Domain) -> Box:
    return Box(domain.lower, domain.upper, domain.names)


def _some(points: Points) -> Points:
    """The corners are among the first, and the rest are spread evenly."""
    corners = points[((points == points.min(axis=0)) | (points == points.max(axis=0))).all(axis=1)]
    spaced = points[np.linspace(0, len(points) - 1, PROBES).astype(int)]
    return np.vstack([corners[:PROBES], spaced])
