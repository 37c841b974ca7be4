"""Disc arithmetic: each step of a program, carried out on the discs of `enclosure`."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fwcli.core.arrays import Array
from fwcli.core.rounding import EPSILON
from fwcli.formulas.bounds import intervals
from fwcli.formulas.bounds.curvature import curvature
from fwcli.formulas.bounds.enclosure import Disc, chosen, exact, flat, stepped
from fwcli.formulas.bounds.intervals import TINY
from fwcli.formulas.language.doubles import doubles
from fwcli.formulas.language.expression import call, rounded, symbol
from fwcli.formulas.language.program import Program

# Exponents this close count as equal in a slope.
MEETING = 1e-5
# What a curvature that underflows may have been.
LEAST = float(np.finfo(float).tiny)


def _combined(*terms: tuple[Any, Disc]) -> Any:
    """Σ factor·slopes, over the discs that vary."""
    parts = [d.slopes if f is None else f * d.slopes for f, d in terms if d.slopes is not None]
    return functools.reduce(np.add, parts) if parts else None


def _negative(a: Disc) -> Disc:
    interval = -a.interval[1], -a.interval[0]
    return replace(a, interval=interval, centre=-a.centre, slopes=_combined((-1, a)))


def _add(a: Disc, b: Disc) -> Disc:
    interval, slopes = intervals.add(a.interval, b.interval), _combined((None, a), (None, b))
    return stepped(interval, a.centre + b.centre, slopes, a.rest + b.rest, [(1, a), (1, b)])


def _subtract(a: Disc, b: Disc) -> Disc:
    return _add(a, _negative(b))


def _multiply(a: Disc, b: Disc) -> Disc:
    left, right = np.abs(a.centre), np.abs(b.centre)
    rest = left * b.rest + right * a.rest + a.radius * b.radius
    if a.slopes is not None and b.slopes is not None:  # the two parts of the slope may cancel
        rest = rest + EPSILON * (left * b.radius + right * a.radius)
    slopes, rates = _combined((b.centre, a), (a.centre, b)), [(b.size, a), (a.size, b)]
    return stepped(
        intervals.multiply(a.interval, b.interval), a.centre * b.centre, slopes, rest, rates
    )


def _gate(switch: Disc, value: Disc) -> Disc:
    return chosen(switch.size == 0, exact(np.float64(0)), _multiply(switch, value))


def _raise(a: Disc, times: int) -> Disc:
    """In the same steps as in doubles."""
    if times < 0:
        return _raise(_function("reciprocal", 0, a), -times)
    if times == 1:
        return a
    root = _raise(a, times // 2)
    rest = 2 * np.abs(root.centre) * root.rest + root.radius**2
    slopes, rates = _combined((2 * root.centre, root)), [(2 * root.size, root)]
    square = stepped(intervals.square(root.interval), root.centre**2, slopes, rest, rates)
    return _multiply(square, a) if times % 2 else square


@functools.cache
def _slope(name: str, order: int) -> Callable[[Array], Array]:
    u = symbol("u")
    function = 1 / u if name == "reciprocal" else call(name, u, detail=order)
    program = Program([function.diff("u")], ["u"])
    hoisted = program.hoist([])
    return lambda values: program.run([values], hoisted)[0]


def _function(name: str, order: int, a: Disc) -> Disc:
    low, high = a.interval
    if name == "reciprocal":
        interval = intervals.reciprocal(a.interval)
    else:
        interval = intervals.function(name, order, a.interval)
    centre, slope = doubles(name, order)(a.centre), _slope(name, order)
    if name == "exp":
        tangent, rate = centre, interval[1]
    else:  # |f′| is greatest at an end or at 0, but for waves
        tangent, places = slope(a.centre), (low, high, np.clip(0, low, high))
        rate = functools.reduce(np.maximum, (np.abs(slope(at)) for at in places)) + TINY
    doubt = TINY + intervals.SPECIAL * (name == "lgamma")  # in the tangent, as at ψ's zero
    if name in ("sin", "cos", "lgamma"):
        rate = rate + doubt if name == "lgamma" else 1.0
    if name in intervals.DOMAINS:
        first, last = intervals.DOMAINS[name]
        rate = np.where((first < low) & (high < last), rate, np.inf)
    rest = ((curvature(name, order, a.centre, a.radius) + LEAST) * a.radius + doubt) * a.radius
    rest = rest + np.abs(tangent) * a.rest
    error = functools.partial(intervals.error, name, order, np.maximum(a.size, np.abs(a.centre)))
    return stepped(interval, centre, _combined((tangent, a)), rest, [(rate, a)], error)


def _power(base: Disc, exponent: Disc, order: int) -> Disc:
    """Through exp and log, whose rounding errors exceed that of pow."""
    logs = _function("log", 0, base)
    made = _function("exp", 0, _gate(exponent, logs))
    made = _multiply(made, _raise(logs, order)) if order else made
    inside = base.interval[0] > 0 if order else (base.interval[0] > 0) | (exponent.size == 0)
    if inside.all():
        return made
    return chosen(inside, made, flat(intervals.power(base.interval, exponent.interval, order)))


def _exp_slope(u: Disc, v: Disc) -> Disc:
    """(e^u − e^v)/(u − v) is the mean of e^(su + (1 − s)v) over s in [0, 1].

    So it rises with u and v, and on discs it and all its derivatives along (du, dv) are at most
    its value at their right ends, times max(|du|, |dv|) for each order.
    """
    mean, share = doubles("exp_slope", 0), intervals.SPECIAL
    low, high = map(mean, u.interval, v.interval)
    low, high = intervals.outward(low, high, share)
    interval, centre = (np.maximum(low - TINY, 0), high + TINY), mean(u.centre, v.centre)
    # The two slopes sum to the value. Where the first one cancels, half of the value is near it.
    gap = u.centre - v.centre
    along = np.where(np.abs(gap) < MEETING, centre / 2, (np.exp(u.centre) - centre) / gap)
    doubt = MEETING * centre + share * np.exp(np.maximum(u.centre, v.centre)) / np.maximum(
        np.abs(gap), MEETING
    )
    radius = np.maximum(u.radius, v.radius)
    most = mean(u.centre + u.radius, v.centre + v.radius) * (1 + EPSILON * (u.size + v.size)) + TINY
    rest = (
        (most * radius / 2 + 2 * (doubt + TINY)) * radius
        + np.abs(along) * u.rest
        + np.abs(centre - along) * v.rest
    )
    slopes, rates = _combined((along, u), (centre - along, v)), [(interval[1], u), (interval[1], v)]
    return stepped(interval, centre, slopes, rest, rates, lambda size: share * size)


def _max(a: Disc, b: Disc, floor: float = -np.inf) -> Disc:
    """The one that is mostly the greater, and as `rough` the most by which it is not."""
    low, high = _subtract(a, b).interval
    first = high >= -low
    made, excess = chosen(first, a, b), np.maximum(np.where(first, -low, high), 0)
    # The stand-in may fall short of the greater one, so the interval keeps its own lower end.
    interval = made.interval[0], np.maximum(a.interval[1], b.interval[1])
    whole = np.maximum(np.maximum(a.interval[0], b.interval[0]), floor), interval[1]
    made = replace(made, interval=interval, rough=made.rough + excess)
    return chosen((made.rough < (whole[1] - whole[0]) / 16) | (excess == 0), made, flat(whole))


def _compare(sign: str, a: Disc, b: Disc) -> Disc:
    low, high = _subtract(a, b).interval
    surely, perhaps = {
        "<": (high < 0, low < 0),
        "<=": (high <= 0, low <= 0),
        "==": ((low == 0) & (high == 0), (low <= 0) & (high >= 0)),
    }[sign]
    return flat((surely * 1.0, perhaps * 1.0))


def _number(value: Any) -> Disc:
    near = np.float64(rounded(value))
    if float(near) == value:
        return exact(near)
    error = EPSILON * abs(near) + TINY
    return Disc((near - error, near + error), near, rest=error, noise=error)


_STEPS: dict[str, Callable[..., Disc]] = {
    "add": _add,
    "subtract": _subtract,
    "negative": _negative,
    "multiply": _multiply,
    "gate": _gate,
    "sqrt": lambda a: _power(a, exact(np.float64(0.5)), 0),
    "exp_slope": _exp_slope,
    "max": _max,
    "min": lambda a, b: _negative(_max(_negative(a), _negative(b))),
    "abs": lambda a: _max(a, _negative(a), floor=0.0),
    "sign": lambda a: flat((np.sign(a.interval[0]), np.sign(a.interval[1]))),
    **{sign: functools.partial(_compare, sign) for sign in ("<", "<=", "==")},
}


def discs(operation: str, detail: Any) -> Callable[..., Disc]:
    """The arithmetic of discs, for a Program."""
    match operation:
        case "number":
            return functools.partial(_number, detail)
        case "raise":
            return functools.partial(_raise, times=detail)
        case "power":
            return functools.partial(_power, order=detail)
    return _STEPS.get(operation) or functools.partial(_function, operation, detail)
