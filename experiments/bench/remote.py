"""A black box that sleeps, on one Dask worker and on eight. It takes about four minutes."""

from __future__ import annotations

import importlib.util
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import fwcli
from experiments.bench.cluster import running
from experiments.bench.harness import Row, timed
from fwcli.core.arrays import Array
from fwcli.problems.custom import hidden_atoms

SLEEP, WORKERS, SPEED_UP = 0.05, 8, 5


def run(folder: Path) -> Iterator[Row]:
    work, peer = f"a black box that sleeps 50 ms, on {WORKERS} Dask workers", "one worker"
    if importlib.util.find_spec("distributed") is None:
        yield Row(work, peer, np.nan, None, 1 / SPEED_UP)
        return

    def sleepy(atoms: Array, weights: Array) -> float:
        time.sleep(SLEEP)
        return hidden_atoms(atoms, weights)

    with tempfile.TemporaryDirectory() as scratch, running(Path(scratch), 1) as cluster:

        def solved() -> fwcli.Result:
            return fwcli.minimize(sleepy, [[0, 1], [0, 1]], executor=cluster.address)

        slow, alone = timed(solved, 1)
        cluster.grow_to(WORKERS)
        fast, shared = timed(solved, 1)
    same = np.array_equal(alone.atoms, shared.atoms) and alone.objective == shared.objective
    detail = f"a whole run of {shared.objective_calls:,} calls, {shared.status}"
    yield Row(work, peer, fast, slow, 1 / SPEED_UP, sound=same, detail=detail)
