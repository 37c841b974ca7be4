"""The keys of `problem=design` that say what to rate, and by what."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fwcli.core.arrays import Array
from fwcli.core.errors import require, unknown
from fwcli.core.measure import Measure
from fwcli.core.settings import PATH, Sources, Table, logger
from fwcli.formulas.language.wilkinson import products, right_side
from fwcli.problems.design.models.basis import Basis
from fwcli.problems.design.models.factors import Factors
from fwcli.problems.design.models.terms import Term, expanded, position
from fwcli.problems.design.rating.aliasing import MOST_LEFT_OUT
from fwcli.problems.design.rating.rater import Rater
from fwcli.problems.design.sheet.layout import Layout
from fwcli.problems.design.sheet.plan import Plan, Sheet
from fwcli.problems.design.sheet.settings import (
    MOST_SINGLE_RUNS,
    WHOLE_PLOTS,
    SheetSettings,
    refuse_mixed_plots,
)

BLOCK_COLUMNS = ("block", "whole_plot", "whole plot", "whole plots")


class Scored(NamedTuple):
    """The user's own design."""

    measure: Measure
    sheet: Sheet | None  # unless its weights are no numbers of runs
    plan: Plan | None = None  # for other sheets with its blocks, if it has any


@dataclass(frozen=True)
class RatingSettings(SheetSettings):
    score: str | None = field(default=None, metadata=PATH)
    sigma: float | None = None  # the noise's standard deviation
    effect: float | dict[str, float | list[float]] | None = None  # whose power is wanted
    alias_terms: list[str] | None = None  # that the model leaves out

    @property
    def planned(self) -> bool:
        """A number of blocks without `runs` is that of the scored sheet."""
        counted = self.score is not None and self.runs is None and isinstance(self.blocks, int)
        return super().planned and not counted

    def scored(self, sources: Sources, factors: Factors, normal: bool) -> Scored | None:
        """Without a new sheet, the keys for blocks are about this one."""
        if not self.planned:
            self._refuse_unplanned(
                ("blocks", "hard_to_change", "variance_ratio") * bool(self.score)
            )
        scored = None if self.score is None else self._read(sources, self.score, factors, normal)
        for key in () if self.planned else ("sigma", "effect", "alias_terms"):
            require(
                getattr(self, key) is None or (scored and scored.sheet),
                f"problem.{key} is for a run sheet. Set problem.runs, the number of new runs, give "
                "whole runs in problem.score, or leave it out.",
            )
        return scored

    def _read(self, sources: Sources, path: str, factors: Factors, normal: bool) -> Scored:
        table = sources.table(path)
        points, weights, rows = factors.design_in(table, path)
        measure, whole = Measure(points, weights), (weights == weights.round()).all()
        block = self._blocks_in(table, rows, factors, normal) if whole else None
        if block is None:
            require(
                self.planned or not (self.blocks or self.hard_to_change or self.variance_ratio),
                f"{WHOLE_PLOTS if self.hard_to_change else 'No blocks are known.'} Give {path} a "
                "row for each run and a column `block`.",
            )
            layout = Layout(weights, np.zeros(len(points), bool))
            return Scored(measure, Sheet(points, layout) if whole else None)
        require(
            weights.sum() <= MOST_SINGLE_RUNS,
            f"{path} has over {MOST_SINGLE_RUNS} runs in blocks. Drop its column of blocks.",
        )
        hard = self._hard(factors)
        if hard and not self.planned:  # a new sheet may be held to more than this one was
            refuse_mixed_plots(table, rows, points[:, hard], block)
        runs = np.repeat(np.arange(len(points)), weights.astype(int))
        sizes, ratio = np.bincount(block[runs]).tolist(), self._ratio(True, normal)
        plan = Plan(len(runs), None, sizes, ratio, hard)
        order = runs[np.argsort(block[runs], kind="stable")]
        return Scored(measure, Sheet(points[order], plan.layout(np.ones(len(runs), int))), plan)

    def _blocks_in(self, table: Table, rows: Array, factors: Factors, normal: bool) -> Array | None:
        """Each row's block, from 0: by its column, or else in the order of the rows."""
        own = {table.find(name) for name in factors.region.names}
        named = [table.find(n) for n in BLOCK_COLUMNS if table.has(n) and table.find(n) not in own]
        count = None if self.planned else self.blocks
        if not named:
            if not isinstance(count, int):
                return None
            require(
                count > 0 and len(rows) % count == 0,
                f"problem.blocks is {count}, which does not divide the {len(rows)} rows of "
                f"{self.score}. Give it a column `block`.",
            )
            return np.arange(len(rows)) // (len(rows) // count)
        labels = np.array(table.words(named[0]))[rows].tolist()
        for row in (row for row, label in zip(rows, labels, strict=True) if not label):
            require(False, f"{table.locate(row)}, column '{named[0]}' is empty. Give its block.")
        places = {label: place for place, label in enumerate(dict.fromkeys(labels))}
        require(
            count in (None, len(places)),
            f"problem.blocks is {count}, but {self.score} has {len(places)}. Leave it out.",
        )
        random = self.hard_to_change or self.variance_ratio is not None
        if not random and (not normal or len(places) == len(rows)):
            logger.warning(
                "The column '%s' of %s is ignored: fixed blocks need several runs each, and a "
                "normal response of constant variance. Set problem.variance_ratio for random ones.",
                named[0],
                self.score,
            )
            return None
        block = np.array([places[label] for label in labels])
        for row in rows[np.bincount(block)[block] == 1][: int(len(places) < len(rows))]:
            logger.warning("%s is alone in its block. Check its '%s'.", table.locate(row), named[0])
        return block

    def rater(
        self, basis: Basis, factors: Factors, terms: Sequence[Term], quantities: Mapping[str, Array]
    ) -> Rater:
        linked, sigma = basis.model.noise in ("binary", "count"), self.sigma
        if sigma is not None:
            require(0 < sigma < math.inf, f"problem.sigma is {sigma:g}. Give a positive number.")
            require(
                not linked,
                "The noise of a binary or count response follows from its mean. Leave "
                "problem.sigma out.",
            )
        effect = self.effect
        if effect is None and terms and not linked and not self.planned:
            effect = sigma or 1.0  # a rating is not complete without a power
        effects = None if effect is None else _effects(effect, basis, terms, quantities)
        return Rater(
            basis, factors, terms, quantities, sigma or 1.0, effects, self._left_out(factors, terms)
        )

    def refuse_unknown_effects(self, raters: Iterable[Rater]) -> None:
        names = [name for r in raters for name in _names(r.basis, r.terms, r.quantities)]
        for name in self.effect if isinstance(self.effect, dict) else ():
            if position(name, names) is None:
                raise unknown("parameter in problem.effect:", name, dict.fromkeys(names))

    def _left_out(self, factors: Factors, terms: Sequence[Term]) -> list[Term] | None:
        if self.alias_terms is None:
            return None
        require(terms, "problem.alias_terms is for a model that is a list of terms. Leave it out.")
        texts: list[str] = []
        for text in self.alias_terms:
            side = right_side(text)
            found = [(text,)] if side is None else products(side, factors.region.names)
            texts += ["*".join(product) for product in found if product]
        every = (
            term
            for text in dict.fromkeys(texts)
            for term in expanded(text, factors, label="problem.alias_terms:")
        )
        wanted = list(itertools.islice(every, MOST_LEFT_OUT + 1))
        require(
            len(wanted) <= MOST_LEFT_OUT,
            f"problem.alias_terms has more than {MOST_LEFT_OUT} columns. Give fewer.",
        )
        return wanted


def _names(basis: Basis, terms: Sequence[Term], quantities: Mapping[str, Array]) -> list[str]:
    """What may have an effect, and then the parameters again by the names of their terms."""
    worded = dict.fromkeys(term.text for term in terms if term.codes)
    return [*basis.model.labels, *quantities, *worded, *(term.label for term in terms)]


def _effects(
    effect: float | Mapping[str, float | list[float]],
    basis: Basis,
    terms: Sequence[Term],
    quantities: Mapping[str, Array],
) -> dict[str, float | list[float]]:
    """Those that are about this model, by its own names."""
    worded = {term.text: term.codes for term in terms if term.codes}  # with their last levels
    names = [*basis.model.labels, *quantities, *worded]
    found = {}
    for name, size in (
        effect if isinstance(effect, Mapping) else dict.fromkeys(names, effect)
    ).items():
        if (place := position(name, _names(basis, terms, quantities))) is None:
            continue
        found[name := names[place % len(names)]] = size
        if isinstance(size, list):
            require(
                list(worded.get(name, {}).values()) == [len(size) - 1]
                and 0 < np.ptp(size) < math.inf,
                f"problem.effect gives '{name}' {size}. A list is for a factor whose levels are "
                "words: give the mean at each, not all equal.",
            )
        else:
            require(0 < abs(size) < math.inf, f"problem.effect is {size:g}. Give a size to detect.")
    return found
