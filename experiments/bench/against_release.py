"""Every timed row of docs/benchmarks.md, side by side with the release.

A short row is the mean over three seeds, and a long one has one seed.
"""

from __future__ import annotations

import math
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from experiments.bench import command, design, formulas, mixtures, particles, response, workloads
from experiments.bench.harness import Row
from experiments.bench.release import Turn, beside_release, command_beside_release
from experiments.bench.shapes import SHAPES

SEEDS = 3
# Rounds of work that takes under a second, where one pause of the machine would decide the ratio.
QUICK = 7
FIRST_FIT = """
import time, numpy as np, fwcli
from experiments.bench import shapes
data = shapes.slab(10**6, np.random.default_rng(0))
{imports}
began = time.perf_counter()
assert data.solve().gap_kind == "proved"
print(time.perf_counter() - began)
"""


def over_seeds(count: int, attempt: Callable[..., Turn], *arguments: Any) -> Turn:
    seconds, value = np.mean([attempt(*arguments, seed) for seed in range(count)], axis=0)
    return float(seconds), float(value)


def first_fit(imports: str) -> float:
    """The public names load on first use, so importing them can be inside the time or before it."""
    program = FIRST_FIT.format(imports=imports)
    return float(subprocess.check_output([sys.executable, "-P", "-c", program]))


def _row(work: str, seeds: int, *attempt: Any, rounds: int = 2, tolerance: float = 1e-6) -> Row:
    return beside_release(work, over_seeds, seeds, *attempt, rounds=rounds, tolerance=tolerance)


def _mixtures() -> Iterator[Row]:
    for shape in SHAPES:
        work, seeds = f"{shape.name}, {shape.rows:,} rows", SEEDS if shape.short else 1
        rounds = QUICK if shape.rows < 10**4 else 3
        yield _row(work, seeds, workloads.fitted, shape.draw, shape.rows, rounds=rounds)
    if workloads.STARS.exists():
        yield beside_release("APOGEE stars, 2-D", workloads.stars)
    for imports, name in (("from fwcli import Deconvolution, solve", "after"), ("", "with")):
        work = f"one σ, slab, a process's first fit, {name} its imports"
        yield beside_release(work, first_fit, imports, rounds=QUICK)
    yield _row("shrinkage, prior=smooth, 1,000,000 rows", 1, command.shrunk)
    yield beside_release("stop.seconds=3 on 1,000,000 click rates", workloads.cut_short)
    for make in (mixtures.plane, mixtures.ten_dimensions):
        yield beside_release(make().name, mixtures.fitted, make, tolerance=2e-6)
    yield beside_release("dfw, 10,000 iterations", mixtures.many_iterations, tolerance=1e-4)
    yield _row("a plugin's deconvolution, 1,500 rows", SEEDS, workloads.plugged, rounds=QUICK)
    for name in formulas.FAMILIES:
        work = f"{name} as a formula, {formulas.ROWS:,} rows"
        yield _row(work, SEEDS, formulas.fitted, name, rounds=QUICK)
    work = f"Student's t as a formula, {formulas.STUDENT_ROWS:,} rows"
    yield _row(work, 1, formulas.student_fit, rounds=QUICK)


def _designs() -> Iterator[Row]:
    for case in design.CASES:
        yield beside_release(f"D-optimal {case.title}", design.fitted, case, rounds=QUICK)
    for factors in design.MANY_FACTORS:
        yield _row(f"D-optimal full quadratic in {factors} factors", 1, design.quadratic, factors)
    yield _row(f"D-optimal on {design.CANDIDATES[0]:,} candidate rows", 1, design.candidates)
    for kind in ("formula", "function"):
        yield beside_release(
            f"a Hill design with 30 prior draws, as a {kind}", formulas.hilly, kind
        )


def _others() -> Iterator[Row]:
    for work in response.WORKS:  # each answer is checked against its own gap
        yield _row(work.name, work.seeds, response.attempt, work, tolerance=math.inf)
    yield _row(f"wfw on entropic_deconv, dimension {particles.DIM}", SEEDS, particles.fitted)


def _commands(folder: Path) -> Iterator[Row]:
    for words in (["--help"], ["list"], ["run", "--cfg", "job"]):
        yield command_beside_release(f"fwcli {' '.join(words)}", words, folder, rounds=QUICK)
    work = f"the whole command, deconv on {command.ROWS:,} rows"
    words = command.large_run(folder, "deconv")
    yield command_beside_release(work, words, folder, check=command.posteriors_hold)


def run(folder: Path) -> Iterator[Row]:
    yield from _mixtures()
    yield from _designs()
    yield from _others()
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        yield from _commands(Path(scratch))
