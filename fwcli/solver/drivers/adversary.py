"""The adversary driver: the least, over μ, of the greatest J(y, μ), by a double oracle.

It keeps a pool of y's and a pool of measures, and solves the matrix game between them. Each side's
best response to the other's mixture then joins its pool. The worst y bounds the value from above,
and the best μ against the adversary's mixture bounds it from below. The gap lies between the two.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Array, Memory, Points
from fwcli.core.domain import Domain, widths
from fwcli.core.errors import BudgetSpent
from fwcli.core.measure import Measure
from fwcli.core.parts import Step, Stop, estimate_of
from fwcli.core.problem import START_ATOMS, GapKind, HasCertificate, Problem, offers
from fwcli.core.result import Result, State, Status
from fwcli.core.unknowns import (
    HasAdversary,
    HasFacing,
    HasInnerProblems,
    HasRefinement,
    HasResponse,
    Response,
)
from fwcli.engine.newton.merge import merged
from fwcli.problems.expectation import Mean
from fwcli.solver.closing import UNPROVED
from fwcli.solver.drivers.pools import Pools, packed, unpacked
from fwcli.solver.drivers.trials import MOST_ITERATIONS, PRECISE, Trials
from fwcli.solver.streams import ROUND, START, stream

# The rounds aim at this share of the tolerance, since merging twins can cost ten times the gap.
# Each side's proof may use the second share.
AIM, PROOF = 0.01, 0.1
# The run ends after so many rounds that do not lower the gap by a tenth; once within the
# tolerance, after the second number.
PATIENCE, LAST_PATIENCE = 40, 6
# A smooth optimum is approached by twins on each side of it. They are merged within the widest of
# these shares of the domain that keeps the gap.
MERGE_RADII = (3e-2, 1e-2, 3e-3, 1e-3, 1e-4, 1e-5)
# Each side adds at most so many responses in a round, or as many as it now mixes.
MOST_ADDED = 8

_BOUNDS, _STRATEGIES = "adversary.bounds", "adversary.strategies"


def adversary_of(problem: Problem) -> Domain | None:
    return problem.adversary() if offers(problem, HasAdversary) else None


class Strategy(NamedTuple):
    """A mixture, and what the other side's response leaves it: that side's least J."""

    mixture: Measure
    least: float


class _Facing(Mean):
    """The adversary's problem, where only the losses are known."""

    def __init__(self, problem: HasAdversary, domain: Domain, measure: Measure) -> None:
        self.problem, self.domain, self.measure = problem, domain, measure

    def features(self, points: Points) -> Array:
        losses = self.problem.losses(points, self.measure)
        return -np.minimum(losses, np.finfo(np.float32).max)[:, None]


class Adversary:
    """The adversary's J is minus the player's, so the gap is minus the sum of the two bounds."""

    def __init__(self, problem: Problem, domain: Domain, trials: Trials) -> None:
        assert offers(problem, HasAdversary)
        self.problem, self.domain, self.trials = problem, domain, trials
        self.record, self.stop = trials.record, trials.stop
        if offers(problem, HasInnerProblems):
            problem.use(trials.aside)
        self.pools = Pools(problem.losses, np.empty((0, domain.dim)))
        self.tolerance = trials.tolerance if self.stop.gap is None else self.stop.gap
        self._rng = stream(self.record.seed, START)
        self._smallest, self._idle, self._missed = math.inf, 0, False

    @property
    def gap(self) -> float:
        return max(-self.player.least - self.opponent.least, 0.0)

    def run(self, start: Measure | None) -> Result:
        mixture = Measure(self.domain.sample(START_ATOMS, self._rng)).tidied()
        first = self.problem.against(mixture)
        measure = first.start(self._rng) if start is None else start
        measure = Measure(first.domain.project(measure.atoms), measure.weights)
        self.player, self.opponent = Strategy(measure, -math.inf), Strategy(mixture, -math.inf)
        return self._rounds()

    def resume(self, state: State) -> Result:
        self.pools.restore(state.memory)
        (mixture,) = unpacked(state.memory, _STRATEGIES)
        least, self._smallest, self._idle = state.memory[_BOUNDS]
        self.player, self.opponent = (
            Strategy(state.measure, -state.objective),
            Strategy(mixture, least),
        )
        self.trials.counts.update(state.counts)
        return self._rounds()

    def _rounds(self) -> Result:
        record, limit, counts = self.record, self.stop.iterations, self.trials.counts
        while True:
            self._save()
            iteration = len(record.trace)
            self._rng, calls = stream(record.seed, ROUND, iteration), counts["objective_calls"]
            try:
                # With no round behind it there is no answer, so the first may run late.
                with record.watch.until_limit() if iteration else record.watch.briefly():
                    grown = self._round()
            except BudgetSpent:
                return self._closed("budget", iteration)
            # A round finds the player's worst loss, which is a value of J.
            counts["objective_calls"] = calls = max(counts["objective_calls"], calls + 1)
            record.round(-self.player.least, self.gap, len(self.player.mixture), counts)
            self._idle = 0 if self.gap < 0.9 * self._smallest else self._idle + 1
            self._smallest = self._smallest if self._idle else self.gap
            stalled = not grown or self._idle >= PATIENCE
            spent = limit is not None and iteration >= limit
            spent |= calls >= (self.stop.objective_calls or math.inf)
            aim = self.tolerance * (AIM if self._idle < LAST_PATIENCE else 1)
            if not (stalled or spent or 0 < aim >= self.gap):
                continue
            result = self._closed("budget" if spent else "stalled", iteration)
            # A proof that found a better response than the searches has put it in the pool.
            if result.status != "stalled" or self._idle >= PATIENCE or not self._missed:
                return result
            self._smallest = self.gap

    def _round(self) -> bool:
        """Whether either pool has grown."""
        measure, mixture = self.pools.equilibrium() or (self.player.mixture, self.opponent.mixture)
        # After a round that gained nothing comes a plain one, so the pools still close the gap.
        if offers(self.problem, HasRefinement) and self.gap < math.inf and not self._idle % 2:
            found = self.problem.refined(self.pools.points, self.player.mixture, mixture, self.gap)
            measure, mixture = found or (measure, mixture)
        worst = self._worst(measure, mixture)
        clock.check()  # a search that was cut short bounds nothing
        if worst.least > self.player.least:
            self.player = Strategy(measure, worst.least)
        best = self._best(mixture, measure)
        clock.check()
        if best.least > self.opponent.least:
            self.opponent = Strategy(mixture, best.least)
        return self._add(worst, best)

    def _add(self, worst: Response, best: Response) -> bool:
        return self.pools.add(np.vstack([dirac.atoms for dirac in worst.measures]), best.measures)

    def _merged(self) -> tuple[Measure, Measure]:
        """Both strategies, with as few twins as the gap allows."""
        room = (self.gap if self.gap > self.tolerance else self.tolerance - self.gap) / 3
        measure, mixture = self.player.mixture, self.opponent.mixture
        with self.record.watch.proving(), contextlib.suppress(BudgetSpent):
            if offers(self.problem, HasResponse):
                return self.problem.merged(measure, room), mixture
            measure = _merged(self.player, self.problem.domain, room, self._worst, mixture)
            mixture = _merged(self.opponent, self.domain, room, self._best, measure)
        return measure, mixture

    def _closed(self, status: Status, iteration: int) -> Result:
        """With the closing word on both bounds."""
        kind: GapKind = "searched"
        notes: tuple[str, ...] = (UNPROVED,)
        (measure, mixture), self._missed = self._merged(), False
        with self.record.watch.proving(), contextlib.suppress(BudgetSpent):
            worst, best = self._worst(measure, mixture, True), self._best(mixture, measure, True)
            clock.check()
            self.player, self.opponent = (
                Strategy(measure, worst.least),
                Strategy(mixture, best.least),
            )
            kind = "proved" if worst.kind == best.kind == "proved" else "searched"
            notes = tuple(dict.fromkeys(worst.notes + best.notes))
            if 0 < self.tolerance >= self.gap:
                status = "converged"
            elif status == "stalled":
                self._missed = self._add(worst, best)
        if notes == (UNPROVED,) and status == "stalled":
            status = "budget"
        record, calls = self.record, self.trials.counts["objective_calls"]
        found = self.player.mixture.tidied(), -self.player.least, self.gap, kind, status, iteration
        return Result(*found, calls, record.watch.seconds, record.trace, {}, notes, record.state)

    def _worst(self, measure: Measure, near: Measure, closing: bool = False) -> Response:
        problem = self.problem
        if offers(problem, HasFacing):
            return self._respond(problem.facing(measure), near, closing)
        return self._respond(_Facing(problem, self.domain, measure), near, closing)

    def _best(self, mixture: Measure, near: Measure, closing: bool = False) -> Response:
        if offers(self.problem, HasResponse):
            return self.problem.respond(mixture, near, PROOF * self.trials.tolerance * closing)
        problem = self.problem.against(mixture)
        if isinstance(problem, Mean):
            return self._respond(problem, near, closing)
        # A mixture of many responses is a dear start, so the latest one serves.
        start, tolerance = self.pools.latest or near, AIM * self.trials.tolerance
        if not closing:
            fit = self.trials.solve(problem, start, tolerance)
            return Response([fit.measure], fit.objective - fit.gap)
        staged = self.trials.staged(problem, PROOF * self.trials.tolerance)
        found = staged.run(start, {"objective_calls": 0})
        if found.status == "budget" and found.iterations < MOST_ITERATIONS:
            raise BudgetSpent  # the rounds' own bound is better than that of a solve cut short
        return Response([found.measure], found.objective - found.gap, found.gap_kind, found.notes)

    def _respond(self, problem: Problem, near: Measure, closing: bool) -> Response:
        """A linear J is least at a point, so the oracle alone solves it."""
        stop = Stop(gap=max(self.tolerance, self.gap) if closing else None)
        step = Step(
            problem, 0, self._rng, stop, objective=problem.objective(near), decisive=closing
        )
        target = PRECISE.lmo.minimize(step, near, estimate_of(problem, near, "searched"))
        points = target.points[: max(MOST_ADDED, len(near))]
        least = step.objective - target.gap
        proof = None
        if closing and offers(problem, HasCertificate):
            best = Measure.dirac(points[0])
            proof = problem.certify(best, {}, PROOF * self.trials.tolerance, self._rng)
        if proof is None:
            return Response([*map(Measure.dirac, points)], least)
        points = points if proof.points is None else np.vstack([proof.points[:MOST_ADDED], points])
        least = min(least, proof.objective - proof.gap)
        return Response([*map(Measure.dirac, points)], least, proof.kind, proof.notes)

    def _save(self) -> None:
        memory: Memory = self.pools.saved() | packed([self.opponent.mixture], _STRATEGIES)
        memory[_BOUNDS] = np.array([self.opponent.least, self._smallest, self._idle])
        record, (measure, least) = self.record, self.player
        progress = record.watch.seconds, dict(self.trials.counts), memory
        record.save(State(len(record.trace), measure, -least, *progress, {}, None))


def _merged(
    strategy: Strategy,
    domain: Domain,
    room: float,
    respond: Callable[[Measure, Measure], Response],
    other: Measure,
) -> Measure:
    mixture, tried = strategy.mixture.tidied(), 0
    for radius in MERGE_RADII if math.isfinite(room) else ():
        fewer = merged(mixture, radius * widths(domain))
        if len(fewer) not in (len(mixture), tried):
            tried, fewer = len(fewer), Measure.unchecked(domain.project(fewer.atoms), fewer.weights)
            if respond(fewer, other).least >= strategy.least - room:
                return fewer
    return mixture
