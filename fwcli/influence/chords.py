"""What no derivative shows: J along whole chords, and after large moves of mass.

A gap bounds J − J* only if J is convex. A quantile is constant under every small change of the
weights, so its h is zero everywhere, however far the measure is from the best.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fwcli.core.arrays import Array, Points, Values
from fwcli.core.domain import Domain
from fwcli.core.measure import Measure
from fwcli.core.parts import Step
from fwcli.core.result import Result
from fwcli.influence.differences import evaluate
from fwcli.influence.noise import COARSE, scatter, uneven_ticks

# Chords, points on each, and large moves in one survey: about a twentieth of a short run's calls.
CHORDS, CHORD_POINTS, MOVES = 12, 6, 56
# J is on a plateau if it is unchanged at this share of the chords' points. h then says nothing, so
# up to this many surveys are made, which miss a way down of chance 1% once in 600 times.
PLATEAU, PLATEAU_SURVEYS = 0.125, 5
# A move carries at least this share of the mass, and goes at least this share of a random way.
# Both are drawn evenly in their logarithms, since nothing says which scale matters.
LEAST_SHARE, SHORTEST_WAY = 1e-3, 1e-3
# The other moves go so many times that way, and about one in seven ends on the boundary.
OVERSHOOT = 1.25
# A bulge counts at this many times the noise, which is measured with few calls.
SIGNIFICANT = 10.0
# Noise is measured on stretches this long: most miss an isolated step, and none misses rounding.
STRETCH = 3e-3
# A bulge is halved in length so many times, which leaves any smooth J a parabola. Over the last
# few a parabola's bulge falls fourfold each time, a corner's twofold, and a step's not at all.
HALVINGS, JUDGED = 12, 4

UNCONFIRMED = "The gap is within the tolerance, but the budget ended the search that confirms it."
PIECEWISE_NOTE = (
    "J is flat in the weights, or has steps or corners there as a quantile has, so the gap is "
    "unknown."
)
NOT_CONVEX = (
    "J lies above some of its chords, so it is not convex, and the gap shows stationarity only."
)


@dataclass(frozen=True)
class Survey:
    lowest: Measure
    fall: float  # of J from the measure to that one; 0 unless it is more than noise
    convex: bool  # as far as was seen
    piecewise: bool  # whether J has a step or a concave corner, or was the same everywhere


def survey(step: Step, measure: Measure, height: float) -> Survey:
    """Around a measure at which J is `height`. On a plateau, it takes more to find nothing."""
    for _ in range(PLATEAU_SURVEYS):
        found, level = _survey(step, measure, height)
        if found.piecewise or found.fall or level < PLATEAU:
            break
    return found


def _survey(step: Step, measure: Measure, height: float) -> tuple[Survey, float]:
    """Also the share of the chords' points at which J has not changed at all."""
    rng, domain = step.rng, step.problem.domain
    ends = [_end(measure, domain, rng, kind) for kind in range(CHORDS)]
    # Half the chords are sampled evenly, and half most densely near the measure.
    shares = (np.arange(CHORD_POINTS) + rng.random((CHORDS, CHORD_POINTS))) / CHORD_POINTS
    shares[::2] = LEAST_SHARE ** (1 - shares[::2])
    tried = [measure.mix(end, t) for end, row in zip(ends, shares, strict=True) for t in row]
    tried += [large_move(measure, domain, rng) for _ in range(MOVES)]
    values = evaluate(step, tried)
    places = np.column_stack([np.zeros(CHORDS), shares])
    heights = np.column_stack([np.full(CHORDS, height), values[: shares.size].reshape(CHORDS, -1)])
    bulges = _bulges(places, heights)
    chord, first = np.unravel_index(bulges.argmax(), bulges.shape)
    noise = COARSE * float(np.abs(heights[chord][np.isfinite(heights[chord])]).max(initial=0))

    def at(share: float) -> Measure:
        return measure.mix(ends[chord], share)

    convex, piecewise = bulges.max() <= noise, bool((values == height).all())
    if not convex:
        noise = max(noise, SIGNIFICANT * min(_noise(step, at), _noise(step, at)))
        convex = bulges.max() <= noise
    if not convex:
        three = slice(first, first + 3)
        piecewise = _is_sharp(step, at, places[chord, three], heights[chord, three], noise)
    best = int(np.argmin(np.where(np.isnan(values), np.inf, values)))
    fall = height - float(values[best])
    fall = fall if fall > COARSE * abs(height) else 0.0
    found = Survey(tried[best].pruned(), fall, bool(convex), piecewise)
    return found, float(np.mean(heights[:, 1:] == height))


def without_gap(result: Result, note: str) -> Result:
    """Where a gap means nothing, none is reported, and nothing is claimed."""
    return replace(
        result,
        status="stalled" if result.status == "converged" else result.status,
        gap=math.nan,
        gap_kind="estimated",
        details=result.details | {"gap_unknown": True},
        notes=(*result.notes, note),
    )


def large_move(measure: Measure, domain: Domain, rng: np.random.Generator) -> Measure:
    """A random measure that differs from this one in where some of its mass lies."""
    atoms, weights = measure.atoms, measure.weights.copy()
    atom, share = rng.integers(len(measure)), _share(rng)
    match rng.integers(6):
        case 0:  # every atom gives to a new one
            return measure.mix(Measure.dirac(_place(atoms[atom], domain, rng)), share)
        case 1:  # one atom moves whole
            share, places = 1.0, _place(atoms[atom], domain, rng)
        case 2:  # it gives to another
            places = atoms[rng.integers(len(measure), size=1)]
        case 3:  # it splits and keeps its mean, which a constraint may hold
            away = _place(atoms[atom], domain, rng)
            back = atoms[atom] - (away - atoms[atom]) * share / (1 - share)
            moved = np.vstack([atoms, away, domain.project(back)])
            weights = np.append(weights, weights[atom] * np.array([share, 1 - share]))
            weights[atom] = 0
            return Measure.unchecked(moved, weights).tidied()
        case _:  # part of it moves
            places = _place(atoms[atom], domain, rng)
    weights = np.append(weights, share * weights[atom])
    weights[atom] *= 1 - share
    return Measure.unchecked(np.vstack([atoms, places]), weights).tidied()


def _share(rng: np.random.Generator) -> float:
    return float(
        rng.uniform(LEAST_SHARE, 1) if rng.integers(2) else LEAST_SHARE ** (1 - rng.random())
    )


def _place(origin: Values, domain: Domain, rng: np.random.Generator) -> Points:
    """Part of the way to a random point, or a little past it, so that the boundary gets a share."""
    way = SHORTEST_WAY ** rng.random() if rng.integers(2) else OVERSHOOT
    return domain.project(origin + way * (domain.sample(1, rng) - origin))


def _end(measure: Measure, domain: Domain, rng: np.random.Generator, kind: int) -> Measure:
    """The far end of a chord: one of the measure's own atoms, a new point, or several."""
    own = measure.atoms[rng.integers(len(measure))]
    if kind % 3 == 0 and len(measure) > 1:
        return Measure.dirac(own)
    return Measure(domain.sample(3, rng) if kind % 3 == 1 else _place(own, domain, rng))


def _bulges(places: Array, heights: Array) -> Array:
    """How far each inner value of a row lies above the line between its neighbours."""
    before, after = np.diff(places)[..., :-1], np.diff(places)[..., 1:]
    with np.errstate(invalid="ignore"):
        line = (after * heights[..., :-2] + before * heights[..., 2:]) / (before + after)
        bulges = heights[..., 1:-1] - line
    return np.where(np.isfinite(bulges), bulges, -math.inf)


def _noise(step: Step, at: Callable[[float], Measure]) -> float:
    start = step.rng.uniform(0, 1 - STRETCH)
    return scatter(step, uneven_ticks(step.rng), lambda along: at(start + along), STRETCH)[0]


def _is_sharp(
    step: Step, at: Callable[[float], Measure], places: Values, heights: Values, noise: float
) -> bool:
    """Whether the bulge at these three places outlasts halving as no smooth one would."""
    sizes = []
    for _ in range(HALVINGS):
        middles = (places[:-1] + places[1:]) / 2
        heights = np.insert(heights, [1, 2], step.values([at(share) for share in middles]))
        places = np.insert(places, [1, 2], middles)
        first = int((bulges := _bulges(places, heights)).argmax())
        places, heights = places[first : first + 3], heights[first : first + 3]
        sizes.append(float(bulges[first]))
    return sizes[-1] > max(noise, sizes[-1 - JUDGED] / 3**JUDGED)
