import hashlib
import os
import pty
import termios
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import fwcli
from fwcli.runs.read import read_run


def test_a_run_leaves_the_promised_folder(cli, summary):
    shown = cli("run", "problem.n=200")
    folder = Path("outputs/deconv-sliding/v0001")
    promised = {"summary.json", "atoms.csv", "trace.csv", "influence.csv", "config.yaml", "run.log"}
    assert promised | {"data.csv", "report.html", "plots"} <= set(os.listdir(folder))
    assert str(folder) in shown.out and "proved" in shown.out and shown.err == ""

    saved, run = summary(folder), read_run(folder)
    y = pd.read_csv(folder / "data.csv")["y"].to_numpy()
    density = norm.pdf(y[:, None] - run.atoms["x"].to_numpy()) @ run.atoms["weight"].to_numpy()
    assert saved["log_likelihood"] == pytest.approx(np.log(density).sum(), abs=1e-9)
    h = 1 - (norm.pdf(y - run.influence["x"].to_numpy()[:, None]) / density).mean(axis=1)
    np.testing.assert_allclose(run.influence["influence"], h, atol=1e-8)
    assert (saved["format_version"], saved["status"]) == (1, "converged")
    assert saved["atoms"] == len(run.atoms) and saved["iterations"] == len(run.trace) - 1
    assert saved["data_sha256"] == hashlib.sha256((folder / "data.csv").read_bytes()).hexdigest()
    assert saved["versions"]["numpy"] == np.__version__


def test_load_returns_what_the_library_computes(solve):
    loaded = fwcli.load(solve("algo=dfw", "problem.n=100", "stop.iterations=20", "seed=3"))
    direct = fwcli.solve({"name": "deconv", "n": 100}, "dfw", stop={"iterations": 20}, seed=3)
    np.testing.assert_array_equal(loaded.atoms, direct.atoms)
    np.testing.assert_array_equal(loaded.weights, direct.weights)
    for name in ("objective", "gap", "gap_kind", "status", "objective_calls", "details"):
        assert getattr(loaded, name) == getattr(direct, name)
    timeless = [[row | {"seconds": 0} for row in result.trace] for result in (loaded, direct)]
    assert timeless[0] == timeless[1]


def test_a_runs_config_repeats_it_from_anywhere(solve, genes, monkeypatch, tmp_path):
    first = solve(*genes, "algo=sfw", "stop.iterations=5", "seed=7").absolute()
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    second = solve(first / "config.yaml")
    for name in ("atoms.csv", "config.yaml", "posterior.csv"):
        assert (first / name).read_bytes() == (second / name).read_bytes()


def test_an_estimated_influence_stands_beside_the_exact_one(solve):
    run = read_run(solve("algo=dffcfw", "problem.n=100", "stop.iterations=2"))
    assert list(run.influence) == ["x", "influence", "estimate"]
    assert {"m", "s", "d", "exact_gap"} <= set(run.trace)


def test_a_black_box_and_an_unbounded_domain_get_a_folder_too(solve):
    black_box = read_run(solve("problem=custom", "stop.iterations=1", into="a"))
    assert list(black_box.influence) == ["x1", "x2", "estimate"]
    unbounded = read_run(solve("problem=student_teacher", "stop.iterations=1", into="b"))
    assert np.isfinite(unbounded.influence.to_numpy()).all()
    assert "gradient_norm" in unbounded.trace


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["problem.data=missing.csv"], ["missing.csv", "Check the path"]),
        (["problem.data=t.csv", "problem.columns=[why]"], ["'why'", "word"]),
        (["problem.data=t.csv", "problem.columns=[word]"], ["'word'", "oops"]),
        (["problem.sigmaa=1"], ["problem.sigmaa", "Did you mean 'problem.sigma'"]),
        (["sead=1"], ["sead", "Did you mean 'seed'"]),
        (["algo=slidding"], ["slidding", "Did you mean 'sliding'"]),
        (["problem.sigma=0"], ["sigma is 0", "positive"]),
        (["problem.n=many"], ["problem.n is 'many'", "whole number"]),
        (["algo=dffcfw", "estimator.m=0"], ["estimator.m", "impossible schedule", "positive"]),
        (["problem=residual_entropy", "algo=sfw"], ["sampling oracle", "sliding"]),
        (["seed=1,2"], ["seed=1,2", "-m"]),
        (["stop.gap=${nothing}"], ["stop.gap", "nothing"]),
        (["hydra.run.dri=x"], ["hydra.run.dri", "hydra.run.dir"]),
        (["hydra.run.dir=t.csv/run"], ["t.csv", "hydra.run.dir"]),
        (["missing.yaml"], ["missing.yaml", "Check the path"]),
        (["t.csv"], ["problem.data=t.csv"]),
        (["start=t.csv", "problem.dim=3"], ["start=", "x1, x2, x3"]),
        (["--fast"], ["--fast", "--help"]),
        (["-m", "seed=0,1", "problem.data=missing.csv"], ["missing.csv"]),
        (["-m", "seed=range(1e9)"], ["too many"]),
        (["-m", "seed=0,1", "hydra/launcher=jobib"], ["jobib", "Did you mean 'joblib'"]),
    ],
)
def test_bad_input_exits_2_with_cause_and_fix_and_no_folder(cli, words, said):
    Path("t.csv").write_text("y,word\n1,2\n2,oops\n3,4\n")
    message = cli("run", *words, status=2).err
    assert len(message.splitlines()) <= 2 and all(part in message for part in said), message
    assert os.listdir() == ["t.csv"]


def test_an_explicit_folder_that_holds_a_run_is_refused(cli, solve):
    before = (solve("problem.n=20") / "summary.json").read_bytes()
    assert "already holds a run" in cli("run", "hydra.run.dir=run", status=2).err
    assert Path("run/summary.json").read_bytes() == before


def test_the_users_own_files_in_an_explicit_folder_survive(solve):
    Path("posterior.csv").write_text("y\n1\n2\n")
    solve("problem.data=posterior.csv", into=".")
    assert Path("posterior.csv").read_text() == "y\n1\n2\n"
    assert "posterior_mean" in pd.read_csv("fwcli_posterior.csv")


def test_twenty_runs_at_once_get_twenty_folders(spawn, summary):
    # Forked after the imports, and released together, so that they really do race.
    script = """
import os, sys
from fwcli.cli.main import main
words = ["run", "problem.n=20", "algo=dfw", "stop.iterations=1", "plots=false"]
main([*words, "hydra.run.dir=warm"])
gate, opener = os.pipe()
for seed in range(20):
    if not os.fork():
        os.close(opener), os.read(gate, 1), os._exit(main([*words, f"seed={seed}"]))
os.close(opener)
sys.exit(any([os.wait()[1] for _ in range(20)]))
"""
    process = spawn(program=("-c", script))
    assert process.communicate()[1] == "" and process.returncode == 0
    folders = sorted(Path("outputs/deconv-dfw").iterdir())
    assert [folder.name for folder in folders] == [f"v{n:04d}" for n in range(1, 21)]
    assert sorted(summary(folder)["seed"] for folder in folders) == list(range(20))


def test_a_failing_objective_saves_its_measure_and_the_best_so_far(cli, summary):
    Path("model.py").write_text(
        "calls = []\n"
        "def f(atoms, weights):\n"
        "    calls.append(1)\n"
        "    if len(calls) > 30:\n"
        "        raise ValueError('the licence ran out')\n"
        "    return float(weights @ (atoms[:, 0] - 0.3) ** 2)\n"
    )
    words = ["problem=custom", "problem.objective=model.py:f", "problem.bounds=[0,1]"]
    shown = cli("run", *words, "hydra.run.dir=run", status=1)
    assert "the licence ran out" in shown.err and "Traceback" not in shown.err
    assert "Traceback" in Path("run/run.log").read_text()
    assert summary("run")["status"] == "failed" and "licence" in summary("run")["error"]
    assert pd.read_csv("run/failed_measure.csv")["weight"].sum() == pytest.approx(1)
    best = fwcli.load("run")
    assert best.objective == pytest.approx(best.weights @ (best.atoms[:, 0] - 0.3) ** 2)


def test_a_warning_reaches_the_terminal_and_the_log(cli):
    Path("t.csv").write_text("y,z\n1,a\n,b\n3,c\n")
    shown = cli("run", "problem.data=t.csv", "plots=false", "hydra.run.dir=run")
    assert "Left out 1 row" in shown.err and "Left out 1 row" in Path("run/run.log").read_text()


def test_a_terminal_gets_a_progress_bar(spawn):
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    words = ["problem.n=20", "algo=dfw", "stop.iterations=7", "plots=false"]
    assert spawn("run", *words, stderr=theirs).wait() == 0
    shown = os.read(ours, 1 << 16).decode()
    os.close(ours), os.close(theirs)
    assert "deconv dfw" in shown and "/7" in shown


def test_awkward_paths_and_names_work_as_typed_and_stay_text(solve):
    names = ["<b>x</b>", "$x_{", "${oc.env:HOME}", "=é, (mg) [1]"]
    rows = {name: [1.0, 2.0, 4.0] for name in names} | {"it's se": 1.0}
    rows["note"] = ["=1+1", "@SUM(A1)", "-3"]
    path = "my données, [v=2] ${x}.csv"
    pd.DataFrame(rows).to_csv(path, index=False)
    columns = f"problem.columns=[{','.join(names[:3])},'{names[3]}']"
    words = [f"problem.data={path}", columns, "problem.se_columns=it's se"]
    folder = solve(*words, into="out, é [1]")
    run = read_run(folder)
    assert run.config["problem"]["columns"] == names and list(run.atoms)[:-1] == names
    assert list(pd.read_csv(folder / "posterior.csv")["note"]) == ["'=1+1", "'@SUM(A1)", "-3"]
    assert "'=é" in (folder / "atoms.csv").read_text()
    again = solve(folder / "config.yaml", f"start={folder / 'atoms.csv'}", into="again")
    assert fwcli.load(again).iterations == 0


def test_a_warm_start_begins_at_the_given_measure(solve):
    Path("start.csv").write_text("weight,place\n3,-1\n1,2\n0,5\n")
    result = fwcli.load(solve("start=start.csv", "algo=fcfw", "stop.iterations=0"))
    assert (result.atoms[:, 0].tolist(), result.weights.tolist()) == ([-1, 2], [0.75, 0.25])


def test_apply_gives_the_posterior_of_new_rows_under_the_saved_prior(cli, solve, genes, summary):
    prior = fwcli.load(solve(*genes))
    Path("new, rows.csv").write_text("id,effect,se\np,0.5,1\nq,9,3\n")
    cli("apply", "run", "new, rows.csv", "problem.columns=[effect]")
    folder = Path("outputs/deconv-apply/v0001")
    joint = norm.pdf([[0.5], [9]], prior.atoms[:, 0], [[1], [3]]) * prior.weights
    table = pd.read_csv(folder / "posterior.csv")
    assert list(table["id"]) == ["p", "q"]
    np.testing.assert_allclose(table["posterior_mean"], joint @ prior.atoms[:, 0] / joint.sum(1))
    assert summary(folder)["log_likelihood"] == pytest.approx(np.log(joint.sum(1)).sum())


def test_apply_refuses_a_problem_with_no_posterior(cli, solve, genes):
    solve("problem=calibration")
    assert "deconv" in cli("apply", "run", "genes.csv", status=2).err
    assert not Path("outputs").exists()


def test_compare_and_check_are_wired(cli, solve):
    folders = [
        solve("problem.n=30", f"algo={a}", "stop.iterations=3", into=a) for a in ("dfw", "fcfw")
    ]
    page = Path(cli("compare", *folders, "--format", "svg").out.strip())
    assert page == Path("outputs/compare/v0001/report.html") and any(
        page.parent.glob("plots/*.svg")
    )
    assert "no folder" in cli("compare", "dfw", "nowhere", status=2).err
    assert os.listdir("outputs/compare") == ["v0001"]
    assert cli("check", "problem=calibration").out
