"""Small versions of the shapes that users bring, judged by direct sums over all rows."""

import subprocess
import sys

import numpy as np
import pytest
import threadpoolctl

import fwcli
from experiments.bench import mixture_peers, shapes
from experiments.bench.plugin_deconvolution import PluginDeconvolution
from fwcli.engine.rows import threads
from fwcli.inputs.sources import Files
from fwcli.registry.job import assemble

CASES = [
    (shapes.skewed, 30_000),
    (shapes.own_errors, 30_000),
    (shapes.claims, 10_000),
    (shapes.clicks, 4000),
    (shapes.decades, 3000),
    (shapes.reads, 3000),
    (shapes.cauchy, 20_000),
    (shapes.five_dimensions, 500),
]


@pytest.mark.parametrize(("draw", "n"), CASES, ids=lambda value: getattr(value, "__name__", value))
def test_a_realistic_shape_converges_to_what_direct_sums_confirm(draw, n):
    data = draw(n, np.random.default_rng(1))
    result = data.solve()
    kind = "searched" if data.y.ndim > 1 else "proved"
    assert (result.status, result.gap_kind) == ("converged", kind)
    objective, gap = mixture_peers.judge(data, result.atoms, result.weights)
    assert result.objective == pytest.approx(objective, abs=1e-9)
    assert gap <= result.gap + 1e-12 and result.gap <= 1e-8  # the two sums round differently


@pytest.mark.parametrize(("draw", "n"), [(shapes.own_errors, 100_000), (shapes.decades, 2500)])
def test_no_digit_depends_on_the_number_of_threads(draw, n, monkeypatch):
    fits = []
    for count in (1, 3):
        monkeypatch.setattr(threads, "thread_count", lambda count=count: count)
        with threadpoolctl.threadpool_limits(count):
            fit = draw(n, np.random.default_rng(0)).solve()
        fits.append((fit.atoms.tolist(), fit.weights.tolist(), fit.objective, fit.gap))
    assert fits[0] == fits[1]


def test_a_plugin_that_states_features_and_a_loss_gets_the_same_fit_in_few_steps():
    y = shapes.three_atoms(1500, np.random.default_rng(0)).y
    own, plugged = fwcli.solve(fwcli.Deconvolution(y)), fwcli.solve(PluginDeconvolution(y))
    assert plugged.status == "converged" and plugged.objective_calls < 100
    assert plugged.objective == pytest.approx(own.objective, abs=1e-8)
    assert plugged.atoms == pytest.approx(own.atoms, abs=1e-3)


def test_the_stars_are_proved_to_1e_9(shared):
    settings = {"columns": ["mg_fe", "si_fe"], "se_columns": ["mg_fe_se", "si_fe_se"]}
    problem = {"name": "deconv", "data": shared / "data" / "apogee.csv", **settings}
    result = fwcli.solve(problem, stop={"gap": 1e-9})
    assert (result.status, result.gap_kind, result.notes) == ("converged", "proved", ())


@pytest.mark.parametrize("algo", ["sliding", "dfw"])
def test_a_fit_guided_by_compressed_rows_resumes_to_the_same_digits(algo):
    data = shapes.decades(4000, np.random.default_rng(0))

    def solver(iterations):
        problem = fwcli.Deconvolution(data.y, se=data.size)
        assert problem.coarse() is not None
        config = {"problem": problem, "algo": algo, "stop": {"iterations": iterations}}
        return assemble(config, Files).solver(False)

    whole = solver(12).run()
    part = solver(whole.iterations - 1).run()
    resumed = solver(12).resume(part._state, part.trace)
    assert resumed.atoms.tolist() == whole.atoms.tolist()
    assert (resumed.weights.tolist(), resumed.gap) == (whole.weights.tolist(), whole.gap)


@pytest.mark.parametrize("kind", [fwcli.Deconvolution, fwcli.Shrinkage])
def test_after_the_interpolated_stage_one_pass_over_all_rows_is_enough(kind):
    data = shapes.own_errors(150_000, np.random.default_rng(0))

    def solver(iterations):
        config = {"problem": kind(data.y, se=data.size), "stop": {"iterations": iterations}}
        return assemble(config, Files).solver(False)

    whole = solver(30).run()
    assert (whole.status, whole.gap_kind) == ("converged", "proved")
    assert sum(not row.get("stand_in") for row in whole.trace) == 1
    part = solver(whole.iterations - 2).run()
    resumed = solver(30).resume(part._state, part.trace)
    assert (resumed.atoms.tolist(), resumed.gap) == (whole.atoms.tolist(), whole.gap)


def test_a_first_fit_does_not_wait_for_scipys_submodules():
    fit = "import fwcli, sys; fwcli.solve('deconv'); print('scipy.linalg' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", fit], text=True).strip() == "False"
