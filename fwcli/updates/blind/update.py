"""Step 5 of DF Algorithm 2: add atoms, then minimise J over them, seeing values of J only."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fwcli.core.arrays import Array, Points, Values
from fwcli.core.domain import widths
from fwcli.core.measure import Measure
from fwcli.core.parts import Estimate, Step, Target, Update
from fwcli.engine.dips import nearest
from fwcli.influence.differences import Differenced, evaluate, rises
from fwcli.influence.noise import Precision, measure_precision
from fwcli.updates.blind.model import DENSE, Knowledge, Model
from fwcli.updates.blind.stencil import Prober, Stencil, displaced

# Quasi-Newton steps between two searches for new atoms.
MOST_STEPS = 30
# Moving atoms stops once a step gains less than this share of what the iteration has gained.
# With many variables a step costs as much as a search for new atoms, which then pays sooner.
DIMINISHED, DIMINISHED_IF_MANY = 1e-3, 5e-2
# A merger may give back this share of the last step's gain: fewer atoms make every step cheaper.
MERGER_LOSS = 0.1
# A new atom's first weight is sought among 1/2, 1/8, 1/32, … down to about 1e-10.
SHARES = 0.5 * 0.25 ** np.arange(17)


@dataclass(frozen=True)
class BlindCorrective(Update):
    """Re-fits every weight by quasi-Newton steps on differences, and may move and merge atoms."""

    patience = 8

    slide: bool | None = None  # default: yes with estimator=refined, no with estimator=paper

    def apply(self, step: Step, measure: Measure, influence: Estimate, target: Target) -> Measure:
        if isinstance(influence, Differenced):
            precision, local = influence.precision, influence.local
        else:  # another package's estimator
            precision, local = measure_precision(step, measure), False
        descent = _Descent(step, measure, precision, local if self.slide is None else self.slide)
        descent.admit(target.points if local else target.points[:1])
        descent.run()
        descent.knowledge.store(step.memory)
        return descent.measure


class _Descent:
    """One update in progress."""

    def __init__(self, step: Step, measure: Measure, precision: Precision, slide: bool) -> None:
        self.step, self.precision, self.slide = step, precision, slide
        self.domain = step.problem.domain
        self.width = 1 + measure.dim * slide
        self.measure, self.value = measure, step.objective
        self.knowledge = Knowledge.recall(step.memory, len(measure), self.width)
        self.slack = 3 * precision.noise  # a rise in J of no more than this may be noise
        self.last: tuple[Array, Array] | None = None  # the last move, and the slope before it

    def admit(self, points: Points) -> None:
        """Bring in new atoms with weights near their best, since Newton's method is slow from 0."""
        shares = self._first_weights(points)
        points, shares = points[shares > 0], shares[shares > 0]
        if not len(points):
            return
        newcomers, best = Measure(points, shares), None
        for total in min(shares.sum(), 0.9) * 0.4 ** np.arange(6):
            trial = self.measure.mix(newcomers, total)
            value = self.step.value(trial)
            if best is not None and value >= best[1] - self.slack:
                break
            if value <= self.value + self.slack:
                best = trial, value
        if best is not None:
            self._adopt(*best, np.append(np.arange(len(self.measure)), np.full(len(points), -1)))

    def run(self) -> None:
        for _ in range(MOST_STEPS):
            before = self.value
            promise = self._newton_step()
            gain = max(before - self.value, 0.0)
            merged = self.slide and self._merge(MERGER_LOSS * gain)
            many = len(self.measure) * self.width > DENSE
            least = (DIMINISHED_IF_MANY if many else DIMINISHED) * (self.step.objective - before)
            small = self.slide and max(gain, promise) < least
            if (promise == 0 or small) and (many or not merged):
                return

    def _first_weights(self, points: Points) -> Values:
        """For each point alone, the best of SHARES, or the largest that does no harm."""
        shares, lowest = np.zeros(len(points)), np.full(len(points), np.inf)
        live = np.arange(len(points))
        for share in SHARES:
            rise = rises(self.step, self.measure, points[live], share)
            better = (rise <= self.slack) & (rise < lowest[live] - self.slack)
            shares[live[better]], lowest[live[better]] = share, rise[better]
            live = live[better | (shares[live] == 0)]
        return shares

    def _newton_step(self) -> float:
        """Take a step if a good one is found, and return the fall in J that it promised, or 0."""
        prober = Prober(self.step, self.measure, self.value, self.precision, self.width)
        stencil = prober.along_axes(self.knowledge.length)
        size = int(stencil.usable.sum())
        debt = self.knowledge.debt + 2 * size
        self.knowledge = replace(self.knowledge, length=stencil.next_length, debt=debt)
        if self.last is not None:
            move, change = self.last[0], stencil.slope - self.last[1]
            blur = self.slack * np.linalg.norm(move / stencil.offset)
            if np.vdot(move, change) > blur:
                self.knowledge = self.knowledge.with_pair(move, change)
            self.last = None
        if self._settled(stencil):
            return 0.0
        # The Hessian is bought once gradients have cost as much as it does, or when steps fail.
        affordable = stencil.slope.size <= DENSE
        if not (affordable and debt >= size * (size - 1) / 2) and (promise := self._try(stencil)):
            return promise
        if not affordable:
            self.knowledge = replace(
                self.knowledge, moves=self.knowledge.moves[:0], changes=self.knowledge.changes[:0]
            )
        else:
            hessian = prober.hessian(stencil)
            self.knowledge = self.knowledge.with_hessian(hessian, stencil, self.precision)
        return self._try(stencil)

    def _settled(self, stencil: Stencil) -> bool:
        """Whether every slope that could be followed is lost in the noise."""
        room = np.where(stencil.slope > 0, stencil.below, stencil.above)
        rise = np.abs(stencil.slope * stencil.offset)
        return bool((rise[room > 0] <= 1.5 * self.precision.noise).all())

    def _try(self, stencil: Stencil) -> float:
        """Evaluate the model's proposals until one is good, or they get worse again."""
        model = Model(stencil, self.knowledge, self.measure.weights, self.precision)
        best: tuple[float, Array, float] | None = None
        previous = np.inf
        for move, promise in model.proposals():
            if not 0 < promise < 0.9 * previous:  # too like the last one to be worth a call
                continue
            previous = promise
            value = self._at(move)
            if best is not None and value >= best[0]:
                break
            # Differences see further than values do, so a promise below the noise is trusted.
            if value < self.value or (promise < self.slack and value <= self.value + self.slack):
                best = value, move, promise
                if self.value - value + self.slack >= 0.5 * promise:
                    break
        if best is None:
            return 0.0
        value, move, promise = best
        if self.value - value > 1.2 * promise + self.slack:  # J is flatter than the model
            for _ in range(6):
                if (self.measure.weights + 2 * move[:, 0]).max() <= 0:
                    break
                if (further := self._at(2 * move)) >= value:
                    break
                value, move = further, 2 * move
        moved = displaced(self.measure, move, self.domain)
        places = (moved.atoms - self.measure.atoms) / widths(self.domain)
        made = np.column_stack([moved.weights - self.measure.weights, places])[:, : self.width]
        kept = np.flatnonzero(moved.weights)
        self._adopt(moved.pruned(), value, kept)
        if len(kept) == len(moved):
            self.last = made, stencil.slope
        return promise

    def _at(self, move: Array) -> float:
        return self.step.value(displaced(self.measure, move, self.domain).pruned())

    def _merge(self, allowance: float) -> bool:
        """Pool neighbours at their centre of mass, wherever that costs next to nothing."""
        if len(self.measure) == 1:
            return False
        partner, _ = nearest(self.measure.atoms / widths(self.domain))
        pairs = np.unique(np.sort(np.column_stack([np.arange(len(partner)), partner])), axis=0)
        values = evaluate(self.step, (self._pooled([pair])[0] for pair in pairs))
        limit = self.value + allowance + self.precision.noise
        chosen: list[Array] = []
        best = None
        for index in np.argsort(values, kind="stable")[: np.count_nonzero(values <= limit)]:
            if np.isin(pairs[index], chosen).any():
                continue
            trial, origin = self._pooled([*chosen, pairs[index]])
            value = self.step.value(trial) if chosen else float(values[index])
            if value <= limit:
                chosen.append(pairs[index])
                best = trial, value, origin
        if best is not None:
            self._adopt(*best)
        return best is not None

    def _pooled(self, pairs: list[Array]) -> tuple[Measure, Array]:
        """With each of the disjoint pairs made one atom, and the old indices of the atoms left."""
        atoms, weights = self.measure.atoms.copy(), self.measure.weights.copy()
        for pair in pairs:
            light, heavy = pair[np.argsort(weights[pair], kind="stable")]
            weights[heavy] += weights[light]
            shift = weights[light] / weights[heavy] * (atoms[light] - atoms[heavy])
            atoms[heavy] = self.domain.project((atoms[heavy] + shift)[None])[0]
            weights[light] = 0
        return Measure.unchecked(atoms, weights).pruned(), np.flatnonzero(weights)

    def _adopt(self, measure: Measure, value: float, origin: Array) -> None:
        if not np.array_equal(origin, np.arange(len(self.measure))):
            self.knowledge, self.last = self.knowledge.following(origin), None
        self.measure, self.value = measure, value
        if self.step.incumbent is None or value <= self.step.incumbent[1]:
            self.step.incumbent = measure, value
