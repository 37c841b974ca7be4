"""Mixtures on realistic data: how time and memory grow, a plugin, and click rates."""

from __future__ import annotations

import math
import tracemalloc
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import fwcli
from experiments.bench import mixture_peers, release, shapes
from experiments.bench.harness import Row, timed
from experiments.bench.plugin_deconvolution import PluginDeconvolution
from experiments.bench.shapes import Data

SEEDS = (0, 1, 2)
STARS = Path(__file__).resolve().parents[3] / "shared" / "data" / "apogee.csv"
# Above so many rows, recomputing an answer would take several times as long as the fit.
JUDGED_ROWS = 10**6


def fitted(draw: Callable[[int, np.random.Generator], Data], rows: int, seed: int) -> release.Turn:
    return _turn(draw(rows, np.random.default_rng(seed)), judged=not seed)


def stars() -> release.Turn:
    table = np.loadtxt(STARS, delimiter=",", skiprows=1)
    return _turn(Data("normal", table[:, :2], table[:, 2:]), judged=True)


def _turn(data: Data, judged: bool) -> release.Turn:
    seconds, result = timed(data.solve, 1)
    kind = "proved" if result.atoms.shape[1] <= 2 else "searched"
    sound = (result.status, result.gap_kind) == ("converged", kind)
    if judged and release.checking and len(data.y) <= JUDGED_ROWS:
        objective, gap = mixture_peers.judge(data, result.atoms, result.weights)
        sound &= gap <= data.gap and abs(objective - result.objective) < 1e-9
    return seconds, result.objective if sound else math.inf


def plugged(seed: int) -> release.Turn:
    y = shapes.three_atoms(1500, np.random.default_rng(seed)).y
    seconds, result = timed(lambda: fwcli.solve(PluginDeconvolution(y)), 1)
    return seconds, result.objective


def cut_short() -> float:
    data = shapes.clicks(10**6, np.random.default_rng(0))
    return timed(lambda: data.solve(seconds=3), 1)[0]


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
    yield Row("click rates, 1,000,000 rows", "stop.seconds=3", cut_short(), 3, 4 / 3)


def run(folder: Path) -> list[Row]:
    return [*growth(), plugin(), *clicks()]
