"""Standard errors and intervals of shared parameters, from their profile likelihood.

The deviance at θ is twice the log-likelihood that is lost there, when the measure and any other
parameters are fitted anew. Errors with the measure held would be far too small.
"""

from __future__ import annotations

import math
import statistics
from dataclasses import replace

import numpy as np

from fwcli.core.arrays import Array
from fwcli.core.errors import BudgetSpent
from fwcli.core.measure import Measure
from fwcli.core.unknowns import Parameter
from fwcli.solver.drivers.profile import Point, Profile

# The profile's slope is differenced over this share of a standard error.
DIFFERENCE = 0.02
# An interval's end is found to this much in the root of the deviance, a z-score.
PRECISION = 1e-4
# Newton's method on that root takes about three steps, and bisection twenty.
MOST_STEPS = 30
# A deviance below this at the end of a range is no evidence at all: the profile is flat.
FLAT = 0.05
# At an interval's end, the other parameters are fitted until a step promises so little deviance.
# Half of the promise is then taken as gained, which leaves a small share of this.
SETTLED = 4e-3

AT_END = "{name} is at the end of its range, so it has no standard error."
UNDETERMINED = (
    "The profile of {name} is flat{where}, so the data do not determine it. Its estimate is one of "
    "many values that fit as well."
)
UNFINISHED = "The budget ran out before its error and interval were found."


def parameters(profile: Profile, best: Point) -> tuple[tuple[Parameter, ...], Array]:
    """The estimates, and their covariance."""
    shared = profile.shared
    found = [Parameter(name, value) for name, value in profile.named(best.theta).items()]
    covariance = np.full((len(found), len(found)), math.nan)
    if shared.rows is None or not best.stationary:
        return tuple(found), covariance
    done = 0
    try:
        inverse, errors = _errors(profile, best, shared.rows)
        covariance = inverse / shared.rows + 0 * np.outer(errors, errors)
        for axis, error in enumerate(errors):
            found[axis] = replace(found[axis], standard_error=float(error))
        for axis in range(len(found)):
            found[axis] = _judged(profile, replace(best, inverse=inverse), axis, found[axis])
            done += 1
    except BudgetSpent:
        found[done:] = [replace(parameter, note=UNFINISHED) for parameter in found[done:]]
    return tuple(found), covariance


def _errors(profile: Profile, best: Point, rows: float) -> tuple[Array, Array]:
    """The inverse Hessian of the profile, and the standard errors: NaN where it has none."""
    assert best.inverse is not None
    ranges, theta = profile.ranges, best.theta
    inner = np.flatnonzero((ranges.lower < theta) & (theta < ranges.upper))
    guessed = np.linalg.pinv(best.inverse / np.outer(profile.sides, profile.sides)).diagonal()
    nudges = DIFFERENCE * profile.sides / np.sqrt(np.maximum(rows * guessed, 1))
    hessian = np.zeros((len(inner), len(inner)))
    for row, axis in enumerate(inner):
        nudge = np.eye(len(theta))[axis] * nudges
        ends = [profile.point(ranges.project(theta + way * nudge), best.fit) for way in (-1, 1)]
        low, high = (end if math.isfinite(end.height) else best for end in ends)
        hessian[row] = (high.slope - low.slope)[inner] / (
            (high.theta - low.theta)[axis] or math.inf
        )
    # In units of the ranges and of the deviance, a curvature below FLAT is none.
    units = np.outer(profile.sides[inner], profile.sides[inner])
    values, vectors = np.linalg.eigh(rows * (hessian + hessian.T) / 2 * units)
    covariance = (vectors / np.maximum(values, FLAT**2)) @ vectors.T
    inverse, errors = np.diag(best.inverse.diagonal()), np.full(len(theta), math.nan)
    inverse[np.ix_(inner, inner)] = rows * covariance * units
    variances = np.where(covariance.diagonal() < 1 / FLAT, covariance.diagonal(), math.nan)
    errors[inner] = np.sqrt(variances) * profile.sides[inner]
    return inverse, errors


def _judged(profile: Profile, best: Point, axis: int, parameter: Parameter) -> Parameter:
    """With its interval, and without a number that would mislead."""
    name, level, estimate = parameter.name, profile.shared.level, parameter.estimate
    edges = profile.ranges.lower[axis], profile.ranges.upper[axis]
    if edges[0] == edges[1]:
        return parameter
    # A range that starts at 0, as that of a variance does, starts at a natural limit.
    natural = 0.0 if edges[0] == 0 else math.nan
    flat, notes = math.isnan(parameter.standard_error) and estimate not in edges, []
    if estimate in edges:
        notes.append(AT_END.format(name=name) + " Widen the range." * (estimate != natural))
    elif flat:
        notes.append(UNDETERMINED.format(name=name, where=""))
    if level is None:
        return replace(parameter, note=" ".join(notes))
    seen, ends = [(estimate, 0.0)], []
    goal = statistics.NormalDist().inv_cdf((1 + level) / 2)
    for edge in edges:
        end, point = _end(profile, best, axis, edge, goal, seen)
        lost = max((deviance for value, deviance in seen if value == edge), default=math.inf)
        if math.isnan(end) and edge == natural:
            end = natural
        elif math.isnan(end) and edge != estimate and lost < FLAT:
            where = f" out to {edge:g}, the end of its range"
            notes = [UNDETERMINED.format(name=name, where=where)]
            parameter = replace(parameter, standard_error=math.nan)
        elif math.isnan(end) and edge != estimate:
            notes.append(f"The interval of {name} runs past {edge:g}, the end of its range.")
        elif pressed := _pressed(profile, best, point, atoms=flat):
            # Along a flat profile, only the ranges of the others make the deviance rise.
            notes += [] if flat else [f"The interval of {name} is cut by the range of {pressed}."]
            end = math.nan if flat else end
        ends.append(end)
    value, lost = min(seen, key=lambda pair: pair[1])
    if lost < -FLAT:
        notes.append(f"The fit is better at {name} = {value:g}. Narrow its range to there.")
    note, profiled = " ".join(dict.fromkeys(notes)), np.array(sorted(seen))
    return replace(parameter, lower=ends[0], upper=ends[1], note=note, profile=profiled)


def _pressed(profile: Profile, best: Point, point: Point, *, atoms: bool) -> str:
    """Another unknown that has reached an end of its range, other than 0, on the way here."""
    ranges, theta = profile.ranges, point.theta
    stopped = ((theta <= ranges.lower) | (theta >= ranges.upper)) & (theta != best.theta)
    if names := list(np.compress(stopped & (theta != 0), ranges.names)):
        return str(names[0])
    domain = profile.problem.domain

    def on_edges(measure: Measure) -> Array:
        return measure.weights @ ((measure.atoms <= domain.lower) | (measure.atoms >= domain.upper))

    gained = (on_edges(point.fit.measure) > 0) & (on_edges(best.fit.measure) == 0)
    return domain.names[int(gained.argmax())] if atoms and gained.any() else ""


def _end(
    profile: Profile,
    best: Point,
    axis: int,
    edge: float,
    goal: float,
    seen: list[tuple[float, float]],
) -> tuple[float, Point]:
    """Where the root of the deviance reaches the goal towards an edge, or NaN; and the last fit."""
    rows, centre = profile.shared.rows, float(best.theta[axis])
    assert best.inverse is not None and rows is not None
    if edge == centre:
        return math.nan, best
    held, way = np.arange(len(best.theta)) == axis, math.copysign(1, edge - centre)
    inside, outside, room = 0.0, math.inf, abs(edge - centre)
    point, distance = best, goal * math.sqrt(best.inverse[axis, axis] / rows)
    enough = SETTLED / (2 * rows)
    for _ in range(MOST_STEPS):
        value = edge if distance >= room else centre + way * distance
        distance = min(distance, room)
        # The others follow along the ridge of the quadratic model.
        ridge = best.inverse[axis] / best.inverse[axis, axis]
        theta = profile.ranges.project(point.theta + (value - point.theta[axis]) * ridge)
        trial = profile.point(np.where(held, value, theta), point.fit)
        if math.isfinite(trial.height):
            trial = replace(trial, inverse=best.inverse)
            point = trial = profile.descend(trial, held, enough=enough)
        lost = 2 * rows * (trial.height - trial.promise / 2 - best.height)
        seen += [(value, lost)] if math.isfinite(lost) else []
        root = math.sqrt(max(lost, 0))
        if root < goal and distance == room:
            return math.nan, point
        inside, outside = (distance, outside) if root < goal else (inside, distance)
        rate = way * rows * trial.slope[axis] / root if root else 0.0
        aim = distance + (goal - root) / rate if rate > 0 else math.inf
        if abs(goal - root) < math.sqrt(PRECISION) and inside <= aim <= outside:
            return centre + way * min(aim, room), point  # Newton's last step squares the error
        if not inside < aim < min(outside, 4 * distance):
            aim = (inside + outside) / 2 if outside < math.inf else 4 * distance
        if outside - inside < PRECISION * distance:
            break
        distance = aim
    return centre + way * distance, point
