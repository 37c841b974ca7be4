"""The figures of Kent, Blanchet, Li and Glynn: Modified Frank Wolfe in Probability Space."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist

from experiments.figures.lab import Lab, split, traced
from fwcli.core.arrays import Array, Points
from fwcli.report.overlay import aligned, band
from fwcli.report.style import BLUE, RED, panels
from fwcli.runs.read import RunFiles

# Errors are drawn down to this; a run that stops on the gradient norm ends near it.
FLOOR = 1e-9
# The error at which a run counts as having come near the optimum.
NEAR = 1e-2
# The student-teacher runs are compared after this many gradient evaluations.
EVALUATIONS, QUICK_EVALUATIONS = 1500, 100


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
    """WFW figure 2: bisection against a uniform λ in dimension 64, and its two settings."""
    small = ["seed=0,1", "problem.n=20", "algo.particles=40"]
    strategies = {
        "bisection": lab.sweep("wfw_bisection", quick=small).jobs,
        "uniform λ": lab.sweep("wfw_uniform", quick=small).jobs,
    }

    def varying(key: str, values: str, symbol: str) -> dict[str, list[RunFiles]]:
        sweep = lab.sweep("wfw_uniform", f"{key}={values}", "seed=0,1,2,3,4", quick=small)
        return {f"{symbol} = {value:g}": jobs for value, jobs in split(sweep.jobs, key).items()}

    scales = varying("algo.scale", "0.05,0.2,0.5,2,8", "ε")
    radii = varying("algo.radius", "0.01,0.1,0.5,5,50", "δ")
    contents = (
        ("(a) δ = 0.5, ε = 0.5", strategies, "iteration"),
        ("(a) the same, by work", strategies, "gradient evaluations"),
        ("(b) uniform λ = ε/√δ with δ = 0.5", scales, "iteration"),
        ("(c) uniform λ = ε/√δ with ε = 0.5", radii, "iteration"),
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
                f"the final errors run from {errors[:, -1].min():.1g} to {errors[:, -1].max():.1g}"
            )
        axes.set(title=title, xlabel=work, ylabel="J − J*", yscale="log")
        axes.legend(loc="upper right", ncols=2 if len(groups) > 2 else 1)
        axes.set_ylim(FLOOR / 3, 1e5)
    return findings


def figure_wfw_student(lab: Lab, figure: Figure) -> list[str]:
    """WFW figure 3: student-teacher networks, against MMD flow and Sobolev descent."""
    limit = QUICK_EVALUATIONS if lab.quick else EVALUATIONS
    small = ["seed=0", "algo.particles=30", "problem.n=200", f"stop.iterations={limit}"]

    def runs(preset: str, *overrides: str) -> list[RunFiles]:
        return lab.sweep(preset, *overrides, quick=small).jobs

    methods = {
        "wfw with δ = 0.5": {
            "λ = 0.05/δ": runs("student_wfw"),
            "λ = 0.02/δ": runs("student_wfw", "algo.scale=0.02"),
        },
        "MMD flow with noise": {
            "step 0.1": runs("student_mmd_flow"),
            "step 10": runs("student_mmd_flow", "algo.step=10"),
        },
        "Sobolev descent": {
            "step 0.1": runs("student_sobolev"),
            "step 1": runs("student_sobolev", "algo.step=1"),
        },
    }
    findings = []
    grid = panels(figure, 3, scale=0.75)
    figure.set_figheight(3.2)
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
        axes.legend(loc="lower left")
    grid[0].set_ylabel("validation MMD²")
    return findings


def _least(job: RunFiles) -> float:
    """J* = σ² log n: in 64 dimensions the rows lie so far apart that each gets its own atom."""
    problem = job.config["problem"]
    return problem["sigma"] ** 2 * np.log(problem["n"])


def _evaluations(jobs: Sequence[RunFiles]) -> Array:
    """Those spent to reach each iterate; a row of the trace counts the step away from it too."""
    return np.pad(traced(jobs, "gradient_calls"), ((0, 0), (1, 0)))[:, :-1]
