"""Whether intervals and discoveries can be trusted: each prior, on effects that are known."""

from __future__ import annotations

import itertools
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import fwcli
from experiments.bench.harness import Row
from fwcli.core.arrays import Values

# The mass at zero, and the parts that share the rest equally.
TRUTHS: dict[str, tuple[float, list[Any]]] = {
    "noise": (1.0, []),
    "spike and t": (0.8, [stats.t(4, scale=2)]),
    "one-sided": (0.8, [stats.gamma(3)]),
    "bimodal": (0.0, [stats.norm(-3), stats.norm(3)]),
}
# Beyond the targets: effects that are all small beside their errors, and all large.
HARD: dict[str, tuple[float, list[Any]]] = {
    "weak": (0.0, [stats.norm(0, 0.5)]),
    "wide": (0.0, [stats.norm(0, 100)]),
}
PRIORS = ("smooth", "scale_mixture", "symmetric_unimodal", "unimodal", "deconv")
# Data sets for each truth and kind of error, by their rows: for the default, and for the others.
DEFAULT_REPEATS, OTHER_REPEATS = {1000: 20, 10_000: 10}, {1000: 5, 10_000: 1}
# Each figure's meaning, and the most that the default may have in any case.
TARGETS = {
    "missed": ("% of 95% intervals that miss", 7.0),
    "wrong": ("% of discoveries with a false sign", 5.0),
    "excess": ("% by which the RMSE exceeds the oracle's", 5.0),
    "alarms": ("discoveries in ten data sets of noise", 1.0),
}


def draw(truth: str, count: int, equal: bool, seed: int) -> tuple[Values, Values, Values]:
    """Effects, their estimates and standard errors."""
    rng, (null, parts) = np.random.default_rng([seed, count, equal]), (TRUTHS | HARD)[truth]
    draws = np.array([np.zeros(count), *(part.rvs(count, random_state=rng) for part in parts)])
    chances = [null, *((1 - null) / len(parts) for _ in parts)]
    x = draws[rng.choice(len(draws), count, p=chances), np.arange(count)]
    se = np.ones(count) if equal else rng.uniform(0.5, 2, count)
    return x, rng.normal(x, se), se


def oracle(truth: str, y: Values, se: Values) -> Values:
    """Posterior means under the true prior, by quadrature about each estimate."""
    null, parts = (TRUTHS | HARD)[truth]
    z = np.linspace(-7, 7, 57)
    x = y[:, None] + se[:, None] * z
    slab = sum(((1 - null) / len(parts) * part.pdf(x) for part in parts), 0 * x)
    slab *= stats.norm.pdf(z) * (z[1] - z[0])
    return (slab * x).sum(axis=1) / (slab.sum(axis=1) + null * stats.norm.pdf(y, 0, se))


def figures(prior: str, truth: str, count: int, equal: bool, repeats: int) -> dict[str, float]:
    """Pooled over the data sets. A discovery whose effect is zero has a false sign."""
    sums = np.zeros(6)
    for seed in range(repeats):
        x, y, se = draw(truth, count, equal, seed)
        problem: fwcli.Deconvolution | fwcli.Shrinkage
        if prior == "deconv":
            problem = fwcli.Deconvolution(y, se=se)
        else:
            problem = fwcli.Shrinkage(y, se=se, prior=prior)  # type: ignore[arg-type]
        result = fwcli.solve(problem)
        table = problem.posterior(result.measure)
        called, means = table["lfsr"] < 0.05, table["posterior_mean"]
        sums += [
            ((x < table["lower"]) | (x > table["upper"])).sum(),
            called.sum(),
            (called & (np.sign(means) != np.sign(x))).sum(),
            np.square(means - x).sum(),
            np.square(oracle(truth, y, se) - x).sum(),
            (result.status, result.gap_kind) != ("converged", "proved"),
        ]
    missed, found, wrong, ours, best, unproved = sums.tolist()
    common = {"missed": 100 * missed / (repeats * count), "unproved": unproved}
    if truth == "noise":  # where the oracle makes no error, and every discovery is false
        return common | {"alarms": 10 * found / repeats}
    return common | {
        "wrong": 100 * wrong / max(found, 1),
        "excess": 100 * (ours / best) ** 0.5 - 100,
    }


def run(folder: Path) -> list[Row]:
    cases = pd.DataFrame(
        {"prior": prior, "truth": truth, "rows": count, "equal_errors": equal}
        | figures(prior, truth, count, equal, repeats)
        for prior, truth, equal in itertools.product(PRIORS, TRUTHS, (True, False))
        for count, repeats in (DEFAULT_REPEATS if prior == PRIORS[0] else OTHER_REPEATS).items()
    )
    cases.to_csv(folder / "calibration.csv", index=False)
    rows = []
    for prior, (figure, (meaning, most)) in itertools.product(PRIORS, TARGETS.items()):
        own = cases[cases["prior"] == prior]
        worst = own.groupby("truth", sort=False)[figure].max().dropna()
        detail = ", ".join(f"{truth} {value:.1f}" for truth, value in worst.items())
        limit, sound = 1.0 if prior == PRIORS[0] else None, not own["unproved"].any()
        work = f"{prior}: {meaning}, in the worst case"
        rows.append(Row(work, "the most allowed", worst.max(), most, limit, "", sound, detail))
    for prior, truth in itertools.product(PRIORS[:2], HARD):
        missed, (meaning, most) = figures(prior, truth, 1000, True, 5)["missed"], TARGETS["missed"]
        rows.append(
            Row(
                f"{prior}: {meaning}, {truth} effects",
                "the most allowed elsewhere",
                missed,
                most,
                unit="",
            )
        )
    return rows
