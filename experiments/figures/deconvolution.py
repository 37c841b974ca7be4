"""The experiments on Gaussian deconvolution, with and without derivatives.

Figures 1 and 2 of Yu, Henderson and Pasupathy (2024), and the two of Yu's extended abstract.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.figures.lab import Lab, split, traced
from fwcli.api import load
from fwcli.core.arrays import Array
from fwcli.problems.mixtures.deconv import THREE_ATOMS
from fwcli.report.overlay import band
from fwcli.report.style import COLOURS, GREY, panels
from fwcli.runs.read import RunFiles

LINE = np.linspace(-5, 14, 600)
DASHES = ("-", "--")
# h is drawn on a linear scale this close to zero, and on a logarithmic one beyond.
LINEAR_UP_TO = 1e-3
# Gaps below this are rounding error, and are drawn at it.
ROUNDING = 1e-13
# Fixed numbers of terms, a quarter and four times the cap of the default schedule.
TERMS = "80,1280"


def _density(atoms: Array, weights: Array) -> Array:
    return scipy.stats.norm.pdf(LINE[:, None], atoms) @ weights


def _recovery(left: Axes, right: Axes, runs: dict[str, RunFiles]) -> list[str]:
    """The recovered densities over the population's, and the exact h of each."""
    truth = _density(np.array(THREE_ATOMS), np.full(3, 1 / 3))
    left.fill_between(LINE, truth, color=GREY, alpha=0.3, lw=0, label="population")
    right.axhline(0, color=GREY, lw=0.8)
    findings = []
    for (label, run), colour, dashes in zip(runs.items(), COLOURS, DASHES, strict=False):
        assert run.influence is not None
        result = load(run.folder)
        atoms = result.atoms[:, 0]
        fitted = _density(atoms, result.weights)
        left.plot(LINE, fitted, dashes, color=colour, label=label)
        x, h = run.influence.iloc[:, 0], run.influence["influence"]
        right.plot(x, h, dashes, color=colour, label=label)
        right.plot(atoms, np.interp(atoms, x, h), "o", color=colour, ms=3.5)
        distance = np.trapezoid(np.abs(fitted - truth), LINE) / 2
        gap = run.summary.get("exact_gap", result.gap)
        findings.append(
            f"{label}: {result.status} after {result.iterations} iterations and "
            f"{result.objective_calls:,} calls, {len(atoms)} atoms, gap by the exact h {gap:.1e}, "
            f"total variation from the population's density {distance:.3f}"
        )
    left.set(title="(a) Recovered density", xlabel="$y$", ylabel="$\\mu * N(0, 1)$", ylim=(0, 0.21))
    left.legend(loc="upper center", ncols=3)
    right.set(title="(b) Influence function, with the atoms", xlabel="$x$", ylabel="$h(x)$")
    return findings


def figure_race(lab: Lab, figure: Figure) -> list[str]:
    """Four algorithms on the same data: the true gap and the number of atoms."""
    groups = split(lab.sweep("race", quick=["seed=0", "stop.iterations=15"]).jobs, "algo")
    left, right = panels(figure, 2)
    findings = []
    for number, (name, jobs) in enumerate(groups.items()):
        gaps, atoms = traced(jobs, "exact_gap" if name == "sfw" else "gap"), traced(jobs, "atoms")
        k = np.arange(gaps.shape[1])
        band(left, k, gaps, name, number, ROUNDING)
        band(right, k, atoms, "", number)
        ends = [(job.summary["status"], job.summary["iterations"]) for job in jobs]
        findings.append(f"{name}: {ends}, median gap {np.median(gaps[:, -1]):.1e}")
    left.set(title="(a) Gap", xlabel="iteration", ylabel="$-\\min\\,h$", yscale="log")
    right.set(title="(b) Atoms, alike for dfw and sfw", xlabel="iteration", ylabel="atoms")
    figure.legend(loc="outside lower center", ncols=4)
    return findings


def figure_fw1(lab: Lab, figure: Figure) -> list[str]:
    """FCFW on three atoms: the recovered density, and an influence that is nowhere negative."""
    (run,) = lab.sweep("fw_discrete").jobs
    left, right = panels(figure, 2)
    return _recovery(left, right, {"FCFW": run})


def figure_fw2(lab: Lab, figure: Figure) -> list[str]:
    """FCFW in 10 dimensions: the objective over 4,000 iterations, in 10 trials."""
    quick = ["problem.n=150", "seed=0,1", "stop.iterations=250"]
    jobs = lab.sweep("fw_continuous", quick=quick).jobs
    objective, gap = traced(jobs, "objective"), traced(jobs, "gap")
    mean, spread, k = objective.mean(axis=0), objective.std(axis=0, ddof=1), np.arange(gap.shape[1])
    left, right = panels(figure, 2)
    left.fill_between(k, mean - spread, mean + spread, alpha=0.2, lw=0, label="standard deviation")
    left.plot(k, mean, label=f"mean of {len(jobs)} trials")
    left.set(title="(a) Objective", xlabel="iteration", ylabel="$J(\\mu_k)$")
    left.legend()
    band(right, k, gap, "", 0)
    right.set(title="(b) Gap", xlabel="iteration", ylabel="$-\\min\\,h$", yscale="log")
    right.sharex(left)
    ends, atoms = ([job.summary[key] for job in jobs] for key in ("iterations", "atoms"))
    return [
        f"J falls from {mean[0]:.2f} to {mean[-1]:.2f}, standard deviation {spread[-1]:.2f}",
        f"the mean is within 0.01 of its end from iteration {np.argmax(mean < mean[-1] + 0.01)}",
        f"largest rise of J in one step: {np.diff(objective).max():.1e}",
        f"stopped after {min(ends)} to {max(ends)} iterations, with {min(atoms)} to {max(atoms)} "
        f"atoms and a gap of at most {max(job.summary['gap'] for job in jobs):.1e}",
    ]


def figure_df_discrete(lab: Lab, figure: Figure) -> list[str]:
    """Derivative-free FCFW on three atoms: the recovered density and the optimality test."""
    jobs = lab.sweep("df_discrete", quick=["stop.iterations=6"]).jobs
    left, right = panels(figure, 2)
    findings = _recovery(left, right, {job.varied["estimator"]: job for job in jobs})
    right.set_yscale("symlog", linthresh=LINEAR_UP_TO)
    return findings


def figure_df_continuous(lab: Lab, figure: Figure) -> list[str]:
    """Derivative-free FCFW in 10 dimensions: J, the atoms and h at the chosen one, by calls."""
    quick = ["problem.n=10", "stop.objective_calls=10000"]
    by_algo = split(lab.sweep("df_continuous", quick=quick).jobs, "algo")
    best = by_algo["sliding"][0].summary
    runs = {job.varied["estimator"]: job for job in by_algo["dffcfw"]}
    terms = "algo=dffcfw", "estimator=paper", "estimator.d=" + ("80,640" if lab.quick else TERMS)
    for job in lab.sweep("df_continuous", *terms, quick=quick).jobs:
        runs[f"paper, $d = {job.varied['estimator.d']}$"] = job
    objective, atoms, influence = panels(figure, 3, scale=0.8)
    findings = [f"optimum: J = {best['objective']:.4f} on {best['atoms']} atoms"]
    for (name, job), colour in zip(runs.items(), COLOURS, strict=False):
        assert job.trace is not None
        trace, last = job.trace, job.trace.iloc[-1]
        calls, chosen = trace["objective_calls"], trace["exact_influence"]
        style: dict[str, Any] = {"color": colour, "marker": "o", "ms": 2, "lw": 1}
        objective.plot(calls, trace["objective"], label=name, **style)
        atoms.plot(calls, trace["atoms"], **style)
        influence.plot(calls, chosen, **style)
        findings.append(
            f"{name}: {job.summary['status']} at iteration {last['iteration']:.0f}, "
            f"{last['objective_calls']:,.0f} calls, J − J* from "
            f"{trace['objective'].iloc[0] - best['objective']:.2f} to "
            f"{last['objective'] - best['objective']:.2g}, {last['atoms']:.0f} atoms, "
            f"gap by the exact h {last['exact_gap']:.1e}, estimated {last['gap']:.1e}; h at the "
            f"last ten chosen atoms from {chosen[-10:].min():.2g} to {chosen[-10:].max():.2g}"
        )
    objective.axhline(best["objective"], color=GREY, ls="--", lw=1, label="optimum")
    atoms.axhline(best["atoms"], color=GREY, ls="--", lw=1)
    influence.axhline(0, color=GREY, ls="--", lw=1)
    objective.set(title="(a) Objective", ylabel="$J(\\mu_k)$")
    atoms.set(title="(b) Atoms", ylabel="atoms")
    influence.set(title="(c) Exact $h$ at the chosen atom", ylabel="$h(x_k)$")
    influence.set_yscale("symlog", linthresh=1)
    influence.set(yticks=[-1e9, -1e6, -1e3, -1, 1], ylim=(-1e10, 10))
    for axes in (objective, atoms, influence):
        axes.set(xlabel="calls of $J$", xscale="log")
    figure.legend(loc="outside lower center", ncols=5)
    return findings
