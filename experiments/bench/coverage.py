"""How often the 95% intervals of `problem=mixture` hold the truth, on simulated tables."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy

import fwcli
from experiments.bench.harness import Row

# Taken together, shared parameters must be covered within these percentages.
LEVEL, WANTED, PEER = 95.0, (92, 98), "the nominal level"
TABLES, FEW_TABLES = 60, 30
GROUPS, ROWS_PER_GROUP, COUNTS, FEW_COUNTS = 50, 4, 200, 20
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
LINEAR = {name: QUANTITIES[name] for name in ("mean", "share")}

Case = tuple[fwcli.Mixture, dict[str, float]]
Maker = Callable[[str, np.random.Generator], Case]


def grouped(truth: str, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Labels, a covariate that varies within groups and between them, and the linear predictor."""
    labels = np.repeat(np.arange(GROUPS), ROWS_PER_GROUP)
    x = (rng.standard_normal(GROUPS)[labels] + rng.standard_normal(len(labels))) / np.sqrt(2)
    return labels, x, np.log(RATES[truth].rvs(size=GROUPS, random_state=rng))[labels] + SLOPE * x


def poisson(truth: str, rng: np.random.Generator) -> Case:
    labels, x, line = grouped(truth, rng)
    settings: dict[str, Any] = {
        "model": "y ~ poisson(exp(a + b*x))",
        "shared": {"b": [-1, 2]},
        "groups": labels,
    }
    data = {"y": rng.poisson(np.exp(line)), "x": x}
    return fwcli.Mixture(data, {"a": [-5, 5]}, **settings), {"b": SLOPE}


def normal(truth: str, rng: np.random.Generator) -> Case:
    labels, x, line = grouped(truth, rng)
    settings: dict[str, Any] = {
        "model": "y ~ normal(a + b*x, sd)",
        "shared": {"b": [-1, 2], "sd": [0.3, 3]},
    }
    data = {"y": line + rng.standard_normal(len(line)), "x": x}
    return fwcli.Mixture(data, {"a": [-5, 5]}, groups=labels, **settings), {"b": SLOPE, "sd": 1.0}


def quantities(
    truth: str, rng: np.random.Generator, rows: int = COUNTS, asked: dict[str, str] = QUANTITIES
) -> Case:
    law = RATES[truth]
    data = {"y": rng.poisson(law.rvs(size=rows, random_state=rng))}
    values = dict(zip(QUANTITIES, (law.mean(), law.sf(THRESHOLD), law.var()), strict=True))
    problem = fwcli.Mixture(data, {"rate": [0, 25]}, model="y ~ poisson(rate)", quantities=asked)
    return problem, {name: values[name] for name in asked}


def few_rows(truth: str, rng: np.random.Generator) -> Case:
    return quantities(truth, rng, FEW_COUNTS, LINEAR)


def covered(case: Maker, truth: str, tables: int) -> Iterator[Row]:
    hits, widths = [], []
    for seed in range(tables):
        problem, values = case(truth, np.random.default_rng(seed))
        table, true = fwcli.solve(problem).tables["parameters"], list(values.values())
        hits.append(((table["lower"] <= true) & (true <= table["upper"])).to_numpy())
        widths.append((table["upper"] - table["lower"]).to_numpy())
    # A row alone has few tables, so it must only be within two simulation errors of the level.
    doubt = 2 * np.sqrt(LEVEL * (100 - LEVEL) / tables)
    shares = 100 * np.mean(hits, axis=0)
    for name, share, width in zip(values, shares, np.median(widths, axis=0), strict=True):
        detail = f"{tables} tables; median width {width:.3g}"
        work, sound = f"coverage of {name}: {case.__name__}, {truth} truth", share >= LEVEL - doubt
        yield Row(work, PEER, share, LEVEL, unit="%", sound=bool(sound), detail=detail)


def run(folder: Path) -> Iterator[Row]:
    shared = [
        row for case in (poisson, normal) for truth in RATES for row in covered(case, truth, TABLES)
    ]
    yield from shared
    share = float(np.mean([row.ours for row in shared]))
    sound = WANTED[0] <= share <= WANTED[1]
    yield Row("coverage of all those shared parameters", PEER, share, LEVEL, unit="%", sound=sound)
    for truth in RATES:
        yield from covered(quantities, truth, TABLES)
    yield from covered(few_rows, "continuous", FEW_TABLES)
