"""The derivative-free paper's theorems: the estimator's three errors, and the rate they allow."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from experiments.figures.lab import Lab, slope, split, traced
from experiments.figures.theorems import R, optimum, smoothness
from fwcli.core.arrays import Array
from fwcli.core.domain import lattice
from fwcli.core.measure import Measure
from fwcli.core.parts import Step
from fwcli.core.problem import ValuesOnly
from fwcli.influence.basis import Basis
from fwcli.influence.paper import Paper
from fwcli.report.style import BLUE, COLOURS, GREY, RED, panels
from fwcli.runs.execute import opened

ATOMS = 12  # evenly spaced, so that h is of order one
TERMS = 16
SAMPLE = 1024
TINY_STEP = 1e-8  # its bias is far below the other errors
MESH = 4001
# A smaller |h| is drawn here. At an old atom it is rounding error, far below the rest.
FLOOR = 1e-5


def figure_estimator(lab: Lab, figure: Figure) -> list[str]:
    """DF Theorem 1: the error of the estimated influence in m, in s and in d."""
    with opened({"problem": "deconv"}) as (job, _):
        problem: Any = job.problem
    measure = Measure(lattice(problem.domain, ATOMS))
    mesh = lattice(problem.domain, MESH)
    exact = problem.influence(measure)(mesh)
    seeds = range(1 if lab.quick else 20)

    def estimate(seed: int, m: int, s: float, d: int) -> Array:
        step = Step(ValuesOnly(problem), 0, np.random.default_rng(seed))
        step.objective = step.value(measure)
        return Paper(m=m, s=s, d=d).estimate(step, measure).value(mesh)

    def truncated(d: int) -> Array:
        table = Basis("cosine", problem.domain, d)(mesh)
        return table @ np.trapezoid(table * exact[:, None], dx=1 / (MESH - 1), axis=0)

    def error(differences: list[Array]) -> float:
        return float(np.abs(differences).max(axis=1).mean())

    m = 4 ** np.arange(3, 7 if lab.quick else 8)
    s = 10.0 ** np.arange(-6, 0)
    d = 2 ** np.arange(1, 9)
    limit = truncated(TERMS)
    unbiased = [estimate(seed, SAMPLE, TINY_STEP, TERMS) for seed in seeds]
    in_m = [error([estimate(k, int(size), TINY_STEP, TERMS) - limit for k in seeds]) for size in m]
    # One seed draws the same points whatever s is, so their sampling error cancels.
    in_s = [error([estimate(k, SAMPLE, step, TERMS) - unbiased[k] for k in seeds]) for step in s]
    in_d = [error([truncated(int(terms)) - exact]) for terms in d]
    whole = [
        error([estimate(k, SAMPLE, TINY_STEP, int(terms)) - exact for k in seeds]) for terms in d
    ]

    sampling, bias, truncation = panels(figure, 3, scale=0.8)
    for axes, x, y, power in (
        (sampling, m, in_m, -0.5),
        (bias, s, in_s, 1),
        (truncation, d, in_d, -1),
    ):
        axes.loglog(x, y, "o-", color=BLUE, ms=4, label="this term alone")
        guide = 0.5 * y[-1] * (x / x[-1]) ** power
        axes.plot(x, guide, ":", color=GREY, label=f"slope ${power:g}$")
    truncation.plot(d, whole, "s-", color=RED, ms=4, label=f"whole error, $m = {SAMPLE}$")
    sampling.set(title="Sampling", xlabel="points $m$", ylabel="mean of the largest error in $h$")
    bias.set(title="Finite difference", xlabel="step $s$")
    truncation.set(title="Truncation", xlabel="terms $d$")
    for axes in (sampling, bias, truncation):
        axes.legend()
    return [
        f"slope in m: {slope(m, np.array(in_m)):.2f}",
        f"slope in s: {slope(s, np.array(in_s)):.2f}",
        f"slope in d, from 32 terms on: {slope(d[4:], np.array(in_d[4:])):.2f}",
        f"with m = {SAMPLE} the whole error is least at d = {d[np.argmin(whole)]}",
    ]


def figure_df_rate(lab: Lab, figure: Figure) -> list[str]:
    """DF Theorem 2: h at the chosen atom tends to zero, and its least size so far as 1/√n."""
    best = optimum(lab, "problem.responders=4")
    jobs = lab.sweep("df_rate", quick=["stop.iterations=4", "seed=0"]).jobs
    left, right = panels(figure, 2)
    findings, groups = [], split(jobs, "estimator.schedule")
    for (name, group), colour in zip(groups.items(), COLOURS, strict=False):
        sizes = np.abs(traced(group, "exact_influence"))
        errors = traced(group, "objective") - best.summary["objective"]
        n = np.arange(1, sizes.shape[1] + 1)
        # (22) from K₀ = 0, without the estimator's errors, which would only raise it.
        bounds = np.sqrt(2 * smoothness(best) * R**2 * errors[:, :1] / n)
        least = np.minimum.accumulate(sizes, axis=1)
        left.plot(n, np.where(sizes > FLOOR, sizes, np.nan).T, "o", color=colour, ms=2.5)
        left.plot(n, np.where(sizes > FLOOR, np.nan, FLOOR).T, "v", color=colour, ms=4)
        left.plot(n, np.maximum(least, FLOOR).T, color=colour, lw=0.8)
        right.plot(n, errors.T, color=colour, lw=1)
        right.plot([], [], color=colour, label=f"schedule={name}")
        calls = traced(group, "objective_calls").max()
        findings.append(
            f"{name}: median |h| {np.median(sizes[:, :5]):.2g} over the first five atoms and "
            f"{np.median(sizes[:, -5:]):.2g} over the last; its least is at most "
            f"{(least / bounds).max():.2g} of the bound; J − J* ends at {errors[:, -1].min():.2g} "
            f"to {errors[:, -1].max():.2g}, after {calls:,.0f} calls"
        )
    left.plot(n, bounds.min(axis=0), "--", color="black", lw=1, label="the bound (22)")
    left.set(title="(a) Exact $|h|$ at the chosen atom, and its least so far", yscale="log")
    left.set(xlabel="atoms chosen $n$", ylabel="$|h(x_k)|$")
    left.plot([], [], "v", color="black", ms=4, label=f"under {FLOOR:g}")
    right.set(title="(b) Error", xlabel="atoms chosen $n$", ylabel="$J - J^*$", yscale="log")
    figure.legend(loc="outside lower center", ncols=4)
    return findings
