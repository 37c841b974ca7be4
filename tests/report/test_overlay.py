from pathlib import Path

import numpy as np
import pandas as pd

from fwcli.report.grouping import by_settings, by_varied
from fwcli.report.overlay import aligned, overlay_plots
from fwcli.report.style import canvas
from fwcli.runs.read import RunFiles


def job(algo, seed, objectives, status="budget", **settings):
    summary = {"objective": objectives[-1], "status": status, "seed": seed, "inputs": {}}
    config = {"problem": {"name": "p"}, "algo": {"name": algo, **settings}, "seed": seed}
    trace = pd.DataFrame({"iteration": range(len(objectives)), "objective": objectives, "gap": 1})
    folder, varied = Path(f"/runs/{algo}/{seed}"), {"algo": algo, "seed": seed}
    return RunFiles(folder, summary | {"algo": algo}, config, trace, None, None, varied)


def error_curves(jobs):
    plot = next(p for p in overlay_plots(by_varied(jobs)) if p.name == "error_iterations")
    with canvas() as figure:
        plot.draw(figure)
    return {line.get_label(): line.get_ydata() for line in figure.axes[0].lines}


def test_error_is_measured_from_the_lowest_objective_on_the_same_seed():
    jobs = [job("slow", seed, [10 * seed + 4, 10 * seed + 2**seed]) for seed in range(3)]
    jobs += [job("fast", seed, [10 * seed + 4, 10 * seed]) for seed in range(3)]
    np.testing.assert_allclose(error_curves(jobs)["algo=slow"], [4, 2])  # medians


def test_a_relaxation_on_the_way_to_convergence_is_not_the_optimum():
    jobs = [job("staged", 0, [0.0, 1.0], "converged"), job("plain", 0, [3.0, 1.5])]
    np.testing.assert_allclose(error_curves(jobs)["algo=plain"], [2, 0.5])


def test_aligned_curves_hold_their_last_known_value():
    first, second = (np.array([0, 2]), np.array([5, 4])), (np.array([1, 3]), np.array([9, 8]))
    grid, rows = aligned([first, second])
    assert grid.tolist() == [1, 2, 3]
    assert rows.tolist() == [[5, 4, 4], [9, 9, 8]]


def test_runs_are_named_by_the_fewest_settings_or_else_by_folder():
    runs = [job("a", 0, [1], m=1), job("a", 1, [1], m=1), job("b", 0, [1], m=2)]
    assert {name: len(group) for name, group in by_settings(runs).items()} == {
        "algo=a": 2,
        "algo=b": 1,
    }
    assert list(by_settings(runs[:2])) == ["runs/a/0", "runs/a/1"]
