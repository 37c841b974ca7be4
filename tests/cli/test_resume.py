import errno
import os
import random
import shutil
import signal
import time
from pathlib import Path

import pandas as pd
import pytest

import fwcli
from fwcli.runs import execute
from fwcli.runs.checkpoint import read_checkpoint

FORMAT_1 = Path(__file__).parents[1] / "fixtures" / "format-1"
ENDLESS = ["problem.n=50", "algo=dfw", "stop.gap=0", "stop.iterations=1000000000", "plots=false"]

# Checkpoints at every iteration, and dies some CPU seconds after the second, wherever it then is.
DOOMED = """
import os, signal, sys
from fwcli.cli.main import main
from fwcli.runs import execute
execute.CHECKPOINT_SECONDS, execute.CHECKPOINT_SHARE = 0, float("inf")
signal.signal(signal.SIGPROF, lambda *_: os.kill(os.getpid(), signal.SIGKILL))
write = execute.write_checkpoint
def armed(path, checkpoint):
    write(path, checkpoint)
    if checkpoint.state.iteration == 1:
        signal.setitimer(signal.ITIMER_PROF, float(sys.argv[1]))
execute.write_checkpoint = armed
main(sys.argv[2:])
"""


def assert_same_run(first, second):
    assert (Path(first) / "atoms.csv").read_text() == (Path(second) / "atoms.csv").read_text()
    traces = [pd.read_csv(Path(f) / "trace.csv").drop(columns="seconds") for f in (first, second)]
    pd.testing.assert_frame_equal(*traces, check_exact=True)


@pytest.mark.parametrize(
    "words",
    [
        ["algo=sfw", "problem.n=200", "stop.iterations=60"],
        ["algo=fcfw", "problem.n=200", "stop.iterations=25"],
        ["algo=dffcfw", "estimator=paper", "problem.n=100", "stop.iterations=10"],
        ["algo=dffcfw", "problem.n=100", "stop.iterations=8"],
        ["algo=wfw", "problem=mmd", "algo.particles=30", "stop.iterations=60"],
    ],
    ids=lambda words: "-".join(words[:2]),
)
def test_a_killed_run_resumes_to_the_atoms_of_an_unbroken_one(cli, solve, spawn, words):
    words = [*words, "stop.gap=0", "plots=false"]
    solve(*words, into="warm")
    began = time.process_time()
    solve(*words, into="unbroken")
    delay = random.Random(words[0]).uniform(0.02, 0.2) * (time.process_time() - began)
    process = spawn(delay, "run", *words, "hydra.run.dir=killed", program=("-c", DOOMED))
    assert process.wait() == -signal.SIGKILL and not Path("killed/summary.json").exists()
    assert "fwcli resume" in cli("report", "killed", status=2).err
    cli("resume", "killed")
    assert "Resuming at iteration" in Path("killed/run.log").read_text()
    assert_same_run("killed", "unbroken")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_and_exits_130(cli, solve, spawn, wait_for, summary, number):
    process = spawn("run", *ENDLESS, "hydra.run.dir=run")
    wait_for(process, "run/trace.csv")
    assert "Another process" in cli("resume", "run", status=2).err
    process.send_signal(number)
    out, err = process.communicate()
    assert (process.returncode, err) == (130, "") and "fwcli resume run" in out
    assert summary("run")["status"] == "interrupted"
    reached = fwcli.load("run").iterations
    assert read_checkpoint(Path("run/checkpoint.npz")).state.iteration == reached > 0
    cli("resume", "run", f"stop.iterations={reached + 2}")
    assert list(pd.read_csv("run/trace.csv")["iteration"]) == list(range(reached + 3))


def test_a_larger_budget_gives_the_run_that_had_it_from_the_start(cli, solve):
    words = ["algo=sfw", "problem.n=100"]
    solve(*words, "stop.iterations=4", into="short")
    assert "has ended" in cli("resume", "short").out
    cli("resume", "short", "stop.iterations=9")
    long = solve(*words, "stop.iterations=9", into="long")
    assert_same_run("short", long)
    for name in ("config.yaml", "posterior.csv"):
        assert Path("short", name).read_text() == (long / name).read_text()


def test_only_the_budget_may_change(cli, solve):
    solve("problem.n=20")
    assert "start=" in cli("resume", "run", "seed=1", status=2).err


def test_changed_data_is_refused_and_moved_data_is_not(cli, solve, genes, summary):
    solve(*genes, "algo=dfw", "stop.iterations=2")
    shutil.copy("genes.csv", "moved.csv")
    Path("genes.csv").write_text(Path("genes.csv").read_text().replace("2.2", "2.3"))
    for more in ([], ["stop.iterations=4"]):
        assert "genes.csv has changed" in cli("resume", "run", *more, status=2).err
    assert summary("run")["iterations"] == 2
    cli("resume", "run", "stop.iterations=4", "problem.data=moved.csv")
    assert summary("run")["iterations"] == 4


def test_a_full_disk_is_a_clear_error_and_spares_the_last_checkpoint(cli, solve, monkeypatch):
    words = ["algo=dfw", "problem.n=50", "stop.iterations=12", "plots=false"]
    room = iter(range(10))

    def fsync(descriptor):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(execute, "CHECKPOINT_SECONDS", 0)
        patch.setattr(execute, "CHECKPOINT_SHARE", float("inf"))
        patch.setattr(os, "fsync", fsync)
        message = cli("run", *words, "hydra.run.dir=full", status=1).err
    assert "No space left" in message and "fwcli resume full" in message
    assert 0 < read_checkpoint(Path("full/checkpoint.npz")).state.iteration < 12
    assert not any(Path("full").glob("*.partial"))
    cli("resume", "full")
    assert_same_run("full", solve(*words))


def test_a_damaged_checkpoint_and_a_newer_format_are_named(cli, solve):
    folder = solve("problem.n=20", "algo=dfw", "stop.iterations=1")
    (folder / "checkpoint.npz").write_bytes((folder / "checkpoint.npz").read_bytes()[:100])
    assert "is damaged" in cli("resume", folder, "stop.iterations=2", status=2).err
    (folder / "summary.json").write_text('{"format_version": 2}')
    assert "Upgrade fwcli" in cli("report", folder, status=2).err


def test_a_stored_folder_of_format_1_still_opens(cli):
    shutil.copytree(FORMAT_1, "old")
    before = fwcli.load("old")
    assert (before.status, before.iterations) == ("budget", 2)
    assert Path(cli("report", "old").out.strip()).is_file()
    cli("resume", "old", "stop.iterations=100")
    after = fwcli.load("old")
    assert after.status == "converged" and after.trace[:2] == before.trace[:2]
    assert 0 <= before.objective - after.objective <= before.gap


def test_a_limit_below_what_a_run_has_used_is_refused_and_its_record_is_kept(cli, solve):
    folder = solve("problem.n=50", "algo=dfw", "stop.iterations=20")
    before = (folder / "config.yaml").read_text()
    assert "already used 20" in cli("resume", folder, "stop.iterations=10", status=2).err
    assert (folder / "config.yaml").read_text() == before


def test_a_stalled_run_is_not_told_to_raise_its_limits(cli, solve):
    folder = solve("problem.n=50", "stop.gap=1e-17")
    assert "No limit stopped it" in cli("resume", folder, "stop.iterations=9999").out
