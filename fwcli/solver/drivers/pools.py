"""The two pools of a double oracle, and the matrix game between them."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import scipy

from fwcli.core.arrays import Array, Memory, Points, Values
from fwcli.core.errors import RunError
from fwcli.core.measure import Measure

T = TypeVar("T")

# A strategy leaves its pool after so many rounds without weight. Sooner, the rounds can cycle.
MOST_IDLE = 20
# The least tolerance that HiGHS takes, and the weight below which its answer is noise.
TOLERANCE, LEAST_WEIGHT = 1e-10, 1e-13
# An infinite loss counts as so many times the largest finite one.
CAP = 10.0
# The quantile of the columns' sizes that is usual. It is low, since early responses are wild.
USUAL = 0.25

_POINTS, _MEASURES, _LOSSES, _IDLE = (
    f"pools.{n}" for n in ("points", "measures", "losses", "idle")
)


class Pools:
    """`losses[i, k]` is J at the adversary's point i and the player's measure k."""

    def __init__(self, loss: Callable[[Points, Measure], Values], points: Points) -> None:
        self._loss, self.points = loss, points
        self.measures: list[Measure] = []
        self.losses = np.empty((0, 0))
        self._idle = np.zeros(0)  # rounds without weight: the points', and then the measures'

    @property
    def latest(self) -> Measure | None:
        return self.measures[-1] if self.measures else None

    def add(self, points: Points, measures: Sequence[Measure]) -> bool:
        """Whether any of them is new."""
        points = np.array(_new(list(points), list(self.points), bytes)).reshape(-1, points.shape[1])
        measures = _new(measures, self.measures, lambda m: m.atoms.tobytes() + m.weights.tobytes())
        old, self.points = len(self.points), np.vstack([self.points, points])
        losses = np.empty((len(self.points), len(self.measures) + len(measures)))
        losses[:old, : len(self.measures)] = self.losses
        for column, measure in enumerate([*self.measures, *measures]):
            rows = slice(old if column < len(self.measures) else 0, None)
            if len(self.points[rows]):
                losses[rows, column] = self._loss(self.points[rows], measure)
        self._idle = np.insert(self._idle, old, np.zeros(len(points)))
        self._idle = np.append(self._idle, np.zeros(len(measures)))
        self.losses, self.measures = losses, [*self.measures, *measures]
        return bool(len(points) or measures)

    def equilibrium(self) -> tuple[Measure, Measure] | None:
        """The player's mixture of measures and the adversary's of points; None with empty pools."""
        if not self.losses.size:
            return None
        chances, shares = matrix_game(self.losses)
        used = [(share, m) for share, m in zip(shares, self.measures, strict=True) if share]
        atoms = np.vstack([measure.atoms for _, measure in used])
        weights = np.concatenate([share * measure.weights for share, measure in used])
        found = Measure(atoms, weights).tidied(), Measure(self.points, chances).pruned()
        self._idle = np.where(np.append(chances, shares) > 0, 0, self._idle + 1)
        rows, columns = np.split(self._idle <= MOST_IDLE, [len(chances)])
        self.points, self.losses = self.points[rows], self.losses[np.ix_(rows, columns)]
        self.measures = list(itertools.compress(self.measures, columns))
        self._idle = self._idle[self._idle <= MOST_IDLE]
        return found

    def saved(self) -> Memory:
        arrays = {_POINTS: self.points, _LOSSES: self.losses, _IDLE: self._idle}
        return arrays | packed(self.measures, _MEASURES)

    def restore(self, memory: Memory) -> None:
        self.points, self.losses, self._idle = memory[_POINTS], memory[_LOSSES], memory[_IDLE]
        self.measures = unpacked(memory, _MEASURES)


def matrix_game(losses: Array) -> tuple[Values, Values]:
    """The equilibrium: chances of the rows, which want the loss large, and of the columns."""
    finite = np.abs(losses[np.isfinite(losses)])
    losses = np.nan_to_num(losses, nan=(cap := CAP * (finite.max(initial=0) or 1)), posinf=cap)
    # HiGHS' tolerances are absolute. So losses are taken from the best single column's worst, and
    # a column whose entries are far larger than most is scaled down, along with its share.
    losses = losses - losses.max(axis=0).min()
    sizes = np.abs(losses).max(axis=0)
    usual = np.quantile(sizes[sizes > 0], USUAL, method="lower") if sizes.any() else 1.0
    sizes = np.maximum(sizes, usual)
    count, size = losses.shape
    tight = {"primal_feasibility_tolerance": TOLERANCE, "dual_feasibility_tolerance": TOLERANCE}
    for method, options in (("highs-ds", tight | {"presolve": False}), ("highs-ipm", {})):
        found = scipy.optimize.linprog(
            np.eye(size + 1)[-1],
            np.c_[losses / sizes, -np.ones(count)],
            np.zeros(count),
            np.append(usual / sizes, 0)[None],
            [1],
            [*((0, 2 * most) for most in sizes / usual), (None, None)],
            method,
            options=options,
        )
        if found.success:
            shares = _cleaned(found.x[:-1]) / sizes
            return _cleaned(-found.ineqlin.marginals), shares / shares.sum()
    raise RunError(f"The matrix game between the pools was not solved: {found.message}")


def _cleaned(weights: Values) -> Values:
    weights = np.where(weights > LEAST_WEIGHT, weights, 0.0)
    return weights / weights.sum()


def _new(items: Sequence[T], known: Sequence[T], key: Callable[[T], bytes]) -> list[T]:
    seen = set(map(key, known))
    return list({name: item for item in items if (name := key(item)) not in seen}.values())


def packed(measures: Sequence[Measure], name: str) -> Memory:
    """Measures as two arrays, for a checkpoint."""
    rows = [np.c_[measure.atoms, measure.weights] for measure in measures]
    return {
        name: np.vstack(rows) if rows else np.empty((0, 1)),
        f"{name}.sizes": np.array([*map(len, rows)], dtype=int),
    }


def unpacked(memory: Memory, name: str) -> list[Measure]:
    tables = np.split(memory[name], np.cumsum(memory[f"{name}.sizes"]))[:-1]
    return [Measure.unchecked(table[:, :-1].copy(), table[:, -1].copy()) for table in tables]
