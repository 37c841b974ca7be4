"""Likelihoods written as formulas, against the built-in families and against mixsqp."""

from __future__ import annotations

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import fwcli
from experiments.bench.harness import Row, timed
from experiments.bench.mixture_peers import GRID_POINTS, mixsqp
from experiments.bench.release import Turn

SEEDS = (0, 1, 2)
ROWS, STUDENT_ROWS, FREEDOM = 10_000, 100_000, 4
STUDENT = f"log(3/8) - 5/2*log1p((y - x)^2/{FREEDOM})"
GAP = 1e-8

Makers = tuple[Callable[[], fwcli.Problem], Callable[[], fwcli.Problem]]


def effects(rng: np.random.Generator, count: int) -> np.ndarray:
    """Mostly near zero, with a wide minority."""
    return rng.normal(size=count) * rng.choice([0.3, 3.0], count, p=[0.8, 0.2])


def written(
    formula: str, high: float, low: float = 0.0, **data: Any
) -> Callable[[], fwcli.Problem]:
    return lambda: fwcli.Mixture(data, {"x": [low, high]}, log_likelihood=formula)


def gaussian(rng: np.random.Generator) -> Makers:
    y = effects(rng, ROWS) + rng.normal(size=ROWS)
    return written("-(y - x)^2/2 - log(2*pi)/2", 30, -30, y=y), lambda: fwcli.Deconvolution(y)


def own_errors(rng: np.random.Generator) -> Makers:
    se = rng.uniform(0.5, 2, ROWS)
    y = effects(rng, ROWS) + se * rng.normal(size=ROWS)
    formula = "-((y - x)/se)^2/2 - log(se*sqrt(2*pi))"
    return written(formula, 30, -30, y=y, se=se), lambda: fwcli.Deconvolution(y, se=se)


def poisson(rng: np.random.Generator) -> Makers:
    y = rng.poisson(rng.gamma(2, 3, ROWS))
    return written("y*log(x) - x - lgamma(y + 1)", 100, y=y), lambda: fwcli.PoissonMixture(y)


def exposed(rng: np.random.Generator) -> Makers:
    time = rng.uniform(0.5, 3, ROWS)
    y = rng.poisson(rng.gamma(2, 1.5, ROWS) * time)
    formula = "y*log(x*time) - x*time - lgamma(y + 1)"
    return written(formula, 100, y=y, time=time), lambda: fwcli.PoissonMixture(y, time)


def binomial(rng: np.random.Generator) -> Makers:
    n = rng.integers(5, 60, ROWS)
    y = rng.binomial(n, rng.beta(2, 5, ROWS))
    formula = "y*log(x) + (n - y)*log(1 - x) + lgamma(n + 1) - lgamma(y + 1) - lgamma(n - y + 1)"
    return written(formula, 1, y=y, n=n), lambda: fwcli.BinomialMixture(y, n)


FAMILIES = {
    "Gaussian": gaussian,
    "Gaussian with each row's error": own_errors,
    "Poisson": poisson,
    "Poisson with exposures": exposed,
    "binomial": binomial,
}


def fit(make: Callable[[], fwcli.Problem], repeats: int = 3) -> tuple[float, fwcli.Result]:
    return timed(lambda: fwcli.solve(make(), stop={"gap": GAP}), repeats)


def proved(result: fwcli.Result) -> bool:
    return result.gap_kind == "proved" and result.gap <= GAP


def _turn(make: Callable[[], fwcli.Problem]) -> Turn:
    seconds, result = fit(make, 1)
    return seconds, result.objective if proved(result) else np.inf


def fitted(name: str, seed: int) -> Turn:
    return _turn(FAMILIES[name](np.random.default_rng(seed))[0])


def against_built_in(name: str) -> Row:
    fits = [[fit(make) for make in FAMILIES[name](np.random.default_rng(seed))] for seed in SEEDS]
    ours, theirs = np.sum([[seconds for seconds, _ in pair] for pair in fits], axis=0) / len(SEEDS)
    apart = max(abs(one.objective - other.objective) for (_, one), (_, other) in fits)
    sound = apart <= GAP and all(proved(pair[0][1]) for pair in fits)
    work = f"{name} as a formula, {ROWS:,} rows"
    return Row(work, "the built-in", ours, theirs, 5, sound=sound, detail=f"J within {apart:.0e}")


def student_objective(y: np.ndarray, atoms: np.ndarray, weights: np.ndarray) -> float:
    used = weights > 0
    densities = stats.t.pdf(y[:, None] - atoms[used], FREEDOM) @ weights[used]
    return float(-np.log(densities).mean())


def student_sample(seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    return effects(rng, STUDENT_ROWS) + rng.standard_t(FREEDOM, STUDENT_ROWS)


def student_fit(seed: int) -> Turn:
    y = student_sample(seed)
    return _turn(written(STUDENT, y.max(), y.min(), y=y))


def student() -> Row:
    """The peer is too slow for more than the first seed, so it meets our slowest."""
    samples = list(map(student_sample, SEEDS))
    fits = [fit(written(STUDENT, y.max(), y.min(), y=y), 1) for y in samples]
    first, grid = fits[0][1], mixsqp(str(FREEDOM), samples[0], None)
    peer = None
    if grid is not None:
        peer = grid.seconds, student_objective(samples[0], grid.atoms[:, 0], grid.weights)
    ours = student_objective(samples[0], first.atoms[:, 0], first.weights)
    sound = all(proved(result) for _, result in fits) and (peer is None or ours <= peer[1] + GAP)
    return Row(
        f"Student's t as a formula, {STUDENT_ROWS:,} rows",
        f"mixsqp on {GRID_POINTS} points",
        max(seconds for seconds, _ in fits),
        peer[0] if peer else None,
        1 / 10,
        sound=sound,
        detail=f"proved {first.gap:.0e}"
        + (f"; theirs is {peer[1] - ours:.0e} worse" if peer else ""),
    )


def hill(dose: np.ndarray, low: float, rise: float, half: float, slope: float) -> np.ndarray:
    return low + rise * dose**slope / (half**slope + dose**slope)


def hilly(kind: str) -> Turn:
    """The Hill design, as a formula or as a function."""
    rng = np.random.default_rng(0)
    draws = np.column_stack([rng.lognormal(np.log(20), 0.5, 30), rng.uniform(0.8, 3, 30)])
    with tempfile.TemporaryDirectory() as scratch:
        np.savetxt(
            prior := Path(scratch, "prior.csv"),
            draws,
            delimiter=",",
            header="half,slope",
            comments="",
        )
        common = {
            "name": "design",
            "parameters": {"low": 0, "rise": 1, "half": 20, "slope": 2},
            "prior": str(prior),
            "factors": {"dose": [0, 100]},
        }
        formula = "low + rise*dose^slope/(half^slope + dose^slope)"
        model = {"model": formula} if kind == "formula" else {"function": f"{__name__}:hill"}
        seconds, result = timed(lambda: fwcli.solve(common | model), 1)
    return seconds, result.objective


def hill_design() -> Row:
    (ours, one), (theirs, other) = (min(map(hilly, [kind] * 2)) for kind in ("formula", "function"))
    apart = abs(one - other)
    work = "a Hill design with 30 prior draws, as a formula"
    return Row(
        work,
        "a Python function",
        ours,
        theirs,
        1,
        sound=apart < 1e-6,
        detail=f"J within {apart:.0e}",
    )


def run(out: Path) -> list[Row]:
    return [*map(against_built_in, FAMILIES), student(), hill_design()]
