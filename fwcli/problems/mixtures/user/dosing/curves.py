"""Each subject's predicted curve in time, between and beyond their levels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fwcli.core.arrays import Array, Values, blocks, ranges, run_starts
from fwcli.core.measure import Measure
from fwcli.formulas import Expression
from fwcli.formulas.language.expression import ZERO
from fwcli.formulas.ode.jets import names_of
from fwcli.problems.mixtures import posterior
from fwcli.problems.mixtures.user.dosing.courses import Courses
from fwcli.problems.mixtures.user.dosing.levels import Levels
from fwcli.problems.mixtures.user.dosing.units import StateUnits
from fwcli.problems.mixtures.user.family import UserFamily
from fwcli.problems.mixtures.user.units import shared

# Curves are computed for the first so many subjects.
MOST_SUBJECTS = 200
# Times over an occasion, and again among its levels; further ones for each of the last doses.
TIMES, DOSE_TIMES, MARKED_DOSES = 60, 20, 30


class Output(NamedTuple):
    """Something to draw against time: a statement's mean, or a state."""

    name: str
    mean: Expression


@dataclass(frozen=True)
class Curves:
    """The predictions have a row for each output."""

    units: Array
    records: Array  # the last before each time
    times: Values
    individual: Array
    population: Array


def curves_of(
    family: UserFamily,
    levels: Levels,
    courses: Courses,
    read: Array,
    outputs: Sequence[Output],
    measure: Measure,
) -> Curves:
    """`read` are the records that the family's rows are."""
    family, records, measure = family.take(slice(MOST_SUBJECTS)), levels.records, measure.pruned()
    assert isinstance(units := family.units, StateUnits)
    used = names_of(output.mean for output in outputs)
    jumps = any(route.state in used and route.duration is ZERO for route in courses.doses.routes)
    after, times = _times(courses, read[: len(units.rows)], jumps)
    following = np.minimum(after + 1, courses.lasts[courses.of_record[after]])
    share = records.shares(after, following, times) * (times > records.times[after])
    columns = {}
    for name in used.intersection(units.columns):
        values = levels.column(name)
        columns[name] = values[after] + share * (values[following] - values[after])
        if levels.is_time(name):
            columns[name] = times
    dense = units.on(courses.readings(after, times), columns)
    owners = dense.readings.rows.owners
    shares = posterior.joint(family, measure)[0]
    found = np.zeros((2, len(outputs), len(times)))
    for run in blocks(len(measure), len(times)):
        means = dense.values([output.mean for output in outputs], shared(measure.atoms[run]))
        for at, mean in enumerate(means):
            for kind, weights in enumerate((shares[run][:, owners], measure.weights[run, None])):
                found[kind, at] += np.where(weights > 0, weights * mean, 0).sum(axis=0)
    return Curves(owners, after, times, *found)


def _times(courses: Courses, read: Array, jumps: bool) -> tuple[Array, Values]:
    """For these records' subjects: times, each with the last record before it.

    A curve runs on past the last dose for as long as the interval before that dose. If it
    `jumps`, it has a time on each side of a dose.
    """
    records, doses, found = courses.records, courses.doses, []
    subjects = records.subjects[read][run_starts(records.subjects[read])]
    firsts, ends = (np.searchsorted(records.subjects, subjects, side) for side in ("left", "right"))
    every = ranges(firsts, ends - firsts)
    for own in np.split(every, run_starts(records.occasions[every])[1:]):
        first, at = own[0], own[doses.given[own]]
        counts = doses.repeats[at].astype(int) + 1
        given = np.repeat(doses.times[at], counts)
        given = np.unique(
            given + ranges(0 * counts, counts) * np.repeat(doses.intervals[at], counts)
        )
        start = max(courses.starts[courses.of_record[first]], min(records.times[first], 0))
        end, levels = records.times[own[-1]], records.times[np.intersect1d(own, read)]
        if len(given):
            end = max(
                end, given[-1] + np.append(np.diff(given[-2:]), doses.intervals[at[-1]]).max()
            )
        given = given[given >= start][-MARKED_DOSES:]
        stops = records.times[at] + doses.lengths()[at]
        spread = [
            np.linspace(start, end, TIMES + DOSE_TIMES * len(given)),
            given,
            given + jumps * 100 * courses.tick,
            stops,
            levels,
        ]
        spread += [np.linspace(levels[0], levels[-1], TIMES)] if len(levels) else []
        times = np.unique(np.clip(np.concatenate(spread), start, end))
        before = np.searchsorted(records.times[own], times, "right") - 1
        found.append((own[np.maximum(before, 0)], times))
    after, times = map(np.concatenate, zip(*found, strict=True))
    return after, times
