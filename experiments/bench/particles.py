"""`wfw` on entropic deconvolution in dimension 64, beside gradient descent with POT's Sinkhorn.

Both start from the same particles and must bring J within a share ACCURACY of its minimum. The peer
gets warm starts and the fastest of a grid of steps, Sinkhorn variants and sweeps per step; it is
told the number of steps that it needs, so it pays for no stopping test. `wfw` has its defaults.
"""

from __future__ import annotations

import functools
import importlib.util
import itertools
import math
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

import fwcli
from experiments.bench.harness import Row, timed
from experiments.bench.release import Turn
from fwcli.core.arrays import Points
from fwcli.problems.matching.entropic import EntropicDeconvolution
from fwcli.problems.matching.sample import SPREAD, Sample

# The sizes of the paper's figure 2, with the noise of its figure 1.
DIM, ROWS, CLUSTERS, PARTICLES, VARIANCE = 64, 50, 7, 200, 0.4
ACCURACY = 1e-6
SEEDS = 3
# A step of 1 moves each particle to the mean of the rows that it is coupled to.
STEPS = (1.0, 0.5)
# POT's variants, with the most sweeps in one solve. Its plain variant overflows here, its
# log-domain one is far slower per sweep, and with 300 sweeps or fewer the descent sticks.
SOLVERS = (
    ("sinkhorn_epsilon_scaling", 100),
    ("sinkhorn_stabilized", 3000),
    ("sinkhorn_stabilized", 1000),
)
# A setting of the peer is given up after this long, or once it is slower than the best so far.
PATIENCE_SECONDS = 4.0


def instance(seed: int) -> tuple[Points, Points]:
    """The observations and the starting particles."""
    rng = np.random.default_rng(seed)
    centres = SPREAD * rng.standard_normal((CLUSTERS, DIM))
    noise = math.sqrt(VARIANCE) * rng.standard_normal((ROWS, DIM))
    return centres[np.arange(ROWS) % CLUSTERS] + noise, rng.standard_normal((PARTICLES, DIM))


def excess(particles: Points, data: Points) -> float:
    """An upper bound on J/J* − 1 that needs no Sinkhorn iteration.

    Any coupling bounds J above: the best assignment has KL = log(ROWS). J* is σ² times the least
    mean of −log likelihood. The rows lie over 7σ apart, so their own measure attains it.
    """
    cost = np.repeat(cdist(particles, data, "sqeuclidean") / 2, PARTICLES // ROWS, axis=1)
    upper = cost[linear_sum_assignment(cost)].mean() + VARIANCE * math.log(ROWS)
    logits = -cdist(data, data, "sqeuclidean") / (2 * VARIANCE)
    least = -VARIANCE * (logsumexp(logits, axis=1) - math.log(ROWS)).mean()
    return float(upper / least - 1)


def descent(
    particles: Points, data: Points, step: float, method: str, sweeps: int
) -> Iterator[Points]:
    import ot

    a, b, potential = ot.unif(len(particles)), ot.unif(len(data)), np.zeros(len(data))
    while True:
        cost = ot.dist(particles, data) / 2
        # The particles' old potential overflows after a long move, so it is worked out afresh.
        own = -VARIANCE * logsumexp((potential - cost) / VARIANCE, axis=1)
        warm = (own, potential)
        plan, log = ot.sinkhorn(
            a, b, cost, VARIANCE, method, sweeps, log=True, warn=False, warmstart=warm
        )
        potential = log["beta"]
        particles = particles - step * (particles - plan @ data / plan.sum(axis=1, keepdims=True))
        yield particles


def best_peer(data: Points, start: Points) -> tuple[float, str]:
    """The least time in which any setting of the peer reaches the accuracy, and that setting."""
    best, label = PATIENCE_SECONDS, "no setting of the peer reached it in the time shown"
    for step, (method, sweeps) in itertools.product(STEPS, SOLVERS):
        path = functools.partial(descent, start, data, step, method, sweeps)
        count = _steps_needed(path(), data, 1.2 * best)
        if count is not None:
            seconds, _ = timed(functools.partial(_walk, path, count))
            if seconds < best:
                best, label = seconds, f"{count} steps of {step:g}, {method}({sweeps})"
    return best, label


def _walk(path: functools.partial[Iterator[Points]], count: int) -> list[Points]:
    return list(itertools.islice(path(), count))


def _steps_needed(path: Iterator[Points], data: Points, limit: float) -> int | None:
    spent = 0.0
    for count in itertools.count(1):
        began = time.perf_counter()
        particles = next(path)
        spent += time.perf_counter() - began
        if not np.isfinite(particles).all():
            break
        if excess(particles, data) <= ACCURACY:
            return count
        if spent > limit:
            break
    return None


def ours(data: Points, start: Points) -> fwcli.Result:
    sample = Sample(fwcli.Measure(data), fwcli.Box.everywhere(DIM))
    problem = EntropicDeconvolution(sample, math.sqrt(VARIANCE))
    # Near the optimum J − J* is half the squared gradient norm.
    stop = {"gap": math.sqrt(2 * ACCURACY * VARIANCE * math.log(ROWS))}
    return fwcli.solve(problem, "wfw", stop=stop, start=fwcli.Measure(start))


def _excess_of(result: fwcli.Result, data: Points) -> float:
    counts = np.rint(result.weights * PARTICLES).astype(int)
    return excess(np.repeat(result.atoms, counts, axis=0), data)


def fitted(seed: int) -> Turn:
    data, start = instance(seed)
    seconds, result = timed(functools.partial(ours, data, start), 1)
    return seconds, result.objective if _excess_of(result, data) <= ACCURACY else math.inf


def run(folder: Path) -> list[Row]:
    installed = importlib.util.find_spec("ot") is not None
    mine, theirs, worst, labels = 0.0, 0.0, 0.0, []
    for data, start in map(instance, range(SEEDS)):
        seconds, result = timed(functools.partial(ours, data, start))
        mine += seconds
        worst = max(worst, _excess_of(result, data))
        if installed:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")  # the settings that overflow are simply dropped
                seconds, label = best_peer(data, start)
            theirs += seconds
            labels.append(label)
    return [
        Row(
            f"wfw on entropic_deconv, dimension {DIM}, J within {ACCURACY:g} of J*",
            "tuned gradient descent with POT",
            mine / SEEDS,
            theirs / SEEDS if installed else None,
            limit=1.0,
            sound=worst <= ACCURACY,
            detail=f"mean of {SEEDS} instances; J/J* − 1 at most {worst:.1e}"
            + "".join(f"; {label}" for label in labels),
        )
    ]
