"""The problems that a run works on in turn, and what each may say of the one that was posed.

First come any coarse versions, which say nothing. Then come the problem's own stand-ins, such as
smoothings and penalties, which end a run only on its certificate or its acceptance. Last is the
problem itself.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Memory
from fwcli.core.measure import Measure
from fwcli.core.parts import Algorithm, Step
from fwcli.core.problem import (
    Certificate,
    HasCertificate,
    HasCoarse,
    HasInfluence,
    Problem,
    offers,
)
from fwcli.influence.own import own_of
from fwcli.lmo.auto import searched
from fwcli.lmo.search import HINTS
from fwcli.solver.stand_ins import HasAcceptance, HasAdvance, HasSlack
from fwcli.solver.stopping import Standing, Verdict, fell_short_too_often
from fwcli.solver.streams import CLOSING, stream

# The memory key of the stage's level: n for the nth coarse version, or one of the two below.
LEVEL = "stages.level"
STAND_INS, POSED = 0, -1
# The cache key of whether time ran out during the search behind the latest gap.
LATE = "stages.late"

_TOLERANCE = "stages.tolerance"


def coarse_versions(problem: Problem, algorithm: Algorithm) -> list[Problem]:
    """Those that the algorithm takes, finest first."""
    needs = {need for part in algorithm.parts for need in part.needs} - {"bounded"}
    chain = [problem]
    if algorithm.update.coarse_first and algorithm.influence.exact:
        while offers(finer := chain[-1], HasCoarse) and (coarser := finer.coarse()) is not None:
            if any(coarser is known for known in chain):
                break
            if not all(offers(coarser, need) for need in needs):
                break
            chain.append(coarser)
    return chain[1:]


@dataclass(frozen=True)
class Stage:
    posed: Problem
    working: Problem  # what the parts work on
    level: int
    state: Memory  # the posed problem's, for its stand-ins
    exact: bool  # whether the algorithm knows the exact h
    tolerance: float
    seed: int
    trial: bool = False  # another driver's solve, on which nothing is claimed

    @property
    def coarse(self) -> bool:
        return self.level > STAND_INS

    @property
    def _unchecked(self) -> bool:
        """Whether the oracle's gap will do, with no closing search or proof."""
        return self.trial and self.exact and self.working is self.posed

    def judge(self, step: Step, measure: Measure, standing: Standing) -> Verdict | None:
        """None goes on with this stage."""
        step.cache[LATE] = standing.late
        if self.coarse:
            if standing.spent:
                return Verdict("budget")
            return self._hand_on(step, self.level - 1) if standing.solved else None
        if self._unchecked and standing.solved:
            return Verdict("budget" if standing.late else "converged")
        if self.working is not self.posed:
            step.memory[_TOLERANCE] = np.array(standing.tolerance)
        certificate = self.certify(measure) if standing.solved else None
        if certificate is not None:
            if clock.expired():  # it may have returned early, with what it had found
                standing, step.cache[LATE] = replace(standing, late=True, spent=True), True
            own = self.working is self.posed and certificate.kind != "proved"
            if own and standing.gap > certificate.gap:  # a second search unfinds no dip
                certificate = replace(certificate, gap=standing.gap)
            if standing.within(certificate.gap) and certificate.feasible:
                if certificate.kind == "proved" or not standing.late:
                    return Verdict("converged", certificate)
            elif certificate.points is not None:
                step.memory[HINTS] = certificate.points
        elif step.decisive and self._settles(measure, standing):
            return Verdict("converged")
        if standing.spent:
            return Verdict("budget", certificate)
        posed = self.posed
        if self.level == STAND_INS:
            if _advanced(posed, self.state, measure, standing):
                return self._hand_on(step, STAND_INS)
            vouched = certificate is not None or offers(posed, HasAcceptance)
            if standing.solved and not vouched and self.working is not posed:
                return self._hand_on(step, POSED)
        if (standing.met and fell_short_too_often(step)) or standing.stalled:
            return Verdict("stalled", certificate)
        return None

    def could_end(self, step: Step, measure: Measure) -> bool:
        """Whether a small enough gap would settle it, going by the latest tolerance."""
        if self._unchecked:
            return False
        tolerance = step.memory.get(_TOLERANCE, math.inf)
        return self._accepted(measure) and bool(self.posed_gap(measure, 0.0) <= tolerance)

    def certify(self, measure: Measure) -> Certificate | None:
        """Only an algorithm that knows the exact h may have the problem's word on its gap."""
        if not (self.exact and offers(self.posed, HasCertificate)):
            return None
        return self.posed.certify(measure, self.state, self.tolerance, stream(self.seed, CLOSING))

    def posed_gap(self, measure: Measure, gap: float) -> float:
        """The posed problem's gap, given the working one's; NaN if that does not tell."""
        if self.working is self.posed:
            return gap
        if offers(self.working, HasSlack):
            return gap + self.working.slack(measure)
        return gap if self._accepted(measure) else math.nan

    def exact_gap(self, measure: Measure, rng: np.random.Generator) -> float | None:
        """The posed problem's gap by an exact h, if it has one."""
        posed, working = self.posed, self.working
        if not (offers(posed, HasInfluence) and posed.domain.bounded):
            return None
        if (own := own_of(posed)) and not own.exact:
            return None
        if working is not posed and not self.coarse:
            if offers(working, HasSlack):
                return searched(working, measure, rng).gap + working.slack(measure)
            if offers(posed, HasCertificate) and (
                found := posed.certify(measure, self.state, self.tolerance, rng)
            ):
                return found.gap
        return searched(posed, measure, rng).gap

    def _settles(self, measure: Measure, standing: Standing) -> bool:
        gap = self.posed_gap(measure, standing.residual) if standing.met else math.nan
        return standing.within(gap) and not standing.late

    def _accepted(self, measure: Measure) -> bool:
        if not self.coarse and offers(self.posed, HasAcceptance):
            return self.posed.accepts(measure, self.state)
        return self.working is self.posed

    def _hand_on(self, step: Step, level: int) -> Verdict:
        step.memory[LEVEL] = np.array(level)
        return Verdict(None)


def _advanced(problem: Problem, state: Memory, measure: Measure, standing: Standing) -> bool:
    if not offers(problem, HasAdvance):
        return False
    return problem.advance(state, measure, standing.residual, standing.solved or standing.blurred)
