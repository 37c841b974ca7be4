"""What a fitted `model` predicts for each row, and the pictures that compare it with the row."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from fwcli.core.arrays import Array, Values, blocks
from fwcli.core.measure import Measure
from fwcli.core.view import Layer, View
from fwcli.problems.mixtures import posterior
from fwcli.problems.mixtures.pictures import MOST_POINTS
from fwcli.problems.mixtures.user.cases import Cases
from fwcli.problems.mixtures.user.family import UserFamily
from fwcli.problems.mixtures.user.responses import Outcome, Response
from fwcli.problems.mixtures.user.units import shared

# Responses of 0 and 1 are drawn as their means in up to so many bins, of at least so many rows.
BINS, BINNED_ROWS = 20, 10
# More outcomes than this are not drawn.
MOST_PANELS = 6


@dataclass(frozen=True)
class Fitted:
    """One outcome in each row. It is NaN where a row has no prediction, or no plain value."""

    observed: Values
    population: Values  # the mean under the fitted distribution
    individual: Values  # … and under the posterior of the row or its group
    sd: Values  # under the fitted distribution

    @np.errstate(all="ignore")
    def columns(self) -> dict[str, Values]:
        return {
            "population_prediction": self.population,
            "individual_prediction": self.individual,
            "population_residual": self.observed - self.population,
            "individual_residual": self.observed - self.individual,
            "pearson_residual": (self.observed - self.population) / self.sd,
        }


def predictions(
    family: UserFamily, responses: Sequence[Response], cases: Cases, measure: Measure
) -> dict[str, Fitted]:
    """By outcome. Statements about different rows of one column share its entry."""
    found: dict[str, Fitted] = {}
    for response, meant, exact in zip(responses, cases.meant, cases.exact, strict=True):
        for outcome in response.outcomes:
            table = _moments(family, outcome, measure.pruned())
            table[0, ~exact], table[:, ~meant] = np.nan, np.nan
            if (earlier := found.get(outcome.name)) is not None:
                table = np.where(meant, table, [getattr(earlier, f.name) for f in fields(Fitted)])
            found[outcome.name] = Fitted(*table)
    return found


@np.errstate(all="ignore")
def _moments(family: UserFamily, outcome: Outcome, measure: Measure) -> Array:
    rows = len(family.units.rows)
    table, wanted = np.empty((4, rows)), [outcome.observed, outcome.mean, outcome.variance]
    for block in blocks(len(family), len(measure) * -(-rows // len(family))):
        some = family.take(block)
        units, shares = some.units, posterior.joint(some, measure)[0]
        found = units.values(wanted, shared(measure.atoms))
        observed, means, variances = (
            np.broadcast_to(a, (len(measure), len(units.rows))) for a in found
        )
        population = measure.weights @ means
        individual = (np.repeat(shares, 1 if units.sizes is None else units.sizes, 1) * means).sum(
            0
        )
        spread = measure.weights @ (variances + np.square(means - population))
        table[:, units.rows] = observed[0], population, individual, np.sqrt(spread)
    return table


def table(found: dict[str, Fitted]) -> dict[str, Values]:
    return {
        column + (f"_{name}" if len(found) > 1 else ""): values
        for name, fitted in found.items()
        for column, values in fitted.columns().items()
    }


def views(found: dict[str, Fitted], grouped: bool) -> list[View]:
    drawn = [(n, f) for n, f in found.items() if np.isfinite(f.observed - f.population).any()]
    if not (drawn := drawn[:MOST_PANELS]):
        return []
    own = "group" if grouped else "row"
    return [
        _together(
            [view for name, fitted in drawn for view in _against(name, fitted)],
            "observed",
            "Observed against predicted",
            f"The population prediction uses a row's covariates alone. The individual one also "
            f"uses its {own}'s responses. Censored and truncated rows are left out.",
        ),
        _together(
            [_residuals(name, fitted) for name, fitted in drawn],
            "residuals",
            "Residuals",
            "Each is the population residual over its standard deviation under the fit. They "
            "should scatter about 0 with a spread of 1, and show no trend.",
        ),
    ]


def _together(panels: list[View], name: str, title: str, caption: str) -> View:
    if len(panels) > 1:
        return View(name, title, "", "", [], panels=panels, caption=caption)
    return View(name, title, panels[0].xlabel, panels[0].ylabel, panels[0].layers, caption=caption)


def _against(name: str, fitted: Fitted) -> list[View]:
    found = []
    for kind, predicted in (("population", fitted.population), ("individual", fitted.individual)):
        marks = _marks(predicted, fitted.observed, fitted)
        ends = np.array([min(marks.x.min(), marks.y.min()), max(marks.x.max(), marks.y.max())])
        layers = [Layer("line", ends, ends, colour="grey", dashed=True), marks]
        found.append(View(kind, f"{name}, {kind}", f"{kind} prediction", name, layers))
    return found


def _residuals(name: str, fitted: Fitted) -> View:
    marks = _marks(fitted.population, fitted.columns()["pearson_residual"], fitted)
    layers = [Layer("level", np.zeros(1), np.zeros(1), colour="grey"), marks]
    return View(name, name, "population prediction", "Pearson residual", layers)


def _marks(x: Values, y: Values, fitted: Fitted) -> Layer:
    """A point for each row. Rows of 0 and 1 show nothing singly, so these are averaged."""
    kept = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    if not len(kept):
        return Layer("points", np.zeros(1), np.full(1, np.nan))
    if np.isin(fitted.observed[kept], (0, 1)).all() and len(kept) >= 2 * BINNED_ROWS:
        edges = np.quantile(x[kept], np.linspace(0, 1, min(BINS, len(kept) // BINNED_ROWS) + 1))
        bins = np.unique(np.searchsorted(edges[1:-1], x[kept]), return_inverse=True)[1]
        x, y = (np.bincount(bins, values[kept]) / np.bincount(bins) for values in (x, y))
        return Layer("points", x, y, label="means of rows with like predictions", colour="blue")
    kept = kept[:: -(-len(kept) // MOST_POINTS)]
    return Layer("points", x[kept], y[kept], colour="blue")
