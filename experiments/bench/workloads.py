"""Mixtures on realistic data, in units of one np.exp over a million doubles."""

from __future__ import annotations

import subprocess
import sys
import tracemalloc
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

import fwcli
from experiments.bench import mixture_peers, shapes
from experiments.bench.harness import Row, timed, unit
from experiments.bench.plugin_deconvolution import PluginDeconvolution
from experiments.bench.shapes import SHAPES, Data

SEEDS = (0, 1, 2)
# The unit is the least of many tries, so a short fit is the least of so many.
TRIES = 7
UNIT = "one np.exp of 10⁶"
STARS = Path(__file__).resolve().parents[3] / "shared" / "data" / "apogee.csv"
FIRST_FIT = """
import time, numpy as np, fwcli
from experiments.bench import shapes
data = shapes.slab(10**6, np.random.default_rng({seed}))
{imports}
began = time.perf_counter()
assert data.solve().gap_kind == "proved"
print(time.perf_counter() - began)
"""


def measured(name: str, samples: Sequence[Data], units: float) -> Row:
    """The median over the data sets; every answer must hold."""
    one, times, sound, worst, atoms = unit(), [], True, 0.0, 0
    for data in samples:
        seconds, result = timed(data.solve, TRIES if units <= 100 else 1)
        objective, gap = mixture_peers.judge(data, result.atoms, result.weights)
        kind = "proved" if result.atoms.shape[1] <= 2 else "searched"
        sound &= (result.status, result.gap_kind) == ("converged", kind) and gap <= data.gap
        sound &= abs(objective - result.objective) < 1e-9
        times.append(seconds)
        worst, atoms = max(worst, gap), max(atoms, len(result.weights))
    each = ", ".join(f"{seconds / one:,.0f}" for seconds in times)
    detail = f"units {each}; up to {atoms} atoms; {kind}, recomputed gap {worst:.0e}"
    return Row(name, UNIT, float(np.median(times)), one, units, sound=sound, detail=detail)


def shaped() -> Iterator[Row]:
    for shape in SHAPES:
        samples = [shape.draw(shape.rows, np.random.default_rng(seed)) for seed in SEEDS]
        yield measured(f"{shape.name}, {shape.rows:,} rows", samples, shape.units)
    if STARS.exists():
        table = np.loadtxt(STARS, delimiter=",", skiprows=1)
        yield measured("APOGEE stars, 2-D", [Data("normal", table[:, :2], table[:, 2:])], 1500)


def printed(program: str) -> float:
    return float(subprocess.check_output([sys.executable, "-c", program]))


def first_fit() -> Iterator[Row]:
    """The public names load on first use, so importing them can be inside the time or before it."""
    for imports, name in (("from fwcli import Deconvolution, solve", "after"), ("", "with")):
        programs = (FIRST_FIT.format(seed=seed, imports=imports) for seed in SEEDS)
        times = [min(map(printed, [program] * TRIES)) for program in programs]
        work = f"one σ, slab, a process's first fit, {name} its imports"
        yield Row(work, UNIT, float(np.median(times)), unit(), 40)


def megabytes(data: Data) -> float:
    """The most that the fit holds at once, the data included."""
    tracemalloc.start()
    data.solve()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return (peak + data.y.nbytes + (0 if data.size is None else data.size.nbytes)) / 1e6


def growth() -> Iterator[Row]:
    for name, draw in (("per-row errors", shapes.own_errors), ("Poisson", shapes.claims)):
        small, large = (draw(n, np.random.default_rng(0)) for n in (10**5, 10**6))
        work, peer = f"{name}, 1,000,000 rows", "a tenth of the rows"
        yield Row(work, peer, timed(large.solve, 1)[0], timed(small.solve)[0], 12)
        yield Row(work, peer, megabytes(large), megabytes(small), 12, "MB")


def plugin() -> Row:
    pairs = []
    for seed in SEEDS:
        data = shapes.three_atoms(1500, np.random.default_rng(seed))
        ours = timed(lambda: fwcli.solve(PluginDeconvolution(data.y)), 10)  # noqa: B023
        pairs.append((ours, timed(data.solve, 10)))
    plugged, built_in = np.mean([[ours[0], theirs[0]] for ours, theirs in pairs], axis=0)
    sound = all(abs(ours[1].objective - theirs[1].objective) < 1e-8 for ours, theirs in pairs)
    return Row(
        "a plugin's deconvolution, 1,500 rows", "the built-in", plugged, built_in, 3, sound=sound
    )


def clicks() -> Iterator[Row]:
    data = shapes.clicks(10**5, np.random.default_rng(0))
    seconds, ours = timed(data.solve, 1)
    fit, detail = mixture_peers.mixsqp("binomial", data.y, data.size), ""
    if fit is not None:
        objective, gap = mixture_peers.judge(data, fit.atoms, fit.weights)
        detail = f"peer's gap at least {gap:.0e}, J {objective - ours.objective:+.0e}"
    peer = "mixsqp, 300 quantiles, equal rows pooled"
    theirs = None if fit is None else fit.seconds
    yield Row("click rates, 100,000 rows", peer, seconds, theirs, 1, detail=detail)
    larger = shapes.clicks(10**6, np.random.default_rng(0))
    seconds, result = timed(lambda: larger.solve(seconds=3), 1)
    detail = f"{result.status}, {result.gap_kind} gap {result.gap:.0e}"
    yield Row("click rates, 1,000,000 rows", "stop.seconds=3", seconds, 3, 4 / 3, detail=detail)


def run(folder: Path) -> list[Row]:
    return [*shaped(), *first_fit(), *growth(), plugin(), *clicks()]
