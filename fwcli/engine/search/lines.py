"""Minimising along a line from values alone, across kinks, jumps and walls of +inf.

A search is a generator: it yields what it wants evaluated and is sent the answer. Its logic is
then sequential, while `together` still evaluates one batch for many searches.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias, TypeVar

T = TypeVar("T")
Search: TypeAlias = Generator[Any, Any, T]
Found: TypeAlias = tuple[float, Any]  # a value, and the point or measure that has it

# Enough bisections to pin a jump to the last digit.
MOST_TRIALS = 70
# Each step downhill is this many times the last.
GROWTH = 2.5
# A trial keeps this share of its interval from both ends, so that it always says something new.
MARGIN = 0.1
# A parabola that predicts a value to this share of the rises beside it is believed.
FAITHFUL = 0.02
# One that misses by less than this share of them may just have been lucky.
LUCKY = 1e-3
# From an infinite value, steps of 1, 4, 16, … times the first look for a finite one.
ESCAPES = 6


def together(
    searches: Iterable[Search[T]], answer: Callable[[list[Any]], Iterable[Any]]
) -> list[T]:
    """Run the searches in step, answering all their requests at once. Returns their results."""
    running = dict(enumerate(searches))
    results: list[Any] = [None] * len(running)
    replies: dict[int, Any] = dict.fromkeys(running)
    while replies:
        requests = {}
        for index, reply in replies.items():
            try:
                requests[index] = running[index].send(reply)
            except StopIteration as end:
                results[index] = end.value
        answers = answer(list(requests.values())) if requests else ()
        replies = dict(zip(requests, answers, strict=True))
    return results


@dataclass(frozen=True)
class Accuracy:
    """How close to a minimum is close enough."""

    noise: float  # values that differ by no more are equal
    absolute: float
    relative: float = 0.0

    def floor(self, value: float) -> float:
        return max(self.noise, 8 * math.ulp(value))

    def enough(self, value: float) -> float:
        return max(self.floor(value), self.absolute, self.relative * abs(value))


class Span(NamedTuple):
    """Where a line's parameter may go from 0: its first step, its limits, and its resolution."""

    step: float
    low: float
    high: float
    grain: float


class Minimum(NamedTuple):
    found: Found
    step: float  # a good first step for the next search on this line
    rough: bool  # whether it lies at a kink, a jump or a wall


class _Opening(NamedTuple):
    """What convexity allows between the best point and one neighbour."""

    gain: float
    trial: float
    convex: bool


def minimise(
    at: Callable[[float], Search[Found]], start: Found, span: Span, accuracy: Accuracy
) -> Search[Minimum]:
    """A local minimum of at(t), given at(0).

    It brackets one, then steps to a parabola's vertex while parabolas predict well, and else to
    where the lines on both sides meet. Where the values are not convex it goes on to the noise,
    however shallow they look: that is how the tail of a narrow dip looks.
    """
    ts, fs, best, place = [0.0], [start[0]], start, 0.0

    def visit(t: float) -> Search[float]:
        nonlocal best, place
        found = yield from at(t)
        index = bisect.bisect(ts, t)
        ts.insert(index, t)
        fs.insert(index, found[0])
        if found[0] < best[0]:
            best, place = found, t
        return found[0]

    step = max(span.step, span.grain)
    for t in (sign * step * 4**power for power in range(ESCAPES) for sign in (1, -1)):
        if best[0] < math.inf:
            break
        if span.low <= t <= span.high:
            yield from visit(t)
    smooth, doubt = True, math.inf  # the doubt is of the parabola's slope
    for _ in range(MOST_TRIALS if math.isfinite(best[0]) else 0):
        i, value = ts.index(place), best[0]
        if (outward := _outward(ts, i, step, span)) is not None:
            yield from visit(outward)
            continue
        rises = [fs[j] - value for j in (i - 1, i + 1) if 0 <= j < len(ts)]
        if max(rises, default=0) <= accuracy.floor(value):
            break
        openings = [_opening(ts, fs, i, side, span.grain) for side in (-1, 1)]
        gain, trial, _ = max(openings)
        convex = all(opening.convex for opening in openings)
        if gain <= (accuracy.enough(value) if convex else accuracy.floor(value)):
            break
        slope, curvature = _parabola(ts, fs, i)
        if smooth and curvature > 0:
            if abs(slope) + doubt <= 2 * math.sqrt(curvature * accuracy.enough(value)):
                break
            room = ts[i + (1 if slope < 0 else -1)] - place
            if abs(room) * MARGIN >= span.grain:
                trial = place + room * min(max(abs(slope / (2 * curvature * room)), MARGIN), 0.5)
        offset = trial - place
        rise = (yield from visit(trial)) - value
        miss = abs(rise - offset * (slope + curvature * offset)) if curvature > 0 else math.inf
        doubt = (
            max(miss, LUCKY * max(rises)) / abs(offset)
            if miss <= FAITHFUL * min(rises)
            else math.inf
        )
        smooth = doubt < math.inf or miss < abs(rise) / 2 or len(rises) == 1
    return Minimum(best, abs(place) / 2 or step / 4, not smooth)


def _outward(ts: list[float], i: int, step: float, span: Span) -> float | None:
    """The next point beyond the best one, while that has no neighbour on some side."""
    stride = GROWTH * (ts[-1] - ts[-2] if i else ts[1] - ts[0]) if ts[i] else step
    if i == len(ts) - 1 and span.high - ts[i] >= span.grain:
        return min(ts[i] + stride, span.high)
    if i == 0 and ts[i] - span.low >= span.grain:
        return max(ts[i] - stride, span.low)
    return None


def _slope(ts: Sequence[float], fs: Sequence[float], i: int, j: int) -> float:
    """The rise from point i to point j per unit of distance; NaN if either is missing."""
    if min(i, j) < 0 or max(i, j) >= len(ts):
        return math.nan
    return (fs[j] - fs[i]) / abs(ts[j] - ts[i])


def _parabola(ts: list[float], fs: list[float], i: int) -> tuple[float, float]:
    """The linear and quadratic coefficients around the best point, or 0 for no parabola."""
    left, right = _slope(ts, fs, i, i - 1), _slope(ts, fs, i, i + 1)
    if not 0 < left + right < math.inf:
        return 0.0, 0.0
    curvature = (left + right) / (ts[i + 1] - ts[i - 1])
    return right - curvature * (ts[i + 1] - ts[i]), curvature


def _opening(ts: list[float], fs: list[float], i: int, side: int, grain: float) -> _Opening:
    """A convex function stays above the line that comes from behind, and the one from beyond."""
    j = i + side
    if not 0 <= j < len(ts) or (length := abs(ts[j] - ts[i])) < 2 * grain:
        return _Opening(0.0, ts[i], True)
    behind, across = _slope(ts, fs, i, i - side), _slope(ts, fs, i, j)
    beyond = _slope(ts, fs, j, j + side)
    convex = beyond >= across * (1 - 1e-6) or across == math.inf
    from_behind, from_beyond = behind < math.inf, convex and beyond < math.inf
    share, gain = 0.5, math.inf
    if from_behind and from_beyond:
        share = max(beyond - across, 0) / (behind + beyond or 1)
        gain = behind * share * length
    elif from_behind:  # a start that is still the best may well be at the edge already
        share, gain = 0.5 if ts[i] else 0.0, behind * length
    elif from_beyond:
        gain = (beyond - across) * length
    elif not convex and beyond < math.inf:  # it only rises from a bound, ever more slowly
        gain = 0.0
    share = min(max(share, MARGIN, grain / length), 1 - max(MARGIN, grain / length))
    return _Opening(gain, ts[i] + side * share * length, convex)
