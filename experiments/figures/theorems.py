"""The theorems of Yu, Henderson and Pasupathy (2024), each against what the runs show.

The convex ones use P-means on eight points of [0, 1], which is L-smooth with a known L. With
few responders L is small beside the noise, so that too few draws break the bounds.
"""

from __future__ import annotations

import numpy as np
import scipy
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.figures.lab import Lab, slope, split, traced
from fwcli.api import load
from fwcli.core.arrays import Array
from fwcli.report.style import BLUE, COLOURS, GREY, RED, panels
from fwcli.runs.execute import opened
from fwcli.runs.read import RunFiles

ERROR = "$J(\\mu_k) - J^*$"
R = 2  # the largest distance between two probability measures, in total variation
VARIANCE_DRAWS = 20_000  # gives the limit's standard deviation to about half a per cent


def optimum(lab: Lab, *overrides: str) -> RunFiles:
    return lab.sweep("pmeans_optimum", *overrides).jobs[0]


def smoothness(run: RunFiles) -> float:
    """An L with J(ν) ≤ J(μ) + ∫h dν + L‖ν − μ‖²/2, which is all that the proofs use.

    With b responders, J = Σ_i ∫₀ᵘ exp(−bp) dt for p = μ(B(ℓ_i, t)). The integrand's second
    derivative in p is at most b², and p moves by at most ‖ν − μ‖/2.
    """
    points = np.loadtxt(run.config["problem"]["data"], skiprows=1)
    return float(len(points) * np.ptp(points) * run.config["problem"]["responders"] ** 2 / 4)


def late_slope(k: Array, values: Array) -> float:
    """The power of k over the last decade."""
    late = k >= k[-1] / 10
    return slope(k[late], values[late])


def _guide(axes: Axes, x: Array, end: float, power: float, label: str, dashes: str = ":") -> None:
    axes.plot(x, end * (x / x[-1]) ** power, dashes, color=GREY, lw=1.2, label=label)


def _spread(axes: Axes, k: Array, rows: Array, label: str, colour: str) -> None:
    """The theorems are about means; the band runs from the least run to the greatest."""
    axes.fill_between(k, rows.min(axis=0), rows.max(axis=0), color=colour, alpha=0.15, lw=0)
    axes.plot(k, rows.mean(axis=0), color=colour, lw=1.2, label=label)


def figure_dfw_rate(lab: Lab, figure: Figure) -> list[str]:
    """Theorem 1: dFW's error stays under 2LR²/(k + 2)."""
    best = optimum(lab)
    jobs = lab.sweep("dfw_rate", quick=["stop.iterations=200"]).jobs
    error = traced(jobs, "objective")[0, 1:] - best.summary["objective"]
    gap = traced(jobs, "gap")[0, 1:]
    k = np.arange(1, len(error) + 1)
    bound = 2 * smoothness(best) * R**2 / (k + 2)
    (axes,) = panels(figure, scale=1.15)
    axes.loglog(k, bound, "--", color="black", lw=1.2, label="$2LR^2/(k+2)$")
    axes.plot(k, gap, color=RED, lw=0.8, label="gap")
    axes.plot(k, error, color=BLUE, lw=0.8, label=ERROR)
    _guide(axes, k, 0.1 * np.median(error[-10:]), -2, "slope $-2$")
    axes.set(title="dFW on P-means", xlabel="iteration $k$", ylabel="error, gap and bound")
    axes.legend(loc="lower left")
    return [
        f"L = {smoothness(best):g}; the error is at most {(error / bound).max():.1e} of the bound",
        f"slopes: error {late_slope(k, error):.2f}, gap {late_slope(k, gap):.2f}",
        f"the gap is at least the error at every iteration: {(gap >= error).all()}",
    ]


def figure_sfw_rate(lab: Lab, figure: Figure) -> list[str]:
    """Theorems 2 and 3: with (k + 2)² samples, sFW's error falls as 1/k or faster on every path."""
    best = optimum(lab)
    jobs = lab.sweep("sfw_rate", quick=["stop.iterations=60", "seed=0,1"]).jobs
    names = {2: "$m_k = (k+2)^2$", 0: "$m_k = 1$"}
    means, paths = panels(figure, 2)
    findings, errors = [], {}
    for (power, group), colour in zip(split(jobs, "algo.m.power").items(), COLOURS, strict=False):
        rows = errors[power] = traced(group, "objective")[:, 1:] - best.summary["objective"]
        k = np.arange(1, rows.shape[1] + 1)
        _spread(means, k, rows, names[power], colour)
        bound = 4 * smoothness(best) * R**2 / (k + 2)
        share = rows.mean(axis=0) / bound
        findings.append(
            f"m = (k + 2)^{power:g}: slope {late_slope(k, rows.mean(axis=0)):.2f}; the mean error "
            f"is at most {share.max():.2g} of the bound, and above it from k = {k[share > 1][:1]}"
        )
    means.loglog(k, bound, "--", color="black", lw=1.2, label="$4LR^2/(k+2)$")
    means.set(title="(a) Mean error", xlabel="iteration $k$", ylabel=ERROR)
    scaled = k**0.9 * errors[2]
    paths.loglog(k, scaled.T, color=BLUE, lw=0.5, alpha=0.6)
    paths.set(title=f"(b) Each run with {names[2]}", xlabel="iteration $k$")
    paths.set_ylabel("$k^{0.9}\\,(J(\\mu_k) - J^*)$")
    figure.legend(loc="outside lower center", ncols=4)
    return [
        *findings,
        f"k^0.9 times the error, worst run: {scaled[:, 0].max():.2g} to {scaled[:, -1].max():.2g}",
    ]


def figure_fixed_step(lab: Lab, figure: Figure) -> list[str]:
    """Corollary 1: with a fixed step, the error falls exponentially to a plateau under LR²η."""
    best = optimum(lab)
    jobs = lab.sweep("fixed_step", quick=["stop.iterations=160", "seed=0"]).jobs
    left, right = panels(figure, 2)
    curvature, plateaus, findings = smoothness(best) * R**2, {}, []
    for group, colour in zip(split(jobs, "algo").values(), COLOURS, strict=False):
        step, draws = (group[0].config["algo"][key] for key in ("step", "m"))
        rows = traced(group, "objective")[:, 1:] - best.summary["objective"]
        k, mean = np.arange(1, rows.shape[1] + 1), rows.mean(axis=0)
        left.plot(k, mean, color=colour, lw=1.2, label=f"$\\eta = {step:g}$, $m = {draws}$")
        decay = (1 - step) ** (k - 1)
        bound = decay * mean[0] + (1 - decay) * curvature * step
        if draws > 1:
            left.plot(k, bound, "--", color=colour, lw=0.9)
        plateaus[step, draws] = plateau = mean[-len(k) // 4 :].mean()
        right.plot(step, plateau, "o", color=colour)
        findings.append(
            f"step {step:g}, m = {draws}: from {mean[0]:.2g} to a plateau of {plateau:.2g}; LR²η = "
            f"{curvature * step:.2g}; at most {(mean / bound)[1:].max():.3g} of the bound"
        )
    left.plot([], [], "--", color="black", lw=0.9, label="the bound")
    left.set(title="(a) Mean error", xlabel="iteration $k$", ylabel=ERROR, yscale="log")
    eta = np.unique([step for step, _ in plateaus])
    right.loglog(eta, curvature * eta, "--", color="black", lw=0.9)
    right.set(
        title="(b) Its mean over the last quarter, and $LR^2\\eta$",
        xlabel="step $\\eta$",
        ylabel=ERROR,
    )
    right.set_xticks(eta, [f"{step:g}" for step in eta])
    right.set_xticks([], minor=True)
    figure.legend(loc="outside lower center", ncols=3)
    return findings


def figure_nonconvex_rate(lab: Lab, figure: Figure) -> list[str]:
    """Theorem 5: on a non-convex J, the gap of a random iterate falls as 1/√T."""
    jobs = lab.sweep("nonconvex_rate", quick=["stop.iterations=4,16,64", "seed=0,1"]).jobs
    groups = split(jobs, "stop.iterations")
    horizons = np.array(list(groups))
    # The mean over a run's first T iterates is the expectation over the one chosen at random.
    gaps = np.array([traced(group, "exact_gap")[:, :T].mean(axis=1) for T, group in groups.items()])
    mean = gaps.mean(axis=1)
    (axes,) = panels(figure, scale=1.15)
    axes.loglog(horizons, mean, "o-", label="mean")
    axes.plot(np.repeat(horizons, gaps.shape[1]), gaps.ravel(), "_", color=BLUE, label="each run")
    _guide(axes, horizons, 1.4 * mean[-1], -0.5, "slope $-1/2$", "--")
    axes.set(title="sFW on a non-convex energy", xlabel="horizon $T$")
    axes.set_ylabel("gap of a random iterate")
    axes.legend()
    scaled = ", ".join(f"{value:.2f}" for value in np.sqrt(horizons) * mean)
    return [f"slope {slope(horizons, mean):.2f}", f"√T times the mean gap: {scaled}"]


def figure_clt(lab: Lab, figure: Figure) -> list[str]:
    """Theorem 4: √n(J_n(μ_n) − J*) tends to a normal law, and intervals cover J*."""
    best = optimum(lab, "problem.responders=4")
    least, sigma = (
        best.summary["objective"],
        _deviation(best, VARIANCE_DRAWS // (20 if lab.quick else 1)),
    )
    sizes = (20, 40) if lab.quick else (20, 160)
    *histograms, coverage = panels(figure, 3, scale=0.8)
    intervals = {
        "objective_interval": "interval for $J(\\mu_n)$",
        "optimum_interval": "with the gap",
    }
    covered: dict[str, list[int]] = {key: [] for key in intervals}
    findings, line = [f"σ = {sigma:.3f}"], np.linspace(-4, 5, 200)
    for letter, n, axes in zip("ab", sizes, histograms, strict=True):
        settings = f"stop.iterations={n}", f"algo.interval_samples={n}"
        runs = [job.summary for job in lab.sweep("clt", *settings, quick=["seed=range(12)"]).jobs]
        z = np.array([np.sqrt(n) * (run["sampled_objective"] - least) / sigma for run in runs])
        axes.hist(z, np.arange(-4, 5.1, 0.5).tolist(), density=True, alpha=0.5, ec="white")
        axes.plot(line, scipy.stats.norm.pdf(line), color="black", lw=1.2)
        axes.set(title=f"({letter}) $n = {n}$, against $N(0, 1)$", ylabel="density", ylim=(0, 0.5))
        axes.set_xlabel("$\\sqrt{n}\\,(J_n(\\mu_n) - J^*)/\\sigma$")
        for key, counts in covered.items():
            counts.append(sum(run[key][0] <= least <= run[key][1] for run in runs))
        findings.append(
            f"n = {n}: mean {z.mean():.2f}, standard deviation {z.std(ddof=1):.2f}, "
            f"Kolmogorov-Smirnov p = {scipy.stats.kstest(z, 'norm').pvalue:.2g}; "
            + ", ".join(f"{key} covers J* in {c[-1]} of {len(runs)}" for key, c in covered.items())
        )
    for (key, counts), shift in zip(covered.items(), (-0.08, 0.08), strict=True):
        shares = np.array(counts) / len(runs)
        limits = [scipy.stats.binomtest(count, len(runs)).proportion_ci() for count in counts]
        bars = np.abs(np.transpose(limits) - shares)
        coverage.errorbar(np.arange(2) + shift, shares, bars, fmt="o", ms=4, label=intervals[key])
    coverage.axhline(0.95, color=GREY, ls="--", lw=1)
    coverage.set_xticks(range(2), [f"$n = {n}$" for n in sizes])
    coverage.set(title="(c) 95% intervals", ylabel="share that cover $J^*$", xlim=(-0.5, 1.5))
    coverage.set_ylim(min(0.8, coverage.get_ylim()[0]), 1.01)
    coverage.legend(loc="lower right")
    return findings


def _deviation(best: RunFiles, draws: int) -> float:
    """The standard deviation of F(μ*, Y), from single draws at the optimum."""
    measure, rng = load(best.folder).measure, np.random.default_rng(0)
    with opened(best.config) as (job, _):
        sample = job.problem.sample  # type: ignore[attr-defined]
        return float(np.std([sample(1, rng).objective(measure) for _ in range(draws)]))
