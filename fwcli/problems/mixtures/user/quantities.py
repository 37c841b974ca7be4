"""Formulas of expectations under the fitted distribution, such as E[a] or E[a > 0]."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fwcli.core.arrays import Array, Influence, Points, Values
from fwcli.core.domain import Box
from fwcli.core.errors import require
from fwcli.core.measure import Measure
from fwcli.core.problem import Restriction
from fwcli.formulas import Formula, names_in
from fwcli.formulas.bounds.sums import thresholds
from fwcli.formulas.language.expression import COMPARISONS, ZERO, ordered
from fwcli.formulas.language.parser import renamed
from fwcli.problems.constrained.expectations import Reading
from fwcli.problems.mixtures.user.adjusted import Derivatives
from fwcli.problems.mixtures.user.specification import Specification
from fwcli.problems.mixtures.user.units import finite

LABEL = "problem.quantities"
_EXPECTED = re.compile(r"(\bE\s*\[[^\[\]]*\])")


class Quantity:
    """φ(E g₁, E g₂, …). Each g is a function of the free parameters, and of the shared ones."""

    def __init__(self, name: str, text: str, said: Specification) -> None:
        self.name, self.box, self.ranges, self.shared = name, said.box, said.ranges, said.shared
        boxes = [said.box, *([said.ranges] if said.ranges else [])]
        lower, upper = (
            np.concatenate([getattr(b, end) for b in boxes]) for end in ("lower", "upper")
        )
        both = Box(lower, upper, names := (*said.box.names, *said.shared))
        parts = _EXPECTED.split(text := said.definitions.written_out(text))
        if len(parts) > 1 or set(said.box.names).isdisjoint(names_in(text)):
            # A shared parameter is its own expectation.
            own = {name: f"E[`{name}`]" for name in said.shared}
            parts[::2] = [renamed(part, own) for part in parts[::2]]
        reading = Reading.of("".join(parts), both, f"{LABEL}.{name}")
        require(
            reading.inner, f"{LABEL}.{name} is a constant. Use a parameter, as in E[{names[0]}]."
        )
        self.linear, self.terms = reading.linear, list(reading.inner.values())
        self._outer = Formula(reading.outer, list(reading.inner))
        self._inner = [Formula(term, names) for term in self.terms]
        self.stepped = all(t.diff(name) is ZERO for t in self.terms for name in said.box.names)
        tests = [part.names for part in ordered(self.terms) if part.operation in COMPARISONS]
        self.jumps = bool(tests)
        self.moving_jumps = any(not used.isdisjoint(said.shared) for used in tests)

    def features(self, points: Points, theta: Values) -> Array:
        """Each g, shape (m, terms)."""
        return np.column_stack([term(_beside(points, theta)) for term in self._inner])

    def jets(self, points: Points, theta: Values) -> list[Array]:
        """Each g to second order in all the parameters, with the terms on a last axis."""
        found = [term.hessian(_beside(points, theta)) for term in self._inner]
        return [finite(np.stack(arrays, axis=-1)) for arrays in zip(*found, strict=True)]

    def means(self, measure: Measure, theta: Values) -> Values:
        return measure.weights @ self.features(measure.atoms, theta)

    def outer(self, means: Values) -> float:
        return float(self._outer(means[None])[0])

    def value(self, measure: Measure, theta: Values) -> float:
        return self.outer(self.means(measure, theta))

    def rates(self, means: Values) -> Values:
        """The slopes of φ."""
        return finite(self._outer.gradient(means[None])[1][0])

    def slopes(self, measure: Measure, theta: Values) -> Array:
        """Of the means in the shared parameters, shape (shared, terms)."""
        return np.tensordot(
            measure.weights, self.jets(measure.atoms, theta)[1][:, self.box.dim :], 1
        )


def quantities_of(given: Mapping[str, str] | None, said: Specification) -> list[Quantity]:
    given = {} if given is None else given
    require(
        isinstance(given, Mapping) and all(isinstance(text, str) for text in given.values()),
        f"{LABEL} must map names to formulas of expectations, as in {{mean: 'E[a]'}}.",
    )
    for name in given:
        require(
            name not in said.shared, f"'{name}' is in both problem.shared and {LABEL}. Rename one."
        )
    return [Quantity(str(name), text, said) for name, text in given.items()]


def _beside(points: Points, theta: Values) -> Points:
    return np.hstack([points, np.broadcast_to(theta, (len(points), len(theta)))])


@dataclass(frozen=True)
class Price:
    """Multiples of a quantity's expectations, as a term of J."""

    quantity: Quantity
    theta: Values
    prices: Values

    @property
    def stepped(self) -> bool:
        return self.quantity.stepped

    @property
    def thresholds(self) -> list[Values]:
        values = dict(zip(self.quantity.shared, self.theta[:, None], strict=True))
        return thresholds(self.quantity.terms, self.quantity.box.names, values)

    def _costs(self, points: Points) -> Values:
        return self.quantity.features(points, self.theta) @ self.prices

    def objective(self, measure: Measure) -> float:
        return float(measure.weights @ self._costs(measure.atoms))

    def influence(self, measure: Measure) -> Influence:
        mean = self.objective(measure)
        return lambda points: self._costs(points) - mean

    def restrict(self, atoms: Points) -> Restriction:
        return _Linear(self._costs(atoms))

    def derivatives(self, measure: Measure, points: Points) -> Derivatives:
        values, slopes, hessians = (a @ self.prices for a in self.quantity.jets(points, self.theta))
        dim = measure.dim
        return values - self.objective(measure), slopes[:, :dim], hessians[:, :dim, :dim]

    def gram(self, measure: Measure) -> Array:
        return np.zeros((len(measure) * (1 + measure.dim),) * 2)


@dataclass(frozen=True)
class _Linear:
    costs: Values

    def value(self, weights: Values) -> float:
        return float(weights @ self.costs)

    def slope(self, weights: Values) -> Values:
        return self.costs

    def curvature(self, weights: Values) -> Array:
        return np.zeros((len(weights), len(weights)))
