"""The experiments on Gaussian deconvolution, with and without derivatives.

Figures 1 and 2 of Yu, Henderson and Pasupathy (2024), and the two of Yu's extended abstract.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from experiments.figures.lab import Lab, split, traced
from fwcli.core.arrays import Array
from fwcli.problems.mixtures.deconv import THREE_ATOMS
from fwcli.report.overlay import band
from fwcli.report.progress import count_axis
from fwcli.report.style import BLUE, COLOURS, GREY, panels
from fwcli.runs.read import RunFiles, load

LINE = np.linspace(-5, 14, 600)
DASHES = ("-", "--")
# h is drawn on a linear scale this close to zero, and on a logarithmic one beyond.
LINEAR_UP_TO = 1e-3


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


def figure_fw1(lab: Lab, figure: Figure) -> list[str]:
    """FCFW on three atoms: the recovered density, and an influence that is nowhere negative."""
    (run,) = lab.sweep("fw_discrete").jobs
    left, right = panels(figure, 2)
    return _recovery(left, right, {"FCFW": run})


def figure_fw2(lab: Lab, figure: Figure) -> list[str]:
    """FCFW in 10 dimensions: the objective over up to 4,000 iterations, in 10 trials."""
    jobs = lab.sweep("fw_continuous", quick=["problem.n=40", "seed=0,1,2"]).jobs
    limit = jobs[0].config["stop"]["iterations"]
    objective, gap = traced(jobs, "objective"), traced(jobs, "gap")
    held = np.pad(objective, ((0, 0), (0, limit + 1 - objective.shape[1])), mode="edge")
    mean, spread, k = held.mean(axis=0), held.std(axis=0, ddof=1), np.arange(limit + 1)
    ends = [job.summary["iterations"] for job in jobs]
    left, right = panels(figure, 2)
    left.fill_between(k, mean - spread, mean + spread, alpha=0.2, lw=0, label="standard deviation")
    left.plot(k[: max(ends) + 1], mean[: max(ends) + 1], label=f"mean of {len(jobs)} trials")
    left.plot(k[max(ends) :], mean[max(ends) :], ":", color=BLUE, label="every trial has stopped")
    left.set(title="(a) Objective", ylabel="$J(\\mu_k)$")
    count_axis(left, limit, "iteration")
    left.legend()
    band(right, k[: gap.shape[1]], gap, "", 0)
    right.set(title="(b) Gap", xlabel="iteration", ylabel="$-\\min\\,h$", yscale="log")
    atoms = [job.summary["atoms"] for job in jobs]
    return [
        f"J falls from {mean[0]:.2f} to {mean[-1]:.2f}, standard deviation {spread[-1]:.2f}",
        f"largest rise of J in one step: {np.diff(objective).max():.1e}",
        f"stopped after {min(ends)} to {max(ends)} iterations, with {min(atoms)} to {max(atoms)} "
        f"atoms and a gap of at most {max(job.summary['gap'] for job in jobs):.1e}",
    ]


def figure_df_discrete(lab: Lab, figure: Figure) -> list[str]:
    """Derivative-free FCFW on three atoms: the recovered density and the optimality test."""
    jobs = lab.sweep("df_discrete", quick=["stop.iterations=12"]).jobs
    left, right = panels(figure, 2)
    findings = _recovery(left, right, {job.varied["estimator"]: job for job in jobs})
    right.set_yscale("symlog", linthresh=LINEAR_UP_TO)
    return findings


def figure_df_continuous(lab: Lab, figure: Figure) -> list[str]:
    """Derivative-free FCFW in 10 dimensions: objective, atom growth and influence values."""
    quick = ["problem.n=10", "stop.objective_calls=20000"]
    by_algo = split(lab.sweep("df_continuous", quick=quick).jobs, "algo")
    best = by_algo["sliding"][0].summary
    objective, atoms, influence = panels(figure, 3, scale=0.8)
    findings = [f"optimum: J = {best['objective']:.4f} on {best['atoms']} atoms"]
    for job, colour in zip(by_algo["dffcfw"], COLOURS, strict=False):
        assert job.trace is not None
        trace, name, last = job.trace, job.varied["estimator"], job.trace.iloc[-1]
        style: dict[str, Any] = {"color": colour, "marker": "o", "ms": 2.5}
        objective.plot(trace["iteration"], trace["objective"], label=name, **style)
        atoms.plot(trace["iteration"], trace["atoms"], **style)
        influence.plot(trace["iteration"], trace["exact_gap"], **style)
        influence.plot(trace["iteration"], trace["gap"], ":", color=colour)
        findings.append(
            f"{name}: {job.summary['status']} at iteration {last['iteration']:.0f}, "
            f"{last['objective_calls']:,.0f} calls, J − J* from "
            f"{trace['objective'].iloc[0] - best['objective']:.2f} to "
            f"{last['objective'] - best['objective']:.1e}, {last['atoms']:.0f} atoms, "
            f"gap by the exact h {last['exact_gap']:.1e}, estimated {last['gap']:.1e}"
        )
    objective.axhline(best["objective"], color=GREY, ls="--", lw=1, label="optimum")
    atoms.axhline(best["atoms"], color=GREY, ls="--", lw=1)
    influence.plot([], [], "-", color="black", label="by the exact $h$")
    influence.plot([], [], ":", color="black", label="by the estimate")
    objective.set(title="(a) Objective", ylabel="$J(\\mu_k)$")
    atoms.set(title="(b) Atoms", ylabel="atoms")
    influence.set(title="(c) Least influence", ylabel="$-\\min\\,h$", yscale="log")
    for axes in (objective, atoms, influence):
        axes.set_xlabel("iteration")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    figure.legend(loc="outside lower center", ncols=5)
    return findings
