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
from fwcli.formulas import Formula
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
        parts = _EXPECTED.split(said.definitions.written_out(text))
        if len(parts) > 1:  # a shared parameter is its own expectation
            own = {name: f"E[`{name}`]" for name in said.shared}
            parts[::2] = [renamed(part, own) for part in parts[::2]]
        reading = Reading.of("".join(parts), both, f"{LABEL}.{name}")
        require(
            reading.inner, f"{LABEL}.{name} is a constant. Use a parameter, as in E[{names[0]}]."
        )
        self.linear, self.terms = reading.linear, list(reading.inner.values())
        self.outer = Formula(reading.outer, list(reading.inner))
        self._inner = [Formula(term, names) for term in self.terms]
        self.stepped = all(t.diff(name) is ZERO for t in self.terms for name in said.box.names)
        self.jumps = any(
            part.operation in COMPARISONS and not part.names.isdisjoint(said.box.names)
            for part in ordered(self.terms)
        )

    def features(self, points: Points, theta: Values) -> Array:
        """Each g, shape (m, terms)."""
        return np.column_stack([term(_beside(points, theta)) for term in self._inner])

    def jets(self, points: Points, theta: Values) -> list[Array]:
        """Each g to second order in all the parameters, with the terms on a last axis."""
        found = [term.hessian(_beside(points, theta)) for term in self._inner]
        return [finite(np.stack(arrays, axis=-1)) for arrays in zip(*found, strict=True)]

    def means(self, measure: Measure, theta: Values) -> Values:
        return measure.weights @ self.features(measure.atoms, theta)

    def value(self, measure: Measure, theta: Values) -> float:
        return float(self.outer(self.means(measure, theta)[None])[0])

    def rates(self, measure: Measure, theta: Values) -> Values:
        """The slopes of φ."""
        return finite(self.outer.gradient(self.means(measure, theta)[None])[1][0])

    def influence(self, measure: Measure, theta: Values) -> Influence:
        means, rates = self.means(measure, theta), self.rates(measure, theta)
        return lambda points: (self.features(points, theta) - means) @ rates

    def slope(self, measure: Measure, theta: Values) -> Values:
        """In the shared parameters."""
        slopes = self.jets(measure.atoms, theta)[1][:, self.box.dim :]
        return np.asarray(measure.weights @ (slopes @ self.rates(measure, theta)))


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
    """A quantity times a number, as a term of J."""

    quantity: Quantity
    theta: Values
    price: float

    @property
    def stepped(self) -> bool:
        return self.quantity.stepped

    @property
    def thresholds(self) -> list[Values]:
        values = dict(zip(self.quantity.shared, self.theta[:, None], strict=True))
        return thresholds(self.quantity.terms, self.quantity.box.names, values)

    def objective(self, measure: Measure) -> float:
        return self.price * self.quantity.value(measure, self.theta)

    def influence(self, measure: Measure) -> Influence:
        own = self.quantity.influence(measure, self.theta)
        return lambda points: self.price * own(points)

    def restrict(self, atoms: Points) -> Restriction:
        return _OnAtoms(self.quantity.features(atoms, self.theta), self.quantity.outer, self.price)

    def derivatives(self, measure: Measure, points: Points) -> Derivatives:
        quantity, dim = self.quantity, measure.dim
        values, slopes, hessians = quantity.jets(points, self.theta)
        rates = self.price * quantity.rates(measure, self.theta)
        values = values - quantity.means(measure, self.theta)
        return values @ rates, slopes[:, :dim] @ rates, hessians[:, :dim, :dim] @ rates

    def gram(self, measure: Measure) -> Array:
        values, slopes, _ = self.quantity.jets(measure.atoms, self.theta)
        columns = np.concatenate([values[:, None], slopes[:, : measure.dim]], axis=1)
        columns = columns.reshape(-1, values.shape[1])
        hessian = finite(self.quantity.outer.hessian((measure.weights @ values)[None])[2][0])
        return self.price * columns @ hessian @ columns.T


@dataclass(frozen=True)
class _OnAtoms:
    features: Array
    outer: Formula
    price: float

    def value(self, weights: Values) -> float:
        return self.price * float(self.outer((weights @ self.features)[None])[0])

    def slope(self, weights: Values) -> Values:
        rates = self.outer.gradient((weights @ self.features)[None])[1][0]
        return self.price * self.features @ finite(rates)

    def curvature(self, weights: Values) -> Array:
        hessian = self.outer.hessian((weights @ self.features)[None])[2][0]
        return self.price * self.features @ finite(hessian) @ self.features.T
