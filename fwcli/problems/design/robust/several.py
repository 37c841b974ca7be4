"""One design for rival models: J = Σ p_m·J_m, as in MCP-Mod.

The models become the scenarios of one. A smaller model is padded with parameters that every run
measures directly, so its M is bordered by an identity, which no design changes.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fwcli.core.arrays import Array, Points, Values
from fwcli.core.errors import require
from fwcli.core.measure import Measure
from fwcli.core.problem import Columns, Problem
from fwcli.core.unknowns import Fit, Refit
from fwcli.core.view import Excerpt, Layer, View
from fwcli.problems.design.certified import Certified
from fwcli.problems.design.criteria.smooth import Determinant
from fwcli.problems.design.goals import Goal
from fwcli.problems.design.models.basis import Basis, times
from fwcli.problems.design.models.factors import Factors
from fwcli.problems.design.models.model import Model, Scenarios
from fwcli.problems.design.problem import LEGEND, Design, Requests, judged, percent
from fwcli.problems.design.sheet.plan import Plan, Sheet
from fwcli.problems.design.sheet.search import Found


class Rival(NamedTuple):
    probability: float
    basis: Basis
    goal: Goal


class Stacked(Model):
    """In each model's own orthonormal basis."""

    def __init__(self, bases: Sequence[Basis], shares: Values) -> None:
        self.bases, self.region = bases, bases[0].region
        self.labels = [str(place) for place in range(max(basis.size for basis in bases))]
        self.responses = max(len(self.labels) - basis.size + basis.responses for basis in bases)
        self.differenced = any(basis.model.differenced for basis in bases)
        # The survey looks for narrow features at every model's parameter values.
        landmarks = np.concatenate([basis.model.scenarios.values.ravel() for basis in bases])
        self.scenarios = Scenarios([], landmarks[None], shares / shares.sum())

    def _padded(self, tables: Sequence[Array], border: float) -> Array:
        """From tables of shape (scenarios, m, derivatives, q, p)."""
        padded = []
        for table in tables:
            (responses, size), whole = table.shape[-2:], len(self.labels)
            padded.append(np.zeros((*table.shape[:3], self.responses, whole)))
            padded[-1][..., :responses, :size] = table
            extra = np.arange(whole - size)
            padded[-1][:, :, 0, responses + extra, size + extra] = border
        return np.concatenate(padded)

    def values(self, points: Points) -> Array:
        return self._padded([b.features(points)[:, :, None] for b in self.bases], 1)[:, :, 0]

    def jet(self, points: Points) -> Array:
        return self._padded([times(b.model.jet(points), b.whitener) for b in self.bases], 1)

    def doubt(self, points: Points) -> Array:
        doubts = [times(b.model.doubt(points), np.abs(b.whitener))[:, :, None] for b in self.bases]
        return self._padded(doubts, 0)[:, :, 0]

    def condition(self, points: Points, values: Array) -> Array:
        return values

    def cost(self, points: Points) -> float:
        return max(basis.model.cost(points) for basis in self.bases)

    def parts(self, roots: Array) -> tuple[list[tuple[Model, Array]], float]:
        owns = np.split(roots, np.cumsum([len(basis.shares) for basis in self.bases[:-1]]))
        pairs = list(zip(self.bases, owns, strict=True))
        constant = sum(float(np.square(own[:, basis.size :]).sum()) for basis, own in pairs)
        return [(b.model, b.whitener @ own[:, : b.size]) for b, own in pairs], constant


def weights_of(rivals: Sequence[Rival], standardise: bool) -> Values:
    """Of each J_m. Standardised, J is the mean of minus the logarithms of the efficiencies."""
    return np.array(
        [r.probability / (r.goal.criterion.order if standardise else 1) for r in rivals]
    )


def compound(rivals: Sequence[Rival], standardise: bool) -> tuple[Basis, Goal]:
    rivals = [rival for rival in rivals if rival.probability]
    criteria = [rival.goal.criterion for rival in rivals]
    shares = np.concatenate(
        [w * c.shares for w, c in zip(weights_of(rivals, standardise), criteria, strict=True)]
    )
    basis = Basis.of(Stacked([rival.basis for rival in rivals], shares))
    assert basis is not None
    offsets = np.concatenate([c.offsets + 0 * c.shares for c in criteria])
    widths, partial = {c.targets.shape[2] for c in criteria}, any(c.partial for c in criteria)
    require(
        len(widths) == 1 or not partial,
        "Each of problem.models must have as many quantities in its `c` or `interest`.",
    )
    targets = np.zeros((len(shares), basis.size, max(widths)))
    for row, own in zip(targets, (own for c in criteria for own in c.targets), strict=True):
        row[: len(own), : own.shape[1]] = own
    goal, volume = rivals[0].goal, isinstance(criteria[0], Determinant)
    if volume and not partial:
        targets[:], offsets = np.eye(basis.size), offsets + 2 * basis.log_volumes
    else:
        targets = basis.targets(targets)
    name = (
        f"mean {goal.value_name}{' / k' * standardise}"
        if volume
        else f"geometric mean {goal.value_name}"
    )
    criterion = replace(criteria[0], targets=targets, shares=shares, offsets=offsets)
    return basis, Goal(criterion, name, goal.value_of, any(r.goal.sampled for r in rivals))


class Compound(Design):
    def __init__(
        self,
        basis: Basis,
        goal: Goal,
        factors: Factors,
        requests: Requests,
        rivals: Mapping[str, Rival],
        standardise: bool,
    ) -> None:
        super().__init__(basis, goal, factors, requests)
        self.rivals, self._weights = rivals, weights_of([*rivals.values()], standardise)
        self._best: list[float] = []  # each model's least J, once the run has its answer

    @property
    def order(self) -> float:
        return float(self._weights @ [r.goal.criterion.order for r in self.rivals.values()])

    def conclude(self, fit: Fit, refit: Refit) -> Problem:
        alone = [Certified(r.basis, r.goal, thorough=False) for r in self.rivals.values()]
        self._best = [refit(problem, fit).objective for problem in alone]
        return self

    def _each(self, design: Measure | Sheet) -> Values:
        rivals = self.rivals.values()
        return np.array(
            [r.goal.criterion.value(judged(design, r.basis, r.goal.criterion)) for r in rivals]
        )

    def objective_of(self, design: Measure | Sheet) -> float:
        """Model by model, since random blocks would shrink the border too."""
        return float(self._weights[used := self._weights > 0] @ self._each(design)[used])

    def _best_sheet(self, measure: Measure, plan: Plan, rng: np.random.Generator) -> Found | None:
        found = super()._best_sheet(measure, plan, rng)
        return found and replace(found, value=self.objective_of(found.sheet))

    def _efficiencies(self, measure: Measure) -> dict[str, Values]:
        """Under each model, against the best weighted design for that model alone."""
        orders = np.array([rival.goal.criterion.order for rival in self.rivals.values()])
        return {
            name: np.exp(np.minimum(self._best - self._each(design), 0) / orders)
            for name, design in (self.compared(measure) if self._best else {}).items()
        }

    def summary(self, measure: Measure) -> dict[str, Any]:
        entries = super().summary(measure)
        entries["title"] += f", under {len(self.rivals)} models"
        if found := self._efficiencies(measure):
            own = dict(zip(self.rivals, found["efficiency"].tolist(), strict=True))
            entries["model_efficiencies"] = own
            shown = found.get("run_sheet_efficiency", found["efficiency"])
            name = list(self.rivals)[shown.argmin()]
            entries["headline"] += f" It is least efficient for {name}, at {percent(shown.min())}."
        return entries

    def _table(self, measure: Measure) -> Columns:
        chances = [rival.probability for rival in self.rivals.values()]
        return {"model": list(self.rivals), "probability": chances, **self._efficiencies(measure)}

    def tables(self, measure: Measure) -> dict[str, Columns]:
        return super().tables(measure) | {"models": self._table(measure)}

    def excerpts(self, measure: Measure) -> list[Excerpt]:
        note = "Each efficiency is against the best weighted design for that model alone."
        table = {key.replace("_", " "): cells for key, cells in self._table(measure).items()}
        return [Excerpt("The models", table, note, "models"), *super().excerpts(measure)]

    def views(self, measure: Measure) -> list[View]:
        places, found = np.arange(len(self.rivals), dtype=float), self._efficiencies(measure)
        layers = [
            Layer("points", own, places, np.ones(len(own)), LEGEND[key])
            for key, own in found.items()
        ]
        title, names = "Efficiency under each model", list(self.rivals)
        view = View(
            "efficiency", title, "efficiency", "", layers, y_categories=names, x_limits=(0, 1.02)
        )
        return [*[view] * bool(layers), *super().views(measure)]
