"""How often the 95% intervals of `problem=mixture` hold the truth, on simulated tables."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import scipy

import fwcli
from experiments.bench.harness import Row

# Shared parameters must be covered this often, and quantities at least as often as the first.
WANTED = 92, 98
GROUPS, ROWS_PER_GROUP, COUNTS = 50, 4, 200
SLOPE, THRESHOLD = 0.5, 3
RATES = {
    "discrete": scipy.stats.rv_discrete(values=([1, 5], [0.6, 0.4])),
    "continuous": scipy.stats.gamma(2, scale=1.3),
}
QUANTITIES = {
    "mean": "E[rate]",
    "share": f"E[rate > {THRESHOLD}]",
    "variance": "E[rate^2] - E[rate]^2",
}

Case = tuple[fwcli.Mixture, dict[str, float]]


def grouped(truth: str, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Labels, a covariate that varies within groups and between them, and the linear predictor."""
    labels = np.repeat(np.arange(GROUPS), ROWS_PER_GROUP)
    x = (rng.standard_normal(GROUPS)[labels] + rng.standard_normal(len(labels))) / np.sqrt(2)
    return labels, x, np.log(RATES[truth].rvs(size=GROUPS, random_state=rng))[labels] + SLOPE * x


def poisson(truth: str, rng: np.random.Generator) -> Case:
    labels, x, line = grouped(truth, rng)
    settings = {"model": "y ~ poisson(exp(a + b*x))", "shared": {"b": [-1, 2]}, "groups": labels}
    data = {"y": rng.poisson(np.exp(line)), "x": x}
    return fwcli.Mixture(data, {"a": [-5, 5]}, **settings), {"b": SLOPE}


def normal(truth: str, rng: np.random.Generator) -> Case:
    labels, x, line = grouped(truth, rng)
    settings = {"model": "y ~ normal(a + b*x, sd)", "shared": {"b": [-1, 2], "sd": [0.3, 3]}}
    data = {"y": line + rng.standard_normal(len(line)), "x": x}
    return fwcli.Mixture(data, {"a": [-5, 5]}, groups=labels, **settings), {"b": SLOPE, "sd": 1.0}


def quantities(truth: str, rng: np.random.Generator) -> Case:
    law = RATES[truth]
    data = {"y": rng.poisson(law.rvs(size=COUNTS, random_state=rng))}
    problem = fwcli.Mixture(
        data, {"rate": [0, 25]}, model="y ~ poisson(rate)", quantities=QUANTITIES
    )
    return problem, dict(zip(QUANTITIES, (law.mean(), law.sf(THRESHOLD), law.var()), strict=True))


def covered(
    case: Callable[[str, np.random.Generator], Case], truth: str, tables: int
) -> Iterator[Row]:
    hits, widths = [], []
    for seed in range(tables):
        problem, values = case(truth, np.random.default_rng(seed))
        table, true = fwcli.solve(problem).tables["parameters"], list(values.values())
        hits.append(((table["lower"] <= true) & (true <= table["upper"])).to_numpy())
        widths.append((table["upper"] - table["lower"]).to_numpy())
    shares, most = 100 * np.mean(hits, axis=0), 100 if case is quantities else WANTED[1]
    for name, share, width in zip(values, shares, np.median(widths, axis=0), strict=True):
        error = np.sqrt(share * (100 - share) / tables)
        yield Row(
            f"coverage of {name}: {case.__name__}, {truth} truth",
            "the nominal level",
            share,
            95.0,
            unit="%",
            sound=bool(WANTED[0] <= share <= most),
            detail=f"± {error:.1f} over {tables} tables; median width {width:.3g}",
        )


def run(folder: Path) -> Iterator[Row]:
    for case, tables in ((poisson, 200), (normal, 100), (quantities, 100)):
        for truth in RATES:
            yield from covered(case, truth, tables)
