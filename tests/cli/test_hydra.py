"""What a user of Hydra expects: own folders, defaults lists, flags, callbacks and sweepers."""

import json
import os
import shutil
from pathlib import Path

import pandas as pd
import pytest
import yaml

import fwcli
from fwcli.inputs.sources import Files
from fwcli.registry import catalogue
from fwcli.registry.job import assemble

EXAMPLES = Path(__file__).parents[2] / "examples"
TINY = ["problem.n=20", "stop.iterations=1", "plots=false"]


def write(files):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)


@pytest.fixture
def shown(cli):
    return lambda *words, kind="job": yaml.safe_load(cli("run", *words, "--cfg", kind).out)


@pytest.fixture
def conf(cli, tmp_path, monkeypatch):
    """A copy of conf/ in the place of fwcli's own."""
    monkeypatch.setattr(catalogue, "CONF", shutil.copytree(catalogue.CONF, tmp_path / "installed"))
    catalogue._options.cache_clear()
    yield catalogue.CONF
    catalogue._options.cache_clear()


def leaves(tree, within=()):
    for name, value in tree.items():
        if isinstance(value, dict):
            yield from leaves(value, (*within, name))
        else:
            yield ".".join((*within, name))


def saved(name="config.yaml"):
    (path,) = Path().glob(f"outputs/*/v0001/{name}")
    return yaml.safe_load(path.read_text())


# For each key of config.yaml: a new value, the rest of the command, and how to see the effect.
SWEEP = ["-m", "seed=4,5"]
DFFCFW = ["algo=dffcfw"]
EFFECTS = {
    "problem": ("poisson_mixture", [], lambda: saved()["problem"]["name"] == "poisson_mixture"),
    "algo": ("dfw", [], lambda: saved("summary.json")["algo"] == "dfw"),
    "estimator": ("paper", DFFCFW, lambda: saved()["estimator"]["name"] == "paper"),
    "lmo": ("grid", [], lambda: saved()["lmo"]["name"] == "grid"),
    "experiment": ("fw_discrete", [], lambda: saved()["algo"]["name"] == "fcfw"),
    "override hydra/job_logging": (
        "default",
        [],
        lambda: any(Path().glob("outputs/*/*/fwcli.log")),
    ),
    "override hydra/hydra_logging": ("default", SWEEP, "Launching 2 jobs"),
    "stop.gap": (0.25, [], lambda: saved("summary.json")["stop"]["gap"] == 0.25),
    "stop.iterations": (0, [], lambda: saved("summary.json")["iterations"] == 0),
    "stop.seconds": (99, [], lambda: saved("summary.json")["stop"]["seconds"] == 99),
    "stop.objective_calls": (77, [], lambda: saved()["stop"]["objective_calls"] == 77),
    "seed": (7, [], lambda: saved("summary.json")["seed"] == 7),
    "plots": (False, [], lambda: not any(Path().glob("outputs/*/*/report.html"))),
    "diagnostics": (False, DFFCFW, lambda: "exact_gap" not in saved("trace.csv")),
    "start": ("from.csv", ["stop.iterations=0"], lambda: saved("summary.json")["atoms"] == 1),
    "hydra.run.dir": ("here", [], lambda: Path("here/summary.json").exists()),
    "hydra.sweep.dir": ("there", SWEEP, lambda: Path("there/1/summary.json").exists()),
    "hydra.sweep.subdir": ("s${seed}", SWEEP, lambda: saved("s5/summary.json")["seed"] == 5),
    "hydra.output_subdir": (".hydra", [], lambda: saved(".hydra/config.yaml")["seed"] == 0),
    "hydra.job.chdir": (
        True,
        ["problem=custom", "~problem.n", "problem.objective=f.py:f", "problem.bounds=[0,1]"],
        lambda: any(Path().glob("outputs/*/*/scratch")),
    ),
}
PRIMARY = yaml.safe_load((catalogue.CONF / "config.yaml").read_text(encoding="utf-8"))
LISTED = [key for entry in PRIMARY["defaults"] if isinstance(entry, dict) for key in entry]


@pytest.mark.parametrize("key", [*LISTED, *(key for key in leaves(PRIMARY) if key != "defaults")])
def test_an_edit_of_any_key_in_the_primary_config_takes_effect(cli, conf, key, monkeypatch):
    monkeypatch.setattr("logging.root.handlers", [])
    value, words, effect = EFFECTS[key]
    document = yaml.safe_load((conf / "config.yaml").read_text(encoding="utf-8"))
    *parents, name = key.split(".")
    node = next(e for e in document["defaults"] if key in e) if key in LISTED else document
    for parent in parents:
        node = node[parent]
    node[name] = value
    (conf / "config.yaml").write_text(yaml.safe_dump(document))
    write({"from.csv": "x\n1\n", "f.py": "def f(x, w): open('scratch', 'w'); return w @ x[:, 0]"})
    output = cli("run", *(word for word in TINY if not word.startswith(f"{key}=")), *words).out
    assert effect in output if isinstance(effect, str) else effect()


def test_an_option_named_in_the_body_of_the_primary_config_is_obeyed(conf, shown):
    with (conf / "config.yaml").open("a") as file:
        file.write("algo: dfw\nestimator: paper\n")  # dfw has no use for it, and nobody asked
    assert shown()["algo"]["name"] == "dfw" and shown("algo=fcfw")["algo"]["name"] == "fcfw"


def test_the_command_and_the_library_agree_on_defaults_before_and_after_an_edit(conf, shown):
    assert shown() == assemble({}, Files).config
    path = conf / "algo" / "sfw.yaml"
    path.write_text(path.read_text(encoding="utf-8").replace("power: 2.0", "power: 1.0"), "utf-8")
    write({conf / "algo" / "mine.yaml": "defaults: [sfw]\nm: {cap: 3}\n_stop_: {iterations: 2}"})
    catalogue._options.cache_clear()
    assert shown("algo=mine") == assemble({"algo": "mine"}, Files).config
    assert [row["m"] for row in fwcli.solve({"n": 20}, "mine").trace] == [2, 3, 3]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("", "has no _parts_"),
        ("step: [0.1", "not valid YAML"),
        ("defaults: [dfw]\nstpe: 0.1", "Did you mean 'step'"),
        ("defaults: [fcfww]", "Did you mean 'fcfw'"),
        ("defaults: [mine]", "leads back to itself"),
        ("defaults: [dfw]\n_part_: {}", "Did you mean '_parts_'"),
        ("defaults: [dfw]\n_parts_: {update: no.Such}", "No module named 'no'"),
    ],
)
def test_a_broken_option_is_a_named_error_for_whoever_chooses_it(cli, shown, text, said):
    write({"own/algo/mine.yaml": text})
    message = cli("run", "-cd", "own", "algo=mine", status=2).err
    assert "mine.yaml" in message and said in message
    assert "sliding" in cli("list", "-cd", "own").out


def test_a_name_that_fwcli_has_cannot_be_taken_silently(cli):
    write({"own/algo/dfw.yaml": "step: 0.5"})
    assert "defined by both" in cli("run", "-cd", "own", status=2).err


def test_a_users_own_options_run_and_their_folder_resumes_and_repeats_by_itself(cli, solve):
    source = (
        "from dataclasses import dataclass\nfrom fwcli.plugin import ConvexStep\n"
        "@dataclass(frozen=True)\nclass Mine(ConvexStep):\n    knob: int = 1\n"
    )
    option = "defaults: [dfw]\n_parts_: {update: own_parts.Mine}\nstep: 0.25\nknob: ${problem.n}"
    write({"work/own_parts.py": source, "work/conf/algo/mine.yaml": option})
    solve("--config-dir", "work/conf", "algo=mine", *TINY)
    cli("resume", "run", "stop.iterations=2")
    assert list(pd.read_csv("run/trace.csv")["step"].dropna()) == [0.25, 0.25]
    solve("run/config.yaml", into="again")
    assert Path("again/atoms.csv").read_text() == Path("run/atoms.csv").read_text()
    assert yaml.safe_load(Path("again/config.yaml").read_text())["algo"]["knob"] == 20


def test_an_option_may_choose_for_another_group_which_the_library_does_not_ignore(conf, shown):
    write({conf / "algo" / "mine.yaml": "defaults: [dfw, {override /lmo@_global_.lmo: grid}]"})
    assert shown("algo=mine")["lmo"]["name"] == "grid"
    assert shown("algo=mine", "lmo=direct")["lmo"]["name"] == "direct"
    with pytest.raises(fwcli.InputError, match="also sets other groups"):
        fwcli.solve("deconv", "mine")


def test_an_option_drops_the_settings_of_a_part_that_it_replaces(shown):
    text = "defaults: [sfw]\n_parts_: {update: 'fwcli.plugin:Corrective'}"
    write({"own/algo/mine.yaml": text})
    assert shown("-cd", "own", "algo=mine")["algo"].keys() == shown("algo=fcsfw")["algo"].keys()


@pytest.mark.parametrize(
    "words",
    [
        ["--config-dir", "own", "+experiment=child"],
        ["hydra.searchpath=[file://own]", "experiment=child"],
        ["hydra.searchpath=[pkg://own_package]", "experiment=child"],
        ["-cd", "own", "--config-name", "config"],
        ["study.yaml"],
    ],
)
def test_experiments_compose_as_in_hydra_wherever_their_folder_is_named(shown, words):
    files = {
        "experiment/parent.yaml": "problem: {name: deconv, n: 30}\nalgo: dfw\nseed: 1",
        "experiment/child.yaml": "# @package _global_\ndefaults:\n- parent\n- override /algo: sfw\n"
        "size: 40\nalgo: {m: {cap: '${size}'}}\nseed: 2",
        "config.yaml": "defaults: [{algo: fcfw}, {experiment: child}, _self_]\nseed: 3",
    }
    write({f"{root}/{n}": text for root in ("own", "own_package") for n, text in files.items()})
    write({"study.yaml": "experiment: child\nhydra: {searchpath: [own]}"})
    config = shown(*words)
    assert (config["problem"]["n"], config["algo"]["name"], config["seed"]) == (30, "sfw", 2)
    assert config["algo"]["m"] == {"scale": 1, "power": 2, "offset": 2, "cap": 40}


def test_a_sweep_over_experiments_runs_the_sweep_of_each(cli):
    first = "algo: dfw\nhydra: {sweeper: {params: {seed: '1,2'}}}"
    write({"own/experiment/a.yaml": first, "own/experiment/b.yaml": "algo: fcfw"})
    cli("run", "-cd", "own", "-m", "experiment=a,b", *TINY, "hydra.sweep.dir=out")
    table = pd.read_csv("out/results.csv")
    assert list(zip(table["experiment"], table["seed"].fillna(0), strict=True)) == [
        ("a", 1),
        ("a", 2),
        ("b", 0),
    ]


def test_an_experiment_chooses_the_launcher_unless_the_swept_ones_disagree(cli, shown):
    words = ["-cd", EXAMPLES / "myconf", "-m", "hydra.launcher.n_jobs=1"]
    launcher = shown(*words, "experiment=small", "algo=dffcfw", kind="hydra")["hydra"]["launcher"]
    assert "Joblib" in launcher["_target_"] and launcher["n_jobs"] == 1
    refusal = cli("run", *words[:3], "experiment=small,fw_discrete", status=2).err
    assert "differ in hydra.launcher" in refusal


def test_a_group_of_the_users_own_is_swept(cli):
    write({f"own/estimator/m/{n}.yaml": f"scale: {m}" for n, m in (("few", 5), ("many", 50))})
    words = ["-cd", "own", "-m", "algo=dffcfw", "+estimator/m=few,many", "--cfg", "job"]
    jobs = yaml.safe_load_all(cli("run", *words).out)
    assert [job["estimator"]["m"]["scale"] for job in jobs] == [5, 50]


def test_one_entry_of_an_estimators_schedule_leaves_the_others(solve):
    words = ["algo=dffcfw", "estimator=paper", "estimator.m.cap=250", "estimator.d.cap=20"]
    trace = pd.read_csv(solve(*TINY, *words) / "trace.csv")
    assert list(trace["m"]) == [200, 250] and list(trace["d"]) == [8, 12]


def test_cfg_and_info_show_hydras_side(cli, shown):
    words = ["hydra.run.dir=out/${seed}", "seed=3"]
    assert shown(*words, kind="hydra")["hydra"]["run"]["dir"] == "out/${seed}"
    both = shown(*words, "--resolve", kind="all")
    assert (both["hydra"]["run"]["dir"], both["seed"]) == ("out/3", 3)
    assert shown("algo=dfw", "-p", "algo.step") == "harmonic"
    assert "algo: dfw" in cli("run", "algo=dfw", "--info", "defaults-tree").out
    assert "dim: 33" in cli("run", "--info", "problem.dim=33", "problem.bounds=[0,1]").out
    assert os.listdir() == []


def test_override_dirname_names_every_override_and_stays_in_its_folder(cli, solve, genes):
    solve("seed=1", "problem.data=./genes.csv", genes[1], into="o/${hydra.job.override_dirname}")
    assert os.listdir("o") == ["plots=false,problem.columns=[y],problem.data=._genes.csv,seed=1"]
    words = ["hydra.sweep.dir=s", "hydra.sweep.subdir=${hydra.job.override_dirname}"]
    words += ["hydra.job.config.override_dirname.exclude_keys=[plots,algo,problem.n]"]
    cli("run", "-m", *TINY, "algo=dfw", "seed=0,1", *words)
    cli("resume", "s", "stop.iterations=2")
    assert fwcli.load("s/seed=1,stop.iterations=1").iterations == 2


@pytest.mark.parametrize("subdir", ["same", "../${seed}", "plots/${seed}"])
def test_a_subdir_that_jobs_share_or_that_leaves_the_sweep_is_refused(cli, subdir):
    assert (
        "of its own" in cli("run", "-m", "seed=0,1", f"hydra.sweep.subdir={subdir}", status=2).err
    )
    assert os.listdir() == []


def test_a_path_takes_an_environment_variable(cli, shown, genes, monkeypatch, tmp_path):
    monkeypatch.setenv("GENES", str(tmp_path))
    write({"s/study.yaml": "problem: {data: '${oc.env:GENES}/genes.csv', columns: [y]}"})
    assert shown("s/study.yaml")["problem"]["data"] == str(tmp_path / "genes.csv")
    monkeypatch.delenv("GENES")
    assert "GENES" in cli("run", "s/study.yaml", status=2).err


def test_a_value_that_a_file_leaves_open_must_be_given(cli):
    write({"study.yaml": "problem: {data: '???'}"})
    assert "problem.data is ???" in cli("run", "study.yaml", status=2).err


def test_callbacks_hear_every_event_and_the_final_objective(cli, solve, summary):
    source = (
        "import json\n"
        "class Listener:\n"
        "    def __getattr__(self, event):\n"
        "        def hear(config, job_return=None, **_):\n"
        "            ended = job_return and [job_return.status.name, job_return._return_value]\n"
        "            with open('heard', 'a') as file:\n"
        "                print(json.dumps([event, config.seed, ended], default=str), file=file)\n"
        "        return hear\n"
    )
    write(
        {"own/ears.py": source, "own/c.yaml": "hydra: {callbacks: {a: {_target_: ears.Listener}}}"}
    )
    solve("-cd", "own", "-cn", "c", *TINY, "seed=5")
    cli("run", "-cd", "own", "-cn", "c", "-m", *TINY, "seed=1,-1", status=1)
    heard = [json.loads(line) for line in Path("heard").read_text().splitlines()]
    events = (
        "run_start job_start job_end run_end multirun_start job_start job_end job_start job_end"
    )
    assert [event for event, *_ in heard] == [f"on_{e}" for e in [*events.split(), "multirun_end"]]
    assert heard[2][1:] == [5, ["COMPLETED", summary("run")["objective"]]]
    assert heard[8][1] == -1 and heard[8][2][0] == "FAILED"


def test_the_environment_that_hydra_sets_reaches_a_resumed_run_too(cli, solve):
    write({"f.py": "import os\ndef f(x, w): return w @ (x[:, 0] - float(os.environ['AIM'])) ** 2"})
    words = ["problem=custom", "problem.objective=f.py:f", "problem.bounds=[0,1]"]
    solve(*words, "stop.iterations=0", "+hydra.job.env_set.AIM=0.25")
    assert "AIM" not in os.environ
    cli("resume", "run", "stop.iterations=5")
    assert fwcli.load("run").measure.atoms.mean() == pytest.approx(0.25, abs=0.01)


def test_optuna_tunes_m_under_a_budget_of_calls(cli):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    words = ["hydra.sweeper.n_trials=4", "stop.objective_calls=1200", "plots=false"]
    output = cli("run", EXAMPLES / "tuning.yaml", *words, "hydra.sweep.dir=out").out
    table = pd.read_csv("out/results.csv")
    best = table.loc[table["objective"].idxmin()]
    assert len(table) == 4 and table["objective_calls"].max() <= 1200
    found = yaml.safe_load(Path("out/optimization_results.yaml").read_text())
    assert found["best_value"] == pytest.approx(best["objective"], rel=1e-14)
    assert found["best_params"] == {"estimator.m": best["estimator.m"]}
    assert f"estimator.m={best['estimator.m']}" in output


def test_a_failed_job_does_not_end_a_search(cli):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    words = ["hydra/sweeper=optuna", "hydra.sweeper.n_trials=12", "hydra.sweeper.sampler.seed=0"]
    cli("run", "-m", *TINY, *words, "problem.sigma=choice(-1,1)", "hydra.sweep.dir=out", status=1)
    table = pd.read_csv("out/results.csv")
    assert len(table) == 12 and list(table["status"] == "failed") == list(
        table["problem.sigma"] < 0
    )


@pytest.mark.parametrize(
    ("file", "folder", "hint"),
    [("my/algo/mine.yml", "my", "ending .yaml"), ("my/algo/mine.yaml", "my/algo", "folder above")],
)
def test_an_option_that_hydra_cannot_see_is_explained(cli, file, folder, hint):
    write({file: "defaults: [dfw]"})
    assert hint in cli("run", "--config-dir", folder, "algo=mine", status=2).err
