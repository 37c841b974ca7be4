"""Games, worst cases and spikes, each beside what a user would do on a grid or by the dual.

Each side's error is recomputed here. A peer gets the coarsest grid that meets ERROR, or else the
finest that it solves in PATIENCE seconds.
"""

from __future__ import annotations

import importlib.util
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy

import fwcli
from experiments.bench.harness import Row, timed
from fwcli.core.arrays import Array, Values

# The error that both sides must reach, as a share of J's scale.
ERROR = 1e-6
PATIENCE, SEEDS, TARGET = 2.0, 3, 1 / 10
FINE = np.linspace(0, 1, 200_001)


def refined(peer: Callable[[int], Any], error: Callable[[Any], float]) -> tuple[float, float, int]:
    """The peer's seconds and error, and its grid's size."""
    size = 26
    while True:
        seconds, answer = timed(partial(peer, size), 1)
        if error(answer) <= ERROR or seconds > PATIENCE:
            return seconds, error(answer), size
        size = round(size * 2**0.5)


def compared(work: str, peer: str, runs: list[tuple[float, float, float, float, Any]]) -> Row:
    """From each seed's (our seconds, our error, theirs, their error, their setting)."""
    ours, own, theirs, errors, settings = zip(*runs, strict=True)
    detail = f"worst errors {max(own):.0e} and {max(errors):.0e}, theirs with {max(settings)}"
    return Row(
        work,
        peer,
        sum(ours) / len(runs),
        sum(theirs) / len(runs),
        TARGET,
        "s",
        max(own) <= ERROR,
        detail,
    )


def game(width: float) -> tuple[float, float, float, float, int]:
    def loss(y: Array, x: Array) -> Array:
        return 1 - np.exp(-((x - y) ** 2) / width)

    def error(both: tuple[Values, Values, Values, Values]) -> float:
        ys, chances, xs, others = both
        worst = sum(p * loss(y, FINE) for y, p in zip(ys, chances, strict=True) if p > 0)
        best = sum(p * loss(FINE, x) for x, p in zip(xs, others, strict=True) if p > 0)
        return float(np.max(worst) - np.min(best))

    def programme(size: int) -> tuple[Values, Values, Values, Values]:
        grid = np.linspace(0, 1, size)
        found = scipy.optimize.linprog(-np.ones(size), loss(grid, grid[:, None]) + 1, np.ones(size))
        return grid, found.x / -found.fun, grid, found.ineqlin.marginals / found.fun

    sides = {"player": {"y": [0, 1]}, "opponent": {"x": [0, 1]}}
    study = {"name": "game", "loss": f"1 - exp(-(x - y)^2/{width})", **sides}
    seconds, result = timed(lambda: fwcli.solve(study, stop={"gap": ERROR}))
    xs, others = result.tables["opponent"].to_numpy().T
    return (
        seconds,
        error((result.atoms[:, 0], result.weights, xs, others)),
        *refined(programme, error),
    )


def worst_case(rows: int, seed: int, limit: float) -> tuple[float, float, float, float, str]:
    """The hinge loss of a linear classifier in five features within ±limit, at order 2.

    With no limit each row's best move has a closed form, and CVXPY is given it. With one, the
    dual has a multiplier for each row and wall.
    """
    import cvxpy

    rng, radius = np.random.default_rng(seed), 0.2
    slopes, table = rng.normal(size=5).round(2), rng.normal(size=(rows, 5)).clip(-limit, limit)
    margins = 1 - table @ slopes

    def dual(price: float) -> float:
        moves = (table - slopes / (2 * price)).clip(-limit, limit) - table
        gains = margins - moves @ slopes - price * np.vecdot(moves, moves)
        return float(price * radius**2 + np.maximum(gains, 0).mean())

    def conic() -> float:
        price = cvxpy.Variable(nonneg=True)
        rules: list[Any] = []
        if np.isinf(limit):
            gains = slopes @ slopes / 4 * cvxpy.inv_pos(price)
        else:  # a feature moves only against its slope, so it meets one wall
            walls, squares = cvxpy.Variable(table.shape, nonneg=True), cvxpy.Variable(rows)
            pulls = cvxpy.hstack([np.abs(slopes) - walls, (squares - price)[:, None]])
            rules = [cvxpy.SOC(squares + price, pulls, axis=1)]
            gains = cvxpy.sum(cvxpy.multiply(walls, limit + np.sign(slopes) * table), 1) + squares
        total = price * radius**2 + cvxpy.mean(cvxpy.pos(margins + gains))
        return float(cvxpy.Problem(cvxpy.Minimize(total), rules).solve())

    truth = scipy.optimize.minimize_scalar(dual, bounds=(0.1, 100), options={"xatol": 1e-12}).fun
    loss = f"max(0, 1 - ({' + '.join(f'{a}*x{j}' for j, a in enumerate(slopes))}))"
    data = {f"x{j}": column for j, column in enumerate(table.T)}
    study = {"name": "worst_case", "data": data, "loss": loss, "radius": radius}
    study["bounds"] = [-limit, limit]
    seconds, result = timed(lambda: fwcli.solve(study, stop={"gap": ERROR}), 1)
    theirs, value = timed(conic, 1) if rows <= 10**4 else (np.nan, truth)
    return seconds, abs(result.objective + truth), theirs, abs(value - truth), "its default solver"


def spikes(seed: int) -> tuple[float, float, float, float, int]:
    """Eight lines in 1,000 rows. The lasso is non-negative least squares on a shifted signal."""
    rng, t, penalty = np.random.default_rng(seed), np.linspace(0, 1, 1000), 0.5

    def kernel(centres: Values) -> Array:
        return np.asarray(np.exp(-((t - centres[:, None]) ** 2) / 0.0008))

    y = rng.uniform(0.5, 2, 8) @ kernel(rng.uniform(0.05, 0.95, 8)) + rng.normal(0, 0.02, len(t))

    def value(found: tuple[Values, Values]) -> float:
        left = y - found[1] @ kernel(found[0])
        return float(left @ left / 2 + penalty * found[1].sum())

    def lasso(size: int) -> tuple[Values, Values]:
        """One more row, of tiny entries and a huge target, adds the penalty to the squares."""
        grid, tiny = np.linspace(0, 1, size), 1e-5
        system = np.c_[kernel(grid), np.full(size, tiny)].T, np.append(y, -penalty / tiny)
        return grid, scipy.optimize.nnls(*system, maxiter=50 * size)[0]

    study: dict[str, Any] = {
        "name": "spikes",
        "data": {"t": t, "y": y},
        "kernel": "exp(-(t - c)^2/0.0008)",
    }
    study |= {"parameters": {"c": [0, 1]}, "penalty": penalty}
    exact = fwcli.solve(study)
    seconds, result = timed(lambda: fwcli.solve(study, stop={"gap": ERROR * exact.objective}))

    def error(found: tuple[Values, Values]) -> float:
        return value(found) / (exact.objective - exact.gap) - 1

    table = result.tables["spikes"].to_numpy().T
    return seconds, error((table[0], table[1])), *refined(lasso, error)


def run(folder: Path) -> Iterator[Row]:
    work = "a search game on a line, three widths"
    yield compared(work, "a linear programme on a grid", [*map(game, (0.1, 0.05, 0.02))])
    work = "eight spectral lines in 1,000 rows"
    yield compared(work, "a lasso on a grid, by SciPy's nnls", [*map(spikes, range(SEEDS))])
    if importlib.util.find_spec("cvxpy") is not None:
        for limit, kind in ((2.0, "within bounds"), (np.inf, "unbounded")):
            runs = [worst_case(10**4, seed, limit) for seed in range(SEEDS)]
            yield compared(f"a worst hinge loss, 10,000 rows, {kind}", "CVXPY on the dual", [*runs])
        seconds, error = worst_case(10**5, 0, np.inf)[:2]
        work = "a worst hinge loss, 100,000 rows"
        yield Row(work, "10,000 rows", seconds, runs[0][0], 12, sound=error <= ERROR)
