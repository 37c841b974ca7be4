"""Each subject's curve over their levels, and a visual predictive check."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fwcli.core.arrays import Array, Values, run_starts
from fwcli.core.measure import Measure
from fwcli.core.view import Layer, View
from fwcli.formulas import Expression, Program, symbol
from fwcli.formulas.language.expression import substituted
from fwcli.formulas.ode.schedule import INTERVAL, RANK, REPEATS, STEADY, TIME
from fwcli.problems.mixtures.pictures import MOST_POINTS
from fwcli.problems.mixtures.user.dosing.curves import Curves
from fwcli.problems.mixtures.user.dosing.units import StateUnits
from fwcli.problems.mixtures.user.responses import Response
from fwcli.problems.mixtures.user.units import shared

MOST_PANELS = 20
# The check simulates the study so many times, for at most so many subjects.
STUDIES, MOST_SUBJECTS = 200, 300
# It has up to so many bins of time, with at least so many levels in each.
BINS, BINNED_LEVELS = 10, 12
PERCENTILES, BAND = (10, 50, 90), (5, 95)
# Halvings that draw a level from its distribution function, to a millionth of its spread.
HALVINGS = 24


def subjects(
    curves: Curves,
    output: int,
    occasions: Array,
    levels: tuple[Array, Values, Values, Array],
    labels: Sequence[str],
    axes: tuple[str, str, str],
) -> View:
    """`levels` has each one's unit, time and value, and whether that is only a limit."""
    (owners, times, values, censored), (name, xlabel, ylabel), panels = levels, axes, []
    for unit in range(min(len(labels), MOST_PANELS)):
        own = np.flatnonzero(curves.units == unit)
        breaks = run_starts(occasions[curves.records[own]])[1:]
        x, individual, population = (
            np.insert(line[own], breaks, np.nan)
            for line in (curves.times, curves.individual[output], curves.population[output])
        )
        layers = [
            Layer("line", x, population, label="population", colour="grey", dashed=True),
            Layer("line", x, individual, label="individual", colour="blue"),
        ]
        for flag, label in ((False, "level"), (True, "limit of a censored level")):
            if (rows := (owners == unit) & (censored == flag) & np.isfinite(values)).any():
                colour = "orange" if flag else "black"
                layers.append(Layer("points", times[rows], values[rows], None, label, colour))  # type: ignore[arg-type]
        panels.append(View(str(unit), labels[unit], xlabel, ylabel, layers))
    caption = (
        "The individual curve is the mean given the subject's own levels, and the population curve "
        "the mean without them. This is research software, and not for dosing decisions."
    )
    title = f"{ylabel} over time"
    if len(panels) == 1:
        return View(
            name, f"{title}: {labels[0]}", xlabel, ylabel, panels[0].layers, caption=caption
        )
    title += f", for the first {len(panels)} subjects" * (len(panels) < len(labels))
    return View(name, title, xlabel, ylabel, [], panels=panels, caption=caption)


def predictive_check(
    units: StateUnits,
    response: Response,
    observed: Array,
    censored: Array,
    measure: Measure,
    axes: tuple[str, str, str],
) -> list[View]:
    """The masks go over the data's rows. There is no check of too few levels."""
    (name, xlabel, ylabel), units = axes, units.take(slice(MOST_SUBJECTS))
    rows = observed[units.rows]
    if rows.sum() < BINNED_LEVELS or len(units) == 1 or response.low is not response.high:
        return []
    times, repeated = _since_dose(units)
    value, simulated = _simulated(units, response, measure.pruned())
    times, value, simulated = times[rows], value[rows], simulated[:, rows]
    if not np.isfinite(simulated).all():
        return []
    for limit in np.unique(value[censored[units.rows][rows]]):  # simulated levels are censored too
        side = np.maximum if limit <= np.median(value) else np.minimum
        value, simulated = side(value, limit), side(simulated, limit)
    bins = _bins(times)
    x = np.array([np.median(times[own]) for own in bins])
    seen = np.array([np.percentile(value[own], PERCENTILES) for own in bins]).T
    drawn = np.array([np.percentile(simulated[:, own], PERCENTILES, axis=1) for own in bins])
    low, high = np.percentile(drawn, BAND, axis=2).transpose(0, 2, 1)
    if len(bins) == 1:  # a band needs some width
        x = x + np.array([-1, 1]) * (np.ptp(times) or 1) / 2
        seen, low, high = (np.repeat(table, 2, axis=1) for table in (seen, low, high))
    every = -(-len(times) // MOST_POINTS)
    layers = [Layer("points", times[::every], value[::every], label="level", colour="grey")]
    for at, percentile in enumerate(PERCENTILES):
        middle = percentile == 50
        what = "median" if middle else f"{PERCENTILES[0]}th and {PERCENTILES[-1]}th percentiles"
        layers += [
            Layer("area", x, high[at], low[at], f"simulated {what}", "red" if middle else "blue"),
            Layer("line", x, seen[at], None, f"observed {what}", "black", dashed=not middle),
        ]
    caption = (
        f"The study was simulated {STUDIES} times from the fit. Each band holds "
        f"{BAND[1] - BAND[0]}% of the simulated values of a percentile. If the model fits, the "
        "observed lines mostly stay inside their bands."
    )
    xlabel += " since the last dose" * repeated
    return [View(name, "Visual predictive check", xlabel, ylabel, layers, caption=caption)]


def _bins(times: Values) -> list[Array]:
    """About equally full, and cut at the widest gap near each even cut."""
    order = np.argsort(times, kind="stable")
    count = int(np.clip(len(times) // BINNED_LEVELS, 1, BINS))
    gaps, size, cuts = np.diff(times[order]), len(times) // count, [0]
    for even in np.arange(1, count) * len(times) // count:
        near = np.arange(max(int(even) - size // 2, cuts[-1] + size // 2), even + size // 2)
        if len(near) and gaps[near - 1].max() > 0:
            cuts.append(near[gaps[near - 1].argmax()])
    return np.split(order, cuts[1:])


def _since_dose(units: StateUnits) -> tuple[Values, bool]:
    """Each row's time since its last dose if some have had several, and otherwise its time."""
    schedule = units.readings.schedule
    doses, readings = schedule.pairs()
    dose, own = schedule.doses.at(doses), schedule.readings.at(readings)
    elapsed = own[TIME] - dose[TIME]
    interval = np.where((dose[INTERVAL] > 0) & (dose[REPEATS] >= 0), dose[INTERVAL], np.inf)
    number = np.clip(np.ceil((elapsed - schedule.tick) / interval) - 1, -1, dose[REPEATS])
    number = np.where((elapsed == 0) & (dose[RANK] < own[RANK]), 0, number)
    given = dose[STEADY] | (elapsed > 0) | ((elapsed == 0) & (dose[RANK] < own[RANK]))
    since = elapsed - np.where(interval < np.inf, number * dose[INTERVAL], 0)
    times = schedule.readings[TIME].copy()
    first, last = np.full(len(times), -np.inf), np.full(len(times), np.inf)
    np.minimum.at(last, readings[given], since[given])
    np.maximum.at(first, readings[given], elapsed[given])
    repeated = bool((first > last + schedule.tick).any() or dose[STEADY].any())
    rows = np.full(len(units.rows), np.inf)
    np.minimum.at(rows, units.readings.places, np.where(repeated & (last < np.inf), last, times))
    return rows, repeated


@np.errstate(all="ignore")
def _simulated(units: StateUnits, response: Response, measure: Measure) -> tuple[Values, Array]:
    """Each row's value, and its values in studies whose subjects are drawn from the measure."""
    rng, law, count = np.random.default_rng(0), response.distribution, len(units.rows)
    states = [state for state in units.equations.rates if state in response.names]
    value, *tables = units.values([response.low, *map(symbol, states)], shared(measure.atoms))
    picks = units.by_row(rng.choice(len(measure), (STUDIES, len(units)), p=measure.weights))
    known = {
        state: np.broadcast_to(table, (len(measure), count))[picks, np.arange(count)]
        for state, table in zip(states, tables, strict=True)
    }
    known |= {name: measure.atoms[picks, axis] for axis, name in enumerate(units.box.names)}
    known |= units.columns | {name: np.array(x) for name, x in units.theta.items()}
    # An error that is given in terms of the level is simulated in terms of the prediction.
    own = {response.low.detail: law.mean} if response.low.operation == "symbol" else {}

    def program(formula: Expression) -> Program:
        return Program([substituted(formula, own)], ["`level"], list(known))

    mean, variance = (program(f)([0.0, *known.values()])[..., 0] for f in (law.mean, law.variance))
    chance, shares = program(law.at_most(symbol("`level"))), rng.random((STUDIES, count))
    hoisted = chance.hoist(known.values())
    low, high = (
        mean - np.sqrt(variance / shares),
        mean + np.sqrt(variance / (1 - shares)),
    )  # Chebyshev
    low = low if law.support == "real" else np.maximum(low, 0)
    whole = np.floor if law.support == "counts" else np.asarray
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        below = chance.run([whole(middle)], hoisted)[0] < shares
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return np.broadcast_to(value, (1, count))[0], whole(high)
