"""The exact influence function, or that of a fresh batch of draws: for the particle methods."""

from __future__ import annotations

from dataclasses import dataclass

from fwcli.core.errors import require
from fwcli.core.measure import Measure
from fwcli.core.parts import Estimate, Step, estimate_of
from fwcli.core.problem import HasSampling, offers
from fwcli.influence.exact import Exact
from fwcli.influence.own import own_of


@dataclass(frozen=True)
class Minibatch(Exact):
    """It counts as exact, because a particle oracle confirms on the whole problem before a stop."""

    batch: int | None = None  # draws per iteration; default: the whole problem

    def __post_init__(self) -> None:
        if self.batch is not None:
            require(self.batch >= 1, f"algo.batch is {self.batch}. Give at least 1, or null.")
            object.__setattr__(self, "needs", (*self.needs, "sample"))

    def estimate(self, step: Step, measure: Measure) -> Estimate:
        if self.batch is None:
            return super().estimate(step, measure)
        assert offers(step.problem, HasSampling)
        if (own := own_of(step.problem)) and not own.exact:
            step.count("samples", self.batch)
        return estimate_of(step.problem.sample(self.batch, step.rng), measure, "estimated")
