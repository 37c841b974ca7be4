"""Slips in a sweep, a full disk, a killed sweep, and Optuna's less usual settings."""

import errno
import os
import signal
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
import yaml

TINY = ["problem.n=20", "algo=dfw", "stop.iterations=2", "plots=false"]
SEARCH = ["run", "-m", *TINY, "hydra/sweeper=optuna", "hydra.sweeper.sampler.seed=0"]


def test_two_searches_share_a_study_in_a_database(cli):
    optuna = pytest.importorskip("optuna")
    words = ["hydra.sweeper.storage=sqlite:///s.db", "hydra.sweeper.study_name=s"]
    for _ in range(2):
        cli(*SEARCH, *words, "hydra.sweeper.n_trials=2", "problem.sigma=interval(0.5,2)")
    assert len(optuna.load_study(study_name="s", storage="sqlite:///s.db").trials) == 4


def test_the_best_of_a_search_that_maximises_is_the_greatest_that_finished(cli):
    pytest.importorskip("optuna")
    words = [
        "hydra.sweeper.direction=maximize",
        "hydra/sweeper/sampler=grid",
        "hydra.sweep.dir=out",
    ]
    output = cli(*SEARCH[:-1], *words, "problem.sigma=choice(9,-1,1)", status=1).out
    table = pd.read_csv("out/results.csv")
    assert set(table["problem.sigma"]) == {-1, 1, 9}
    best = table.loc[table["objective"].idxmax(), "problem.sigma"]
    assert f"problem.sigma={best}\n" in output
    found = yaml.safe_load(Path("out/optimization_results.yaml").read_text())
    assert found["best_params"] == {"problem.sigma": best}


def test_a_users_group_may_hold_limits(cli, solve, summary):
    Path("conf/stop").mkdir(parents=True)
    Path("conf/stop/quick.yaml").write_text("iterations: 1\ngap: 1e-30")
    Path("conf/stop/slow.yaml").write_text("iterations: 3")
    words = ["--config-dir", "conf", "problem.n=20", "algo=dfw"]
    assert summary(solve(*words, "+stop=quick", "stop.gap=0"))["stop"] | {"seconds": None} == {
        "gap": 0,
        "iterations": 1,
        "seconds": None,
        "objective_calls": None,
    }
    assert summary(solve(*words, "stop={iterations:2}", into="mapping"))["iterations"] == 2
    cli("run", "-m", *words, "+stop=quick,slow", "plots=false", "hydra.sweep.dir=out")
    assert list(pd.read_csv("out/results.csv")["iterations"]) == [1, 3]


@pytest.mark.parametrize(
    "word",
    [
        '+hydra.sweeper.params={seed:"0,1"}',
        "hydra.sweeper.params={seed:[0,1]}",
        'hydra.sweeper.params={problem.sigma: "1,2"}',
    ],
)
def test_a_sweeps_parameters_may_be_typed_as_one_mapping(cli, word):
    cli("run", "-m", *TINY, word, "hydra.sweep.dir=out")
    assert len(pd.read_csv("out/results.csv")) == 2


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("hydra.sweeper.params=seed", "must map keys"),
        ("seed=range(0,1,0)", "step of 0"),
        ("problem.sigma=range(1,2,0.0)", "step of 0"),
        ("seed=shuffle(range(1000000000))", "too many jobs"),
        ("problem.sigma=sort(range(1,inf,0.5))", "problem.sigma"),
        ("problem.sigma=range(1,nan)", "too many jobs"),
        ("problem.n=1000000000000", "problem.n is 1000000000000"),
        ("problem=mmd problem.dim=1000000000000", "Make problem.dim smaller"),
        ("problem=mmd problem.clusters=1e30", "problem.clusters"),
    ],
)
def test_an_absurd_size_is_refused_at_once(cli, words, message):
    assert message in cli("run", "-m", *words.split(), status=2).err
    assert not os.listdir()


@pytest.mark.parametrize("sweep", [[], ["-m", "seed=0,1"]], ids=["run", "sweep"])
@pytest.mark.parametrize(("call", "status"), [("os.fsync", 1), ("pathlib.Path.touch", 2)])
def test_a_run_that_began_on_a_full_disk_can_begin_again(cli, monkeypatch, call, status, sweep):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    words = ["run", *TINY, *sweep, "hydra.run.dir=out"]
    with monkeypatch.context() as patch:
        patch.setattr(call, full)
        assert "No space left" in cli(*words, status=status).err
    cli(*words)


@pytest.mark.skipif(sys.platform == "win32", reason="it has no SIGKILL")
def test_joblibs_workers_end_with_a_sweep_that_is_killed(spawn, wait_for):
    psutil = pytest.importorskip("psutil")
    Path("slow.py").write_text(
        "import time\ndef j(atoms, weights):\n    open('begun', 'w')\n    time.sleep(60)\n"
    )
    words = ["problem=custom", "problem.objective=slow.py:j", "problem.bounds=[0,1]"]
    process = spawn("run", "-m", *words, "hydra/launcher=joblib", "hydra.launcher.n_jobs=2")
    wait_for(process, "begun")
    children = psutil.Process(process.pid).children(recursive=True)
    process.send_signal(signal.SIGKILL)
    assert len(children) >= 2  # one of the workers has no job

    def is_alive(child):
        try:
            return child.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    deadline = time.monotonic() + 30
    while any(map(is_alive, children)) and time.monotonic() < deadline:
        time.sleep(0.1)
    left = list(filter(is_alive, children))
    for child in left:
        child.kill()
    assert not left


@pytest.mark.parametrize(("cap", "noted"), [([], True), (["estimator.m.cap=400"], False)])
def test_a_cap_that_is_left_from_the_preset_is_noted(solve, summary, cap, noted):
    words = ["algo=dffcfw", "estimator.m.scale=100", "estimator.m.power=1", *cap]
    notes = summary(solve(*TINY, *words))["notes"]
    assert any("estimator.m is held at 400" in note for note in notes) == noted
