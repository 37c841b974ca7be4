"""The settings of problem=moments, and the kind of problem that each choice of J makes."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fwcli.core.domain import Box, Domain, whole_axes
from fwcli.core.errors import require
from fwcli.core.problem import Problem, offers
from fwcli.core.settings import NESTED, Settings, Sources
from fwcli.formulas import Expression
from fwcli.problems.constrained.constraints import (
    LABEL,
    Constraints,
    comparisons,
    known_expectations,
    linearised,
)
from fwcli.problems.constrained.defined import written_out
from fwcli.problems.constrained.expectations import OfExpectations, Reading
from fwcli.problems.constrained.feasibility import Feasible, window
from fwcli.problems.constrained.functions import REFERENCE, bends
from fwcli.problems.constrained.problem import Constrained, constrained, require_tolerance
from fwcli.problems.custom import CustomSettings
from fwcli.problems.expectation import Expectation
from fwcli.problems.moments.base import ConstrainedBase
from fwcli.problems.moments.bound import MomentBound, window_around
from fwcli.problems.moments.entropy import Entropy
from fwcli.problems.moments.optimum import Optimum
from fwcli.problems.moments.pointwise import Averaged
from fwcli.problems.regions.region import Region, clipped, domain_of

Own = Expectation | OfExpectations | Averaged


@dataclass(frozen=True)
class MomentsSettings(Settings):
    """J is that of `base`, or minus an entropy, or `objective`."""

    problem = Constrained

    constraints: list[str] = field(
        default_factory=lambda: ["x = 0.5", "x^2 = 0.3"], metadata={"reference": True}
    )
    base: Any = field(default=None, metadata=NESTED)
    objective: str | None = field(default=None, metadata={"reference": True})  # default: x^3
    entropy_bandwidth: float | None = None
    bounds: list[float] | list[list[float]] | None = None  # default: [0, 1]
    integers: list[str] | None = None
    region: str | list[str] | None = None
    tolerance: float = 1e-8
    define: dict[str, str | float] | None = None

    def build(self, sources: Sources) -> Problem:
        if self.define:
            box = self.base.domain if self.base else Box.from_bounds(self.bounds or [0, 1])
            keys = "objective", "constraints", "region"
            return written_out(self, keys, box.names).build(sources)
        chosen = [n for n in ("base", "objective", "entropy_bandwidth") if getattr(self, n)]
        require(len(chosen) < 2, f"problem.{' and problem.'.join(chosen)} each set J. Keep one.")
        require_tolerance(self.tolerance)
        require(
            self.constraints or self.objective,
            f"{LABEL} is empty. Give comparisons such as [x = 0.5, x^2 <= 0.3].",
        )
        if self.base is not None:
            checked = constrained(self._checked_base(), self.constraints, self.tolerance, sources)
            assert isinstance(checked, Constrained)
            return ConstrainedBase(self.base, checked.constraints, self.tolerance)
        domain = domain_of(Box.from_bounds(self.bounds or [0, 1]), self.region, self.integers)
        if self.entropy_bandwidth is not None:
            require(
                0 < self.entropy_bandwidth < math.inf,
                f"problem.entropy_bandwidth is {self.entropy_bandwidth:g}. Give a positive number.",
            )
            entropy = Entropy(domain, self.entropy_bandwidth)
            return constrained(entropy, self.constraints, self.tolerance, sources)
        text = "x^3" if self.objective is None else self.objective
        if not REFERENCE.fullmatch(text):
            reading = Reading.of(text, domain, "problem.objective")
            known = known_expectations(comparisons(self.constraints, domain))
            simpler = linearised(reading, known)
            problem = self._own(reading.functional(domain), simpler.functional, sources)
            problem.reading = reading
            if isinstance(problem, MomentBound):
                problem.label = text if "E[" in text else f"E[{text}]"
            return problem
        if _takes_points(function := sources.function(text)):
            return self._own(Averaged(function, domain), lambda d: Averaged(function, d), sources)
        shared = ("constraints", "integers", "region", "tolerance")
        settings = {name: getattr(self, name) for name in shared}
        return CustomSettings(text, bounds=self.bounds or [0.0, 1.0], **settings).build(sources)

    def _checked_base(self) -> Problem:
        for name in ("bounds", "integers", "region"):
            require(
                getattr(self, name) is None,
                f"The base problem has the domain. Set its {name} in place of problem.{name}.",
            )
        require(
            not offers(self.base, "feasible"),
            f"problem.base has constraints of its own. List them all in {LABEL}.",
        )
        for method, what in (("shared", "shared parameters"), ("adversary", "an adversary")):
            require(
                not offers(self.base, method) or getattr(self.base, method)() is None,
                f"problem.base has {what}, which cannot yet be combined with constraints.",
            )
        return self.base

    def _own(self, stated: Own, on: Callable[[Domain], Own], sources: Sources) -> Constrained:
        """`on` makes J for a domain, with what the constraints fix put in."""
        domain, objective = stated.domain, on(stated.domain)
        listed = comparisons(self.constraints, domain)
        constraints = Constraints(listed, domain, sources.function)
        terms, reason = _formulas(objective)
        feasible = Feasible(constraints.items, domain, self.tolerance, terms)
        if isinstance(objective, OfExpectations) and not objective.shown_convex(domain):
            objective.convex = 1 in bends(on(window(domain, feasible.radius)))[0]
            reason = "the objective could not be shown to be convex"
        if len(feasible.items) < len(constraints):
            require(
                domain.bounded,
                "A constraint that is not linear in the expectations needs finite problem.bounds. "
                "Give them, or fix the other expectations in it with equalities.",
            )
            return Constrained(objective, constraints, self.tolerance)
        if isinstance(domain, Region) and domain.constraints:
            reason = "a proof takes no problem.region"
        optimum = Optimum(objective, feasible, domain, sources.solve)
        if not domain.bounded:
            lower, upper = window_around(optimum)
            whole = whole_axes(domain)
            lower, upper = np.where(whole, [np.floor(lower), np.ceil(upper)], [lower, upper])
            convex, objective = objective.convex, on(near := clipped(domain, lower, upper))
            objective.convex, constraints = convex, Constraints(listed, near, sources.function)
        return MomentBound(stated, objective, constraints, self.tolerance, optimum, terms, reason)


def _formulas(objective: Own) -> tuple[list[Expression], str | None]:
    """The features as formulas, or why a proof cannot have them."""
    if isinstance(objective, Averaged):
        return [], "the objective is a Python function"
    if isinstance(objective, Expectation):
        return [objective.function.expression], None
    return objective.terms, None


def _takes_points(function: Callable[..., Any]) -> bool:
    """Whether it is a function of points, and not of atoms and weights."""
    try:
        inspect.signature(function).bind("points")
    except TypeError:
        return False
    except ValueError:  # a compiled function may have no signature
        return True
    return True
