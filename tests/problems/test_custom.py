import os
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import fwcli
from fwcli.inputs.functions import load_function
from fwcli.problems.custom import hidden_atoms

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
MOMENTS = f"{EXAMPLES}/moments.py"
SQUARE = [[0, 1], [0, 1]]
SHORT = {"objective_calls": 500}

# Answers 300 calls, then does what it is told. It and a child of its own leave their ids behind.
FICKLE = """
import json, os, subprocess, sys, time
child = subprocess.Popen([sys.executable, "-S", "-c", "import time; time.sleep(600)"])
open(sys.argv[1], "a").write(f"{os.getpid()} {child.pid} ")
for count, line in enumerate(sys.stdin):
    request = json.loads(line)
    if count == 300:
        exec(sys.argv[2])
    pairs = zip(request["atoms"], request["weights"])
    print(sum(w * (x - 0.3) ** 2 for (x,), w in pairs), flush=True)
"""


def is_gone(pid):
    for _ in range(200):
        try:
            os.kill(pid, 0)
            if Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] == "Z":
                return True
        except ProcessLookupError:
            return True
        except OSError:
            pass
        time.sleep(0.01)
    return False


@pytest.mark.parametrize("influence", [None, f"{MOMENTS}:influence"])
def test_the_function_example_puts_7_22_of_the_mass_at_one(influence):
    result = fwcli.minimize(f"{MOMENTS}:objective", [0, 1], influence)
    assert result.gap_kind == ("searched" if influence else "estimated")
    assert result.atoms[:, 0] == pytest.approx([0, 1])
    assert result.weights[1] == pytest.approx(7 / 22, abs=1e-6)


def test_the_program_example_follows_koopmans_rule():
    result = fwcli.minimize([sys.executable, str(EXAMPLES / "program.py")], [0, 1])
    assert result.atoms[:, 0] == pytest.approx([0.2, 0.7], abs=1e-4)
    assert result.weights[0] == pytest.approx(0.5 + np.log(0.6 / 0.4) / 6, abs=1e-5)


def test_the_dispatch_example_beats_posts_at_the_districts_centres():
    simulate, _ = load_function(f"{EXAMPLES}/dispatch.py:response_time")
    result = fwcli.minimize(simulate, [[0, 10]] * 2, stop={"objective_calls": 2000})

    def mean(measure):
        return np.mean([simulate(measure.atoms, measure.weights, seed) for seed in range(60)])

    assert all(row["gap"] > row["noise"] for row in result.trace)
    assert mean(result.measure) < 1.05 * mean(fwcli.Measure([[2.5, 3], [7.5, 7], [8, 2]]))


def test_workers_and_batches_change_no_number():
    def one(atoms, weights, seed):
        print("chatter must not disturb the answers")
        return hidden_atoms(atoms, weights) * (1 + seed / 2**32)

    def many(atoms, weights, seed):
        return [one(*pair, seed) for pair in zip(atoms, weights, strict=True)]

    plain, *others = (
        fwcli.minimize(function, SQUARE, stop=SHORT, replications=2, **settings)
        for function, settings in [
            (one, {}),
            (one, {"workers": 3}),
            (many, {"batch": True}),
            (many, {"batch": True, "workers": 2}),
        ]
    )
    for other in others:
        assert np.array_equal(other.atoms, plain.atoms)
        assert other.details == plain.details


def test_workers_are_distinct_processes_that_end_with_the_run(tmp_path):
    def objective(atoms, weights):
        (tmp_path / str(os.getpid())).touch()
        return hidden_atoms(atoms, weights)

    fwcli.minimize(objective, SQUARE, workers=2, stop={"objective_calls": 100})
    ids = {int(path.name) for path in tmp_path.iterdir()}
    assert len(ids - {os.getpid()}) == 2
    assert all(map(is_gone, ids))


def test_common_random_numbers_cancel_noise_and_fresh_ones_give_the_interval():
    def objective(atoms, weights, seed):
        return hidden_atoms(atoms, weights) + np.random.default_rng(seed).standard_normal()

    result = fwcli.minimize(objective, SQUARE, stop={"objective_calls": 3000})
    assert hidden_atoms(result.atoms, result.weights) < 1e-8
    low, high = result.details["objective_interval"]
    assert result.objective == pytest.approx((low + high) / 2)
    assert (high - low) / 2 == pytest.approx(2.023 / 40**0.5, rel=0.35)


def test_the_interval_covers_the_true_value_about_95_times_in_100():
    def objective(atoms, weights, seed):
        return 1 + np.random.default_rng(seed).standard_normal()

    stop = {"objective_calls": 60}
    runs = [fwcli.minimize(objective, [0, 1], stop=stop, seed=seed) for seed in range(100)]
    low, high = np.array([run.details["objective_interval"] for run in runs]).T
    assert 88 <= ((low < 1) & (high > 1)).sum() < 100


@pytest.mark.parametrize(("replications", "status"), [(1, "stalled"), (None, "budget")])
def test_noise_without_a_seed_lengthens_the_step_and_is_never_called_convergence(
    replications, status
):
    rng = np.random.default_rng(0)
    result = fwcli.minimize(
        lambda a, w: hidden_atoms(a, w) + 1e-4 * rng.standard_normal(),
        SQUARE,
        replications=replications,
        stop={} if replications else {"objective_calls": 3000},
    )
    assert result.status == status
    assert result.trace[-1]["s"] > 1e-3
    assert hidden_atoms(result.atoms, result.weights) < 3e-4


def test_a_function_may_write_to_its_arguments():
    def objective(atoms, weights):
        atoms -= 0.25
        return weights @ atoms[:, 0] ** 2

    assert fwcli.minimize(objective, [0, 1]).atoms == pytest.approx(0.25, abs=1e-6)


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        (lambda: 1 / 0, r"raised ZeroDivisionError.*test_custom.py, line"),
        (lambda: sys.exit(3), "raised SystemExit"),
        (lambda: np.nan, "returned NaN"),
        (lambda: -np.inf, "returned -inf"),
        (lambda: "0.5", "of type str"),
        (lambda: None, "of type NoneType"),
        (lambda: np.ones(2), "of type ndarray"),
        (lambda: np.complex128(1j), "of type complex128"),
    ],
)
def test_a_faulty_function_gives_the_measure_and_the_best_result(fault, said):
    seen = []

    def objective(atoms, weights):
        seen.append(atoms)
        return fault() if len(seen) == 700 else hidden_atoms(atoms, weights)

    with pytest.raises(fwcli.RunError, match=said) as caught:
        fwcli.minimize(objective, SQUARE)
    result = caught.value.result
    assert np.array_equal(caught.value.measure.atoms, seen[-1])
    assert result.status == "failed"
    assert hidden_atoms(result.atoms, result.weights) < 0.1 * result.trace[0]["objective"]


def test_the_measure_that_spoils_a_batch_is_singled_out():
    def objective(atoms, weights):
        return [1 / (len(each) - 9) for each in atoms[::-1]]

    with pytest.raises(fwcli.RunError, match="ZeroDivisionError") as caught:
        fwcli.minimize(objective, [0, 1], batch=True)
    assert len(caught.value.measure) == 9


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        (lambda: time.sleep(600), "no answer in 1 s"),
        (lambda: os._exit(7), "exited with status 7"),
        (lambda: {}["key"], "raised KeyError"),
    ],
)
def test_a_function_in_a_worker_may_hang_die_or_raise(fault, said, tmp_path):
    def objective(atoms, weights):
        (tmp_path / "id").write_text(str(os.getpid()))
        return fault() if len(atoms) == 9 else 0.0

    with pytest.raises(fwcli.RunError, match=said) as caught:
        fwcli.minimize(objective, [0, 1], timeout=1)
    assert len(caught.value.measure) == 9
    assert is_gone(int((tmp_path / "id").read_text()))


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        ("time.sleep(600)", "no answer in 3 s"),
        ("sys.exit('out of licences')", "status 1 .*out of licences"),
        ("os.kill(os.getpid(), 9)", "killed by signal 9"),
        ("print('step 300', flush=True)", "answered 'step 300'"),
        ("print('NaN', flush=True)", "returned NaN"),
        ("print(json.dumps({'error': 'no road'}), flush=True)", "reported an error: no road"),
    ],
)
def test_a_faulty_program_is_explained_and_leaves_no_process(fault, said, tmp_path):
    command = [sys.executable, "-S", "-c", FICKLE, str(tmp_path / "ids"), fault]
    with pytest.raises(fwcli.RunError, match=said) as caught:
        fwcli.minimize(command, [0, 1], timeout=3)
    assert caught.value.measure is not None
    assert caught.value.result.status == "failed"
    assert all(is_gone(int(pid)) for pid in (tmp_path / "ids").read_text().split())


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"objective": "absent.py:f"}, "no file absent.py"),
        ({"objective": f"{MOMENTS}:objectiv"}, "Did you mean 'objective'"),
        ({"objective": MOMENTS}, "file.py:function"),
        ({"objective": "no_such_module:f"}, "ModuleNotFoundError"),
        ({"objective": f"{MOMENTS}:influence"}, r"is called with \(atoms, weights\)"),
        ({"objective": f"{MOMENTS}:objective", "bounds": None}, "bounds is not set"),
        ({"objective": f"{MOMENTS}:objective", "bounds": [0, np.inf]}, "finite bounds"),
        ({"objective": f"{MOMENTS}:objective", "command": ["a"]}, "Keep one"),
        ({"influence": f"{MOMENTS}:influence"}, "no objective"),
        ({"command": ["python3 sim.py"]}, "No shell is used"),
        ({"objective": f"{MOMENTS}:objective", "gradient": "a.py:g"}, "set problem.influence"),
        ({"objective": f"{MOMENTS}:objective", "bounds": SQUARE, "dim": 3}, "Leave dim out"),
        ({"objective": f"{MOMENTS}:objective", "autodiff": "jax", "workers": 2}, "this process"),
        ({"scheduler": "tcp://127.0.0.1:1", "workers": 2}, "Keep one"),
        ({"workers": 0}, "at least 1"),
        ({"timeout": 0}, "positive number"),
    ],
)
def test_bad_settings_are_refused_with_the_fix(settings, said):
    with pytest.raises(fwcli.InputError, match=said):
        fwcli.solve({"name": "custom", "bounds": [0, 1]} | settings)


def test_a_budget_below_one_value_is_refused():
    with pytest.raises(fwcli.InputError, match="replications"):
        fwcli.minimize(hidden_atoms, SQUARE, replications=5, stop={"objective_calls": 4})


def test_the_optimum_for_one_seed_is_not_called_convergence_for_the_expectation():
    def objective(atoms, weights, seed):
        return weights @ (atoms[:, 0] - np.random.default_rng(seed).random()) ** 2

    result = fwcli.minimize(objective, [0, 1], replications=1)
    assert result.status == "stalled"
    assert any("problem.replications=1" in note for note in result.notes)
