"""The figures of Kent, Blanchet, Li and Glynn: Modified Frank Wolfe in Probability Space."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist

from experiments.figures.lab import Lab, split, traced
from experiments.figures.theorems import late_slope
from fwcli.core.arrays import Array, Points
from fwcli.report.overlay import aligned, band
from fwcli.report.style import BLUE, COLOURS, RED, panels
from fwcli.runs.read import RunFiles

# Errors are drawn down to this; a run that stops on the gradient norm ends near it.
FLOOR = 1e-9
# The error at which a run counts as having come near the optimum.
NEAR = 1e-2
# A proximal step as accurate as algorithm 2 asks; by default it ends after three evaluations.
ACCURATE = ("algo.inner_steps=100", "algo.tolerance=1e-3")
# The student-teacher runs are compared after this many gradient evaluations.
EVALUATIONS, QUICK_EVALUATIONS = 600, 40


def figure_wfw_toy(lab: Lab, figure: Figure) -> list[str]:
    """WFW figure 1: particles cross the plane to a mixture of four Gaussians."""
    jobs = lab.sweep("wfw_toy", quick=["algo.particles=50"]).jobs
    data = pd.read_csv(jobs[0].folder / "data.csv").to_numpy()
    sigma = jobs[0].config["problem"]["sigma"]
    axis = np.linspace(-9, 13, 150)
    mesh = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)

    def density(points: Points, weights: Array | None = None) -> Array:
        kernels = np.exp(-cdist(mesh, points, "sqeuclidean") / (2 * sigma**2))
        heights = np.average(kernels, axis=1, weights=weights).reshape(len(axis), -1)
        return heights / heights.max()

    levels = np.linspace(0.05, 1, 6)
    grid = panels(figure, 3, 2)
    figure.set_size_inches(8.4, 5.8)
    for axes, job in zip(grid, jobs, strict=True):
        assert job.atoms is not None
        *coordinates, weights = job.atoms.to_numpy().T
        atoms = np.column_stack(coordinates)
        axes.contourf(axis, axis, density(data), levels, cmap="Oranges")
        axes.contour(axis, axis, density(atoms, weights), levels[::2], colors=BLUE, linewidths=0.7)
        axes.plot(*coordinates, ".", color="black", ms=1.5)
        axes.set_aspect("equal")
        axes.set_title(f"iteration {job.summary['iterations']}: J = {job.summary['objective']:.4g}")
    grid[0].text(-8.5, 11.7, "data, smoothed", color=RED)
    grid[0].text(-8.5, 10.2, "particles, smoothed", color=BLUE)
    free = ["algo=sliding", "problem.bounds=null", "stop.iterations=100"]
    best = lab.sweep("wfw_toy", *free).jobs[0].summary
    return [
        *(f"iteration {j.summary['iterations']}: J = {j.summary['objective']:.6g}" for j in jobs),
        f"J* = {best['objective']:.6g}, by algo=sliding with a gap of {best['gap']:.1g}",
    ]


def figure_wfw_strategies(lab: Lab, figure: Figure) -> list[str]:
    """WFW figure 2: bisection against a uniform λ in dimension 64, cut short and solved in full."""
    small = ["seed=0", "problem.n=20", "algo.particles=40", "stop.iterations=20"]
    strategies = {
        "bisection": lab.sweep("wfw_bisection", quick=small).jobs,
        "uniform, 3 inner steps": lab.sweep("wfw_uniform", quick=small).jobs,
        "uniform, solved": lab.sweep("wfw_uniform", *ACCURATE, quick=small).jobs,
    }

    def by_penalty(*overrides: str) -> dict[str, list[RunFiles]]:
        """λ = ε/√δ is all that a uniform step sees of ε and δ."""
        settings = "algo.radius=1", "algo.scale=0.1,0.7,3", "seed=0,1,2", *overrides
        jobs = lab.sweep("wfw_uniform", *settings, quick=small).jobs
        return {f"λ = {value:g}": group for value, group in split(jobs, "algo.scale").items()}

    contents = (
        ("(a) δ = 0.5, ε = 0.5", strategies, "iteration"),
        ("(b) The same, by work", strategies, "gradient evaluations"),
        ("(c) Uniform λ = ε/√δ, 3 inner steps", by_penalty(), "iteration"),
        ("(d) Uniform λ = ε/√δ, solved", by_penalty(*ACCURATE), "iteration"),
    )
    findings = []
    for axes, (title, groups, work) in zip(panels(figure, 2, 2, 0.9), contents, strict=True):
        for number, (label, jobs) in enumerate(groups.items()):
            errors = traced(jobs, "objective") - [[_least(job)] for job in jobs]
            errors = np.maximum(errors, FLOOR)
            spent = traced(jobs, "iteration") if work == "iteration" else _evaluations(jobs)
            band(axes, *aligned(list(zip(spent, errors, strict=True))), label, number)
            near = np.where(errors <= NEAR, spent, np.inf).min(axis=1)
            findings.append(
                f"{title[:3]} {label}: {np.isfinite(near).sum()} of {len(jobs)} runs come within "
                f"{NEAR:g} of J* ({work}: median {np.median(near):g}); "
                f"the final errors run from {errors[:, -1].min():.2g} to {errors[:, -1].max():.2g}"
            )
        axes.set(title=title, xlabel=work, ylabel="J − J*", yscale="log")
        axes.legend(loc="upper right", ncols=2)
        axes.set_ylim(FLOOR / 3, 1e6)
    return findings


def figure_wfw_student(lab: Lab, figure: Figure) -> list[str]:
    """WFW figure 3: student-teacher networks, against MMD flow and Sobolev descent."""
    limit = QUICK_EVALUATIONS if lab.quick else EVALUATIONS
    small = ["seed=0", "algo.particles=30", "problem.n=200", f"stop.iterations={limit}"]

    def runs(preset: str, *overrides: str) -> list[RunFiles]:
        return lab.sweep(preset, *overrides, quick=small).jobs

    # Settings are named for the paper's witness function, which is half our h.
    methods = {
        "wfw": {"λ = 0.05/δ, δ = 0.5": runs("student_wfw")},
        "MMD flow with noise": {
            "step 0.1": runs("student_mmd_flow"),
            "step 10, which is 1/λ": runs("student_mmd_flow", "algo.step=5", "seed=range(5)"),
        },
        "Sobolev descent": {"step 0.1": runs("student_sobolev")},
    }
    findings = []
    grid = panels(figure, 3, scale=0.75)
    figure.set_figheight(3.6)
    for axes, (method, groups) in zip(grid, methods.items(), strict=True):
        for number, (label, jobs) in enumerate(groups.items()):
            curves = zip(_evaluations(jobs), traced(jobs, "validation"), strict=True)
            spent, errors = aligned([(x[y > 0], y[y > 0]) for x, y in curves])
            spent, errors = spent[spent <= limit], errors[:, spent <= limit]
            band(axes, spent, errors, label, number)
            findings.append(
                f"{method}, {label}: median validation MMD² {np.median(errors[:, 0]):.2g} at the "
                f"start and {np.median(errors[:, -1]):.2g} after {spent[-1]:g} evaluations"
            )
        axes.sharey(grid[0])
        axes.set(title=method, xlabel="gradient evaluations", yscale="log")
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.22), frameon=False)
    grid[0].set_ylabel("validation MMD²")
    return findings


def figure_wfw_rate(lab: Lab, figure: Figure) -> list[str]:
    """WFW Theorem 1: the rate that a Łojasiewicz exponent θ promises."""
    # J = (E f)² has ‖∇h‖ ≥ τ·J^θ: with equality for f = x₁ and ‖x‖², by Jensen's for ‖x‖⁴.
    exponents = {"1/2": 1 / 2, "3/4": 3 / 4, "7/8": 7 / 8}
    # Algorithm 1's δ = β·‖∇h‖, with β under 1/4L and 1/2T on these instances.
    fixed = "algo.strategy=uniform", "algo.radius=1", "algo.scale=32"
    sweeps = {
        "(a) δ = β‖∇h‖ with a fixed β": lab.sweep("wfw_rate", *fixed, quick=["stop.iterations=99"]),
        "(b) The default, where β adapts": lab.sweep("wfw_rate", "stop.iterations=100"),
    }
    findings, grid = [], panels(figure, 2)
    for axes, (title, sweep) in zip(grid, sweeps.items(), strict=True):
        for job, (name, theta), colour in zip(sweep.jobs, exponents.items(), COLOURS, strict=False):
            errors = np.maximum(traced([job], "objective")[0, 1:], 1e-300)
            k = np.arange(1, len(errors) + 1)
            axes.loglog(k, errors, color=colour, label=f"θ = {name}" * (axes is grid[0]))
            if axes is grid[0] and theta > 1 / 2:
                power, late = -1 / (2 * theta - 1), k[k >= k[-1] / 30]
                axes.plot(late, 3 * errors[-1] * (late / k[-1]) ** power, ":", color=colour)
            reached = [k[errors < error][:1] for error in (1e-3, 1e-6, 1e-9)]
            findings.append(
                f"{title[:3]} θ = {name}: slope {late_slope(k, errors):.2f}; "
                f"errors of 1e-3, 1e-6 and 1e-9 at iterations {', '.join(map(str, reached))}"
            )
        axes.set(title=title, xlabel="iteration $k$", ylabel="J − J*", ylim=(1e-10, 1))
    grid[0].plot([], [], ":", color="black", label="slope −1/(2θ − 1)")
    grid[1].sharex(grid[0])
    figure.legend(loc="outside lower center", ncols=4)
    return findings


def _least(job: RunFiles) -> float:
    """J* = σ² log n: in 64 dimensions the rows lie so far apart that each gets its own atom."""
    problem = job.config["problem"]
    return problem["sigma"] ** 2 * np.log(problem["n"])


def _evaluations(jobs: Sequence[RunFiles]) -> Array:
    """Those spent to reach each iterate; a row of the trace counts the step away from it too."""
    return np.pad(traced(jobs, "gradient_calls"), ((0, 0), (1, 0)))[:, :-1]
