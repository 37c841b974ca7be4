"""fwcli replaces and deletes only the files that it has made."""

import os
import signal
from pathlib import Path

import pytest

from fwcli.runs import execute

TINY = ["problem.n=20", "algo=dfw", "stop.iterations=1", "plots=false"]


def put(*names):
    for name in names:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text("mine")


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


def test_a_sweep_is_refused_where_its_jobs_folders_are_taken(cli, solve):
    solve(*TINY, into="out/0")
    put("out/1/data.csv", "out/1/plots/mine.png")
    before = contents("out")
    for words in (["seed=0,1"], ["seed=1,2", "hydra.sweep.subdir=${seed}"]):
        refusal = cli("run", "-m", *TINY, *words, "hydra.sweep.dir=out", status=2).err
        assert "already holds" in refusal and contents("out") == before


@pytest.mark.parametrize("name", ["Plots/mine.png", "SUMMARY.JSON", "Run.log"])
def test_a_name_that_differs_only_in_case_from_a_runs_file_is_refused(solve, name):
    put("p/Data.csv", f"p/{name}")
    before = contents("p")
    solve(*TINY, into="p", status=2)
    assert contents("p") == before


def test_no_two_files_of_a_folder_are_one_on_a_disk_that_ignores_case(cli, solve):
    put("p/Data.csv", "p/POSTERIOR.csv", "p/FWCLI_data.csv")
    solve(*TINY, into="p")
    cli("resume", "p", "stop.iterations=2")
    names = [name.lower() for name in os.listdir("p")]
    assert len(set(names)) == len(names) and "fwcli_posterior.csv" in names


def test_what_the_user_adds_to_a_run_survives_a_resume_and_a_report(cli, solve, monkeypatch):
    monkeypatch.setattr("fwcli.report.pages.picture", lambda sheet, kind: b"a picture")
    solve(*TINY)
    cli("report", "run", "--format", "svg")
    put("run/plots/mine.png", "run/notes.csv", "run/failed_measure.csv")
    cli("resume", "run", "stop.iterations=2")
    assert os.listdir("run/plots") == ["mine.png"] and not Path("run/report.html").exists()
    put("run/Report.html")
    assert "did not make it" in cli("report", "run", status=1).err
    for name in ("plots/mine.png", "notes.csv", "failed_measure.csv", "Report.html"):
        assert Path("run", name).read_text() == "mine"


def test_a_file_put_in_a_pending_jobs_folder_survives(cli, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(execute, "proceed", lambda *_: signal.raise_signal(signal.SIGINT))
        cli("run", "-m", *TINY, "seed=0,1", "hydra.sweep.dir=out", status=130)
    put("out/1/data.csv")
    cli("resume", "out")
    assert Path("out/1/data.csv").read_text() == "mine" and Path("out/1/fwcli_data.csv").exists()


@pytest.mark.parametrize("name", ["config.yaml", "sweep.yaml"])
def test_a_folder_of_the_users_is_not_taken_for_a_run_to_resume(cli, name):
    put("project/atoms.csv", "project/summary.json")
    Path("project", name).write_text("seed: 1")
    before = contents("project")
    cli("resume", "project", status=2)
    assert contents("project") == before


def test_a_folders_list_cannot_name_files_outside_it(cli, solve):
    put("elsewhere.txt")
    with (solve(*TINY) / ".made").open("a") as ledger:
        ledger.write("../elsewhere.txt\n")
    cli("resume", "run", "stop.iterations=2")
    assert Path("elsewhere.txt").exists()


def test_a_resumed_run_reads_as_unfinished_until_it_ends(cli, solve, monkeypatch):
    solve(*TINY)
    seen = []
    look = lambda *_: seen.append({"summary.json", "posterior.csv"} & set(os.listdir("run")))  # noqa: E731
    monkeypatch.setattr(execute._Run, "recorded", look)
    cli("resume", "run", "stop.iterations=3")
    assert seen and not any(seen) and Path("run/summary.json").exists()


@pytest.mark.parametrize("sweep", [[], ["-m", "seed=0,1"]])
@pytest.mark.parametrize("edited", ["near_aim.py", "deep_aim/value.py"])
def test_a_run_is_not_resumed_after_an_edit_of_a_module_behind_its_objective(cli, sweep, edited):
    put("deep_aim/__init__.py")
    Path("deep_aim/__init__.py").write_text("from .value import AIM")
    Path("deep_aim/value.py").write_text("AIM = 0.3")
    Path("near_aim.py").write_text("def aim():\n    import deep_aim\n    return deep_aim.AIM")
    Path("f.py").write_text(
        "import near_aim\ndef f(x, w): return w @ (x[:, 0] - near_aim.aim()) ** 2"
    )
    words = ["problem=custom", "problem.objective=f.py:f", "problem.bounds=[0,1]", "plots=false"]
    cli("run", *words, *sweep, "stop.iterations=0", "hydra.run.dir=run")
    Path(edited).write_text(Path(edited).read_text() + " + 0.1")
    assert f"{edited} has changed" in cli("resume", "run", "stop.iterations=2", status=2).err
