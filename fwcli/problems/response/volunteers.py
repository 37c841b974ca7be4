"""Where to recruit volunteers who answer cardiac arrests."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from fwcli.core.arrays import Array
from fwcli.core.errors import require
from fwcli.core.measure import Measure
from fwcli.core.settings import Sources
from fwcli.core.view import View
from fwcli.problems.response.incidents import IncidentSettings
from fwcli.problems.response.poisson import PoissonPlacement

# Survival is 1 / (1 + exp(INTERCEPT + PER_MINUTE·t)), with t the minutes since collapse less one.
INTERCEPT, PER_MINUTE = 0.679, 0.262
SIMULATED_CALLS = 200


@dataclass(frozen=True)
class Death:
    """The chance of death against the nearest volunteer's distance in km."""

    speed: float  # km/h
    delay: float  # minutes from collapse until a volunteer sets off
    ambulance: float  # minutes from collapse until the ambulance ends the wait
    concave = True

    @property
    def reach(self) -> float:
        return (self.ambulance - self.delay) * self.speed / 60

    @functools.cached_property
    def ceiling(self) -> float:
        return float(self(np.array([self.reach]))[0])

    def __call__(self, distances: Array) -> Array:
        """1 / (1 + the odds of surviving), worked in place: the proof spends its time here."""
        odds = np.minimum(distances, self.reach)
        odds *= -PER_MINUTE * 60 / self.speed
        odds -= INTERCEPT + PER_MINUTE * (self.delay - 1)
        np.exp(odds, out=odds)
        odds += 1
        return np.reciprocal(odds, out=odds)

    def rate(self, costs: Array) -> Array:
        return PER_MINUTE * 60 / self.speed * costs * (1 - costs)


class Volunteers(PoissonPlacement):
    """J(μ) is the chance that the next patient dies, with b volunteers available on average.

    Yu, Henderson and Pasupathy (2024), section 1.
    """

    def sample(self, count: int, rng: np.random.Generator) -> Volunteers:
        return Volunteers(self.incidents.draw(count, rng), self.cost, self.responders)

    def summary(self, measure: Measure) -> dict[str, Any]:
        return super().summary(measure) | {"objective_no_volunteers": self.cost.ceiling}

    def _headline(self, objective: float, simple: float) -> str:
        ours, other, none = (100 * (1 - death) for death in (objective, simple, self.cost.ceiling))
        return (
            f"{ours:.2f} of 100 patients survive, against {other:.2f} with the best simple "
            f"placement and {none:.2f} with no volunteers."
        )

    def views(self, measure: Measure) -> list[View]:
        return [
            self.incidents.map(measure, "volunteers"),
            self.comparison(measure, "survivors per 100 calls", lambda death: 100 * (1 - death)),
        ]


@dataclass(frozen=True)
class VolunteersSettings(IncidentSettings):
    """Coordinates are in km."""

    problem = Volunteers

    volunteers: float = 200.0  # the mean number available at the time of a call
    speed: float = 6.0
    delay: float = 3.0
    ambulance: float = 12.0

    def build(self, sources: Sources) -> Volunteers:
        self.require_positive("volunteers", "speed", "ambulance")
        require(
            0 <= self.delay < self.ambulance,
            f"problem.delay is {self.delay:g} minutes. Volunteers must set off between the "
            f"collapse, at 0, and problem.ambulance, at {self.ambulance:g}.",
        )
        calls = self.given(sources) or self.town(sources, SIMULATED_CALLS, 2)
        return Volunteers(calls, Death(self.speed, self.delay, self.ambulance), self.volunteers)
