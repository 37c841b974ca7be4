"""Independent random streams of one seed."""

from __future__ import annotations

import numpy as np

DATA, START, ITERATION, DIAGNOSTIC, CLOSING, ROUND = range(6)


def stream(seed: int, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
