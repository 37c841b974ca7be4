"""A measure that meets the linear constraints, or a refusal that names those in conflict."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fwcli.core.arrays import Values
from fwcli.core.domain import Domain
from fwcli.core.errors import InputError
from fwcli.formulas import Expression, Formula
from fwcli.formulas.bounds.sums import thresholds
from fwcli.problems.constrained.constraints import Constraint
from fwcli.problems.constrained.exchange import Exchange, Vertex
from fwcli.problems.expectation import Expectation, probes
from fwcli.problems.regions.region import clipped

# An unbounded domain is searched in windows that are each ten times wider, so many at most.
WINDOWS = 16
# A miss within this share of the tolerance is allowed for, as on the edge of what is feasible.
FORGIVEN = 0.05


def window(domain: Domain, radius: float) -> Domain:
    return clipped(domain, np.full(domain.dim, -radius), np.full(domain.dim, radius))


class Feasible:
    """`exchange` stands at a feasible vertex, within `radius` of 0 if the domain is unbounded.

    Its constraints are those of `items` that are expectations, signed to be at most zero.
    """

    def __init__(
        self,
        items: Sequence[Constraint],
        domain: Domain,
        tolerance: float,
        others: Sequence[Expression] = (),
    ) -> None:
        linear = [(i, i.excess) for i in items if isinstance(i.excess, Expectation)]
        self.items = [item for item, _ in linear]
        self.functions = [e.function.expression * int(np.sign(i.unit)) for i, e in linear]
        self.cuts = thresholds([*self.functions, *others], domain.names, {})
        marks = np.abs(np.concatenate([domain.lower, domain.upper, *self.cuts]))
        self.radius = 4 * float(marks[np.isfinite(marks)].max(initial=1))
        points = probes(window(domain, self.radius))
        sizes = [np.nanmedian(np.abs(Formula(g, domain.names)(points))) for g in self.functions]
        units = np.array([size if 1e-100 < size < 1e100 else 1.0 for size in sizes])
        equalities = np.array([item.equality for item in self.items], dtype=bool)
        self.exchange = Exchange(self.functions, equalities, units, domain)
        for _ in range(1 if domain.bounded else WINDOWS):
            self.exchange.cover(window(domain, self.radius), self.cuts)
            vertex = self.exchange.best(None)
            if self.exchange.feasible or self._forgiven(vertex, tolerance):
                return
            self.radius *= 10
        raise self._refusal(vertex)

    def _misses(self, vertex: Vertex) -> tuple[Values, Values]:
        """Each violation, and the size against which the tolerance measures it."""
        values, weights = self.exchange.features(vertex.measure.atoms)[0], vertex.measure.weights
        means = weights @ values
        misses = np.abs(np.where(self.exchange.equalities, means, np.maximum(means, 0)))
        least = np.minimum([abs(item.unit) for item in self.items], 1)
        return misses, np.maximum(weights @ np.abs(values), least)

    def _forgiven(self, vertex: Vertex, tolerance: float) -> bool:
        misses, sizes = self._misses(vertex)
        if not (misses <= FORGIVEN * tolerance * sizes).all():
            return False
        self.exchange.allowed = 2 * misses
        self.exchange.best(None)
        return self.exchange.feasible

    def _refusal(self, vertex: Vertex) -> InputError:
        pulls = np.abs(vertex.multipliers) * self.exchange.units
        listed = [
            f"'{item.text}' by {miss:.3g}"
            for item, miss, pull in zip(self.items, self._misses(vertex)[0], pulls, strict=True)
            if miss and pull > 1e-6 * pulls.max()
        ]
        return InputError(
            "The constraints are infeasible: the nearest measure found violates "
            f"{' and '.join(listed)}. Relax one, or widen the bounds."
        )
