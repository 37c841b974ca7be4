import os
import signal
import subprocess
from pathlib import Path

import pandas as pd
import pytest

from fwcli.runs.read import read_sweep

SMALL = ["problem.n=60", "stop.iterations=4", "plots=false"]


def results(folder="sweep"):
    return pd.read_csv(Path(folder) / "results.csv")


def test_a_sweep_is_one_versioned_folder_with_a_row_per_job(cli, summary):
    cli("run", "algo=dfw,sfw", "-m", "seed=0,1", "problem.n=60", "stop.iterations=4")
    folder = Path("outputs/deconv-sweep/v0001")
    table = results(folder)
    assert list(table["algo"]) == ["dfw", "dfw", "sfw", "sfw"] and list(table["seed"]) == [0, 1] * 2
    assert {"status", "objective", "gap", "objective_calls", "seconds"} <= set(table)
    jobs = [summary(folder / str(number)) for number in table["job"]]
    assert list(table["objective"]) == pytest.approx([job["objective"] for job in jobs])
    digests = [job["data_sha256"] for job in jobs]
    assert digests[0] == digests[2] != digests[1] == digests[3]
    assert (folder / "report.html").is_file() and any(folder.glob("plots/*.png"))
    assert read_sweep(folder).jobs[2].varied == {"algo": "sfw", "seed": 0}
    assert sorted(os.listdir()) == ["outputs"]


def test_every_launcher_gives_the_same_numbers(spawn):
    atoms = {}
    for launcher in ("basic", "joblib", "submitit_local"):
        folder = Path(f"é, {launcher}")
        words = ["algo=sfw,dffcfw", f"hydra/launcher={launcher}", f"hydra.sweep.dir={folder}"]
        words += ["hydra.launcher.n_jobs=2"] * (launcher == "joblib")
        process = spawn("run", "-m", *SMALL, *words)
        assert "2 of 2" in process.communicate()[0] and process.returncode == 0
        atoms[launcher] = [(folder / job / "atoms.csv").read_text() for job in "01"]
    assert atoms["basic"] == atoms["joblib"] == atoms["submitit_local"]


def test_the_slurm_config_composes_up_to_the_missing_cluster(cli, monkeypatch):
    monkeypatch.setenv("PATH", os.getcwd())  # so that no real sbatch can be found
    words = ["seed=0,1", "hydra/launcher=slurm", "hydra.launcher.partition=short"]
    shown = cli("run", "-m", *SMALL, *words, "hydra.sweep.dir=sweep", status=1)
    assert "srun" in shown.err and set(results()["status"]) == {"pending"}
    cli("resume", "sweep", "hydra/launcher=basic")
    assert "pending" not in set(results()["status"])


@pytest.fixture
def model(cli):
    Path("model.py").write_text(
        "import os, sys\n"
        "def good(atoms, weights): return float(weights @ (atoms[:, 0] - 0.3) ** 2)\n"
        "def exits(atoms, weights): sys.exit(3)\n"
        "def dies(atoms, weights): os._exit(9)\n"
    )
    return ["problem=custom", "problem.bounds=[0,1]", "stop.iterations=1", "plots=false"]


def test_failed_and_refused_jobs_are_recorded_and_the_others_finish(cli, model):
    functions = "problem.objective=model.py:absent,model.py:exits,model.py:good"
    shown = cli("run", "-m", *model, functions, "hydra.sweep.dir=sweep", status=1)
    table = results()
    assert list(table["status"] == "failed") == [True, True, False]
    assert "absent" in table["error"][0] and "SystemExit" in table["error"][1]
    assert "absent" in shown.out and "absent" in Path("sweep/0/run.log").read_text()
    cli("report", "sweep")


def test_a_worker_that_dies_fails_only_its_own_job(spawn, model):
    words = ["problem.objective=model.py:dies,model.py:good", "hydra.sweep.dir=sweep"]
    process = spawn("run", "-m", *model, *words, "hydra/launcher=joblib", "hydra.launcher.n_jobs=2")
    assert "process died" in process.communicate()[0] and process.returncode == 1
    assert list(results()["status"] == "failed") == [True, False]


@pytest.mark.parametrize(
    ("launcher", "send", "number"),
    [
        ("basic", os.killpg, signal.SIGINT),
        ("joblib", os.killpg, signal.SIGINT),
        ("joblib", os.kill, signal.SIGTERM),
    ],
)
def test_a_signal_stops_a_sweep_with_its_jobs_saved(cli, spawn, wait_for, launcher, send, number):
    words = ["problem.n=50", "algo=dfw", "stop.gap=0", "stop.seconds=600", "plots=false"]
    words += ["seed=0,1,2", f"hydra/launcher={launcher}", "hydra.sweep.dir=sweep"]
    running = 2 if launcher == "joblib" else 1
    process = spawn("run", "-m", *words, *["hydra.launcher.n_jobs=2"] * (launcher == "joblib"))
    wait_for(process, *(f"sweep/{job}/checkpoint.npz" for job in range(running)))
    send(process.pid, number)
    out, err = process.communicate()
    assert process.returncode == 130 and "fwcli resume sweep" in out and "Traceback" not in err
    assert list(results()["status"]) == ["interrupted"] * running + ["pending"] * (3 - running)
    assert results()["objective"][:running].notna().all()
    cli("resume", "sweep", "stop.iterations=1", "hydra/launcher=basic")
    assert set(results()["status"]) == {"budget"}


def test_a_job_that_submitit_requeues_goes_on_from_its_checkpoint(spawn, model):
    with Path("model.py").open("a") as file:
        file.write(
            "import signal\ncalls = []\n"
            "def preempted(atoms, weights):\n"
            "    calls.append(1)\n"
            "    if len(calls) == 10 and not os.path.exists('once'):\n"
            "        open('once', 'w').close(), signal.raise_signal(signal.SIGUSR2)\n"
            "    return good(atoms, weights)\n"
        )
    words = ["problem.objective=model.py:preempted", "hydra/launcher=submitit_local"]
    process = spawn("run", "-m", *model, *words, "hydra.sweep.dir=sweep", stderr=subprocess.STDOUT)
    assert process.wait() == 0, process.communicate()[0]
    log = Path("sweep/0/run.log").read_text()
    assert "Ended: interrupted" in log and "Resuming at iteration" in log


def test_a_resumed_sweep_reruns_only_unfinished_jobs(cli):
    words = ["algo=sliding,dfw,sfw", "problem.n=60", "stop.iterations=10", "plots=false"]
    cli("run", "-m", *words, "hydra.sweep.dir=sweep")
    before = results().drop(columns="seconds")
    assert list(before["status"]) == ["converged", "budget", "budget"]
    Path("sweep/2/summary.json").unlink()  # as a kill leaves it

    def starts():
        return [Path(f"sweep/{job}/run.log").read_text().count("Running") for job in range(3)]

    cli("resume", "sweep")
    assert starts() == [1, 1, 2]
    pd.testing.assert_frame_equal(results().drop(columns="seconds"), before)
    cli("resume", "sweep", "stop.iterations=12")
    assert starts() == [1, 2, 3] and list(results()["iterations"][1:]) == [12, 12]


def test_a_sweep_whose_data_has_changed_is_not_resumed(cli, genes):
    cli("run", "-m", *genes, "seed=0,1", "plots=false", "hydra.sweep.dir=sweep")
    Path("genes.csv").write_text("y,se\n1,1\n")
    assert "genes.csv has changed" in cli("resume", "sweep", status=2).err
