"""One model with its criterion, which can be built for any values of its parameters."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from fwcli.problems.design.goals import Goal
from fwcli.problems.design.models.basis import Basis
from fwcli.problems.design.models.model import Scenarios
from fwcli.problems.design.models.terms import Term


@dataclass(frozen=True)
class Recipe:
    terms: Sequence[Term]
    scenarios: Scenarios  # the user's guess or prior
    basis: Callable[..., Basis]  # from scenarios, and the options of ModelSettings.basis
    goal: Callable[[Basis], Goal]  # which takes no account of existing runs
