"""Windows, by simulation: its code pages, paths, locks, open files and processes."""

import io
import os
import signal
import sys
import threading
import time
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

import fwcli
from fwcli.cli.keys import setting
from fwcli.cli.main import main
from fwcli.runs import documents, folder, signals

TINY = ["problem.n=20", "algo=dfw", "stop.iterations=3"]


def test_output_in_cp1252_loses_no_line(cli, monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), encoding="cp1252")
    monkeypatch.setattr(sys, "stdout", stream)
    assert main(["list", "algo=dfw"]) == 0
    assert b"\\u03b7 = 2/(k + 2 + offset)" in stream.buffer.getvalue()


@pytest.mark.parametrize(
    ("command", "words"),
    [
        (r"python C:\sim\model.py", ["python", r"C:\sim\model.py"]),
        (r'"C:\Program Files\R\R.exe" \\share\m.R', [r"C:\Program Files\R\R.exe", r"\\share\m.R"]),
        (r'sim "\\share\my files\m"', ["sim", r"\\share\my files\m"]),
        (r"sim my\ file 'a b' c\"d", ["sim", "my file", "a b", 'c"d']),
    ],
)
def test_a_command_keeps_its_backslashes(command, words):
    assert setting(("problem", "command"), ["custom"]).anchored(command, Path()) == words


def test_the_windows_lock_keeps_a_second_writer_out(cli, solve, monkeypatch):
    pytest.importorskip("filelock")
    monkeypatch.setattr(folder, "WINDOWS", True)
    monkeypatch.setattr(folder, "_lock", None)
    with folder.hold(solve(*TINY)):
        assert "Another process" in cli("resume", "run", status=2).err
    cli("resume", "run", "stop.iterations=4")


def test_a_file_that_is_open_elsewhere_is_waited_for_and_costs_no_run(cli, solve, monkeypatch):
    replace, refusals = os.replace, {"trace.csv": 4, "summary.json": 2}

    def as_on_windows(source, target):
        if refusals.get(Path(target).name):
            refusals[Path(target).name] -= 1
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    monkeypatch.setattr(documents, "RETRY_SECONDS", (0, 0))
    monkeypatch.setattr("fwcli.runs.execute.CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr("fwcli.runs.execute.CHECKPOINT_SHARE", float("inf"))
    assert len(fwcli.load(solve(*TINY)).trace) == 4 and not any(refusals.values())
    refusals["atoms.csv"] = 99
    assert "has it open" in cli("resume", "run", "stop.iterations=4", status=1).err


def test_a_sweeps_job_is_asked_to_stop_without_a_signal_being_sent(monkeypatch):
    monkeypatch.delattr(signal, "pthread_kill")
    monkeypatch.delattr(os, "kill")
    with pytest.raises(KeyboardInterrupt), signals.on_request(signals.Interruption().request):
        threading.Thread(target=signals.request_stop).start()
        for _ in range(3000):
            time.sleep(0.01)


def test_a_programs_children_end_with_it_where_there_are_no_process_groups(cli, monkeypatch):
    psutil = pytest.importorskip("psutil")
    monkeypatch.delattr(os, "killpg")
    Path("sim.sh").write_text(
        "sleep 60 >/dev/null 2>&1 & echo $! >child\nwhile read x; do echo 1; done"
    )
    fwcli.minimize(["sh", "sim.sh"], [0, 1], stop={"iterations": 0})
    with pytest.raises(psutil.NoSuchProcess):
        child, deadline = psutil.Process(int(Path("child").read_text())), time.monotonic() + 30
        while child.status() != psutil.STATUS_ZOMBIE and time.monotonic() < deadline:
            time.sleep(0.01)
        if child.status() == psutil.STATUS_ZOMBIE:  # dead, with no init to reap it
            raise psutil.NoSuchProcess(child.pid)


@pytest.mark.parametrize("release", ["pandas 2.2.1", "matplotlib 3.8.3", "pyarrow 15.0.2"])
def test_no_release_from_before_numpy_2_is_allowed(release):
    name, version = release.split()
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    (needed,) = [r for r in map(Requirement, project["dependencies"]) if r.name == name]
    assert version not in needed.specifier
