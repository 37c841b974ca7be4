"""Whether intervals and discoveries can be trusted: each prior, on effects that are known."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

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
    "weak": (0.0, [stats.norm(0, 0.2)]),
    "half the error": (0.0, [stats.norm(0, 0.5)]),
    # Effects far larger than every error, where there is nothing to shrink.
    "wide": (0.0, [stats.norm(0, 100)]),
}
# Shares of the rows of the airway DESeq2 table, and the standard errors that they are below.
AIRWAY = (0, 0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 1), (0.06, 0.085, 0.125, 0.194, 0.7, 2.5, 3.5, 3.5)
ERRORS: dict[str, Callable[[np.random.Generator, int], Values]] = {
    "equal": lambda rng, count: np.ones(count),
    "unequal": lambda rng, count: rng.uniform(0.5, 2, count),
    "two-valued": lambda rng, count: np.where(rng.random(count) < 0.45, 0.1, 3.0),
    "airway-like": lambda rng, count: np.interp(rng.random(count), *AIRWAY),
    "raw": lambda rng, count: np.sqrt(4 / rng.chisquare(4, count)),
}
# Raw standard errors have the degrees of freedom of a t-test of three against three.
RAW_DF = 4
# Data sets for each case, by their rows: for the default, and for the other priors.
DEFAULT_REPEATS, OTHER_REPEATS = {1000: 6, 10_000: 2}, {1000: 3}
OTHERS = ("smooth", "scale_mixture", "symmetric_unimodal", "unimodal", "deconv")
# Each figure's meaning, and the most that the default may have where its model is right.
TARGETS = {
    "missed": ("% of 95% intervals that miss", 7.0),
    "missed_precise": ("% that miss in the most precise quarter", 7.0),
    "width": ("mean width of the intervals, over that of the raw ones", 0.85),
    "wrong": ("% of discoveries with a false sign", 5.0),
    "alarms": ("discoveries in ten data sets of noise", 0.5),
}


class Case(NamedTuple):
    truth: str
    errors: str
    rows: int = 1000
    prior: str = "adaptive"
    dependent: bool = False  # the effects are the truth's times their standard errors
    told: bool = True  # the fit is told of raw errors, or of that dependence
    null: float | None = 0.0

    def draw(self, seed: int) -> tuple[Values, Values, Values, Values]:
        """Effects, their estimates, and the standard errors: true, and as reported."""
        rng = np.random.default_rng([seed, self.rows, list(ERRORS).index(self.errors)])
        null, parts = TRUTHS[self.truth]
        draws = [np.zeros(self.rows), *(part.rvs(self.rows, random_state=rng) for part in parts)]
        chances = [null, *((1 - null) / len(parts) for _ in parts)]
        x = np.choose(rng.choice(len(draws), self.rows, p=chances), draws)
        se = reported = ERRORS[self.errors](rng, self.rows)
        if self.errors == "raw":
            reported = se * np.sqrt(rng.chisquare(RAW_DF, self.rows) / RAW_DF)
        x = x * se if self.dependent else x
        return x, rng.normal(x, se), se, reported

    def problem(self, y: Values, se: Values) -> fwcli.Deconvolution | fwcli.Shrinkage:
        if self.prior == "deconv":
            return fwcli.Deconvolution(y, se=se)
        settings: dict[str, Any] = {"prior": self.prior, "null_value": self.null}
        if self.errors == "raw":
            settings["variance_df" if self.told else "df"] = RAW_DF
        if self.dependent and self.told:
            settings["scale_covariates"] = ["log(se)"]
        return fwcli.Shrinkage(y, se=se, **settings)

    def oracle(self, y: Values, se: Values) -> Values:
        """Posterior means under the true prior and errors, by quadrature about each estimate."""
        (null, parts), unit = TRUTHS[self.truth], se if self.dependent else np.ones(len(y))
        if parts and all(part.dist.name == "norm" for part in parts):
            y, se = y / unit, se / unit
            means, spreads = np.array([(part.mean(), part.std()) for part in parts]).T[..., None]
            shares = stats.norm.pdf(y, means, np.hypot(spreads, se)) + 1e-300
            own = means + (y - means) * spreads**2 / (spreads**2 + se**2)
            return unit * (shares * own).sum(axis=0) / shares.sum(axis=0)
        z = np.linspace(-7, 7, 113)
        x = y[:, None] + se[:, None] * z
        slab = sum((part.pdf(x / unit[:, None]) / unit[:, None] for part in parts), 0 * x)
        slab *= (1 - null) * stats.norm.pdf(z) * (z[1] - z[0])
        return (slab * x).sum(axis=1) / (slab.sum(axis=1) + null * stats.norm.pdf(y, 0, se))


def figures(case: Case, repeats: int) -> dict[str, float]:
    """Pooled over the data sets. A discovery whose effect is zero has a false sign."""
    tables = []
    for seed in range(repeats):
        x, y, se, reported = case.draw(seed)
        problem = case.problem(y, reported)
        result = fwcli.solve(problem)
        table, caution = problem.posterior(result.measure), result.details.get("caution", "")
        called, means = table.get("lfsr", np.ones(len(x))) < 0.05, table["posterior_mean"]
        z = stats.t.ppf(0.975, RAW_DF if case.errors == "raw" else np.inf)
        columns = {
            "missed": (x < table["lower"]) | (x > table["upper"]),
            "precise": reported <= np.quantile(reported, 0.25),
            "width": table["upper"] - table["lower"],
            "raw_width": 2 * z * reported,
            "called": called,
            "wrong": called & (np.sign(means) != np.sign(x)),
            "error": np.square(means - x),
            "best": np.square(case.oracle(y, se) - x),
            "unconverged": result.status != "converged",
            "unproved": result.gap_kind != "proved",
            "cautioned": any(w in caution for w in ("not fit", "not allow for it", "variance_df")),
        }
        tables.append(pd.DataFrame(columns))
    rows = pd.concat(tables)
    mean = rows.mean()
    found = {
        "missed": 100 * mean["missed"],
        "missed_precise": 100 * rows["missed"][rows["precise"]].mean(),
        "width": mean["width"] / mean["raw_width"],
        "width_by_row": (rows["width"] / rows["raw_width"]).mean(),
        **{name: mean[name] for name in ("unconverged", "unproved", "cautioned")},
    }
    if case.truth == "noise":  # where the oracle makes no error, and every discovery is false
        return found | {"alarms": 10 * rows["called"].sum() / repeats}
    return found | {
        "found": rows["called"].sum() / repeats,
        "wrong": 100 * rows["wrong"].sum() / max(rows["called"].sum(), 1),
        "excess": 100 * (mean["error"] / mean["best"]) ** 0.5 - 100,
    }


def cases() -> Iterator[tuple[str, Case, int]]:
    """Each with the name of its group, and its number of data sets."""
    usual, known = [truth for truth in TRUTHS if truth != "wide"], list(ERRORS)[:-1]
    for rows, repeats in DEFAULT_REPEATS.items():
        for truth, errors in itertools.product(usual, known):
            yield "adaptive", Case(truth, errors, rows), repeats
        for truth in ("noise", "spike and t", "weak"):
            yield "adaptive, variance_df", Case(truth, "raw", rows), repeats
        for truth in ("spike and t", "half the error"):
            case = Case(truth, "airway-like", rows, dependent=True)
            yield "adaptive, log(se) as a covariate", case, repeats
        for truth in ("bimodal", "half the error"):
            yield "adaptive, no null", Case(truth, "unequal", rows, null=None), repeats
    for prior in ("adaptive", "normal"):
        yield (
            f"few rows, no null: {prior}",
            Case("half the error", "unequal", 15, prior, null=None),
            15,
        )
    for rows, repeats in OTHER_REPEATS.items():
        yield "wide effects", Case("wide", "equal", rows), repeats
        for truth in ("noise", "spike and t"):
            yield "wrong model: df for raw errors", Case(truth, "raw", rows, told=False), repeats
        for truth in ("spike and t", "half the error"):
            case = Case(truth, "airway-like", rows, dependent=True, told=False)
            yield "wrong model: no covariate", case, repeats
        for prior, truth, errors in itertools.product(OTHERS, usual, known):
            yield prior, Case(truth, errors, rows, prior), repeats


def run(folder: Path) -> Iterator[Row]:
    table = pd.DataFrame(
        {"group": group} | case._asdict() | figures(case, repeats)
        for group, case, repeats in cases()
    )
    table.to_csv(folder / "calibration.csv", index=False)
    for group, own in table.groupby("group", sort=False):
        binding = str(group).startswith("adaptive")
        sound = not binding or not own[["unconverged", "unproved"]].any(axis=None)
        for figure, (meaning, most) in TARGETS.items():
            if own[figure].notna().any():
                worst = own.nlargest(1, figure).iloc[0]
                detail = (
                    f"{worst['truth']}, {worst['errors']} errors, {worst['rows']:,} rows; "
                    f"there {100 - worst['missed']:.1f}% covered at {worst['width']:.2f} of the "
                    f"raw width; {own['cautioned'].mean():.0%} of the group's fits were cautioned"
                )
                work, limit = f"{group}: {meaning}, in the worst case", 1.0 if binding else None
                yield Row(work, "the most allowed", worst[figure], most, limit, "", sound, detail)
