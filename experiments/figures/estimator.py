"""Theorem 1 of the derivative-free paper: the estimator's three errors, one at a time."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from experiments.figures.lab import Lab, slope
from fwcli.core.arrays import Array
from fwcli.core.domain import lattice
from fwcli.core.measure import Measure
from fwcli.core.parts import Step
from fwcli.core.problem import ValuesOnly
from fwcli.influence.basis import Basis
from fwcli.influence.paper import Paper
from fwcli.report.style import BLUE, GREY, RED, panels
from fwcli.runs.execute import opened

ATOMS = 12  # evenly spaced, so that h is of order one
TERMS = 16
SAMPLE = 1024
TINY_STEP = 1e-8  # its bias is far below the other errors
MESH = 4001


def figure_estimator(lab: Lab, figure: Figure) -> list[str]:
    """DF Theorem 1: the error of the estimated influence in m, in s and in d."""
    with opened({"problem": "deconv"}) as (job, _):
        problem: Any = job.problem
    measure = Measure(lattice(problem.domain, ATOMS))
    mesh = lattice(problem.domain, MESH)
    exact = problem.influence(measure)(mesh)
    seeds = range(3 if lab.quick else 20)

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
