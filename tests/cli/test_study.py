from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fwcli.cli.overrides import Override, assignments, read_request
from fwcli.cli.plan import planned, planning
from fwcli.core.errors import InputError
from fwcli.registry.yaml_files import parse_yaml


def settings(*words):
    with planning(read_request(words)) as plan:
        return plan.single().finished()


def jobs(*words):
    with planning(read_request(words, sweep=True)) as plan:
        return planned(plan.grid())


def typed(word):
    return assignments([[Override.parse(word)]], {}, sweep=False)[0].values


@pytest.mark.parametrize(
    ("word", "expected"),
    [
        ("problem.columns=[y]", ["y"]),
        ("problem.columns=[ a b , c (x, y),d[1,2] ]", ["a b", "c (x, y)", "d[1,2]"]),
        (
            "problem.columns=[O'Brien,'a,b',\"c]\",007,null]",
            ["O'Brien", "a,b", "c]", "007", "null"],
        ),
        ("problem.columns=[$x_{,${a}]", ["$x_{", "${a}"]),
        ("problem.weight_column=a=b, c", "a=b, c"),
        ("problem.weight_column='1e3'", "1e3"),
        ("problem.weight_column=null", None),
        ("problem.sigma=1e-3", 0.001),
        ("++problem.bounds=[[0,1],[-inf,2]]", [[0, 1], [float("-inf"), 2]]),
        ("problem.factors={température: [0, 1e2]}", {"température": [0, 100]}),
    ],
)
def test_a_value_is_read_as_typed(word, expected):
    assert typed(word) == [expected]


@given(st.lists(st.text(st.characters(exclude_characters="\\"), min_size=1), min_size=1))
def test_any_name_survives_quoting(names):
    listed = ",".join("'" + name.replace("'", "\\'") + "'" for name in names)
    assert typed(f"problem.columns=[{listed}]") == [names]


def test_overrides_win_over_a_study_whose_paths_start_at_its_folder(cli, tmp_path):
    Path("s").mkdir()
    Path("s/sim.py").touch()
    Path("s/study.yaml").write_text(
        "problem: {name: custom, objective: 'sim:f', command: [python, sim.py, -v]}\n"
        "start: old/atoms.csv\nstop: {gap: 1e-9, iterations: 5}\nseed: 4\n"
    )
    config = settings("stop.gap=1e-3", "s/study.yaml", "problem.influence=h.py:h", "~seed")
    assert config["problem"]["objective"] == f"{tmp_path}/s/sim.py:f"
    assert config["problem"]["command"] == ["python", f"{tmp_path}/s/sim.py", "-v"]
    assert config["problem"]["influence"] == f"{tmp_path}/h.py:h"
    assert (config["start"], config["seed"]) == (f"{tmp_path}/s/old/atoms.csv", 0)
    assert (config["stop"]["gap"], config["stop"]["iterations"]) == (1e-3, 5)


def test_a_mapping_in_a_study_replaces_the_one_before_it(cli):
    Path("a.yaml").write_text("problem: {name: design, factors: {x: [0, 1]}, parameters: {K: 1}}")
    Path("b.yaml").write_text("problem: {factors: [u, v]}\nproblem.parameters.V: 2")
    Path("c.yaml").write_text("algo: {name: sfw, m: {scale: 50}}")
    config = settings("a.yaml", "b.yaml", "c.yaml")
    assert config["problem"]["factors"] == ["u", "v"] and config["algo"]["m"] == {"scale": 50}
    assert config["problem"]["parameters"] == {"K": 1, "V": 2}


def test_a_key_inside_a_setting_keeps_the_rest_of_it():
    assert settings("algo.m.cap=9", "algo=sfw")["algo"]["m"]["power"] == 2
    schedule = settings("estimator.m=50", "estimator.m.power=1")["estimator"]["m"]
    assert schedule == {"scale": 50, "power": 1}


def test_another_option_takes_over_only_what_the_user_had_set(cli):
    Path("saved.yaml").write_text(cli("run", "algo=sfw", "algo.step=0.1", "--cfg", "job").out)
    assert settings("saved.yaml", "algo=dfw")["algo"] == {"name": "dfw", "step": 0.1, "offset": 1}
    shown = cli("run", "saved.yaml", "algo=fcfw", "--cfg", "job")
    assert parse_yaml(shown.out, "")["algo"]["name"] == "fcfw" and "algo.step" in shown.err


def test_numbers_and_folders_interpolate_but_text_does_not(solve):
    words = ["stop.iterations=${problem.n}", "problem.weight_column=${seed}", "algo=sfw"]
    config = settings(*words, "algo.m.cap=${problem.n}", "problem.bounds=[0,${problem.n}]")
    assert config["stop"]["iterations"] == config["algo"]["m"]["cap"] == 1500
    assert config["problem"]["bounds"] == [0, 1500]
    assert config["problem"]["weight_column"] == "${seed}"
    solve("problem=custom", "stop.iterations=0", into="a b/${algo.name}-${seed}")
    assert Path("a b/dffcfw-0/summary.json").is_file()


def test_a_sweep_is_the_product_of_its_keys():
    varied = [job.varied for job in jobs("algo=glob(?fw)", "seed=range(2)", "problem.n=9")]
    assert varied == [{"algo": a, "seed": s} for a in ("dfw", "sfw", "wfw") for s in (0, 1)]


def test_a_comma_in_a_files_name_does_not_make_two_jobs(cli):
    Path("a,b.csv").touch()
    assert [len(jobs(f"problem.data={text}")) for text in ("a,b.csv", "a.csv,b.csv")] == [1, 2]


def test_a_setting_goes_to_the_swept_options_that_have_it():
    plan = jobs("algo=dfw,dffcfw", "estimator=paper,refined", "algo.step=0.1")
    assert [job.config["algo"].get("step") for job in plan] == [0.1, None, None]
    assert [job.config.get("estimator", {}).get("name") for job in plan] == [
        None,
        "paper",
        "refined",
    ]


def test_a_study_with_params_is_a_sweep_that_overrides_can_narrow(cli):
    Path("s.yaml").write_text(
        "hydra: {sweeper: {params: {algo: [fcfw, {name: dfw, step: 0.5}], seed: range(3)}}}"
    )
    with planning(read_request(["s.yaml"])) as plan:
        assert plan.is_sweep
    Path("later.yaml").write_text("seed: 7")
    for plan in (jobs("s.yaml", "seed=7"), jobs("s.yaml", "later.yaml")):
        assert [job.varied for job in plan] == [{"algo": "fcfw"}, {"algo": "dfw step=0.5"}]
        assert plan[1].config["algo"]["step"] == 0.5 and plan[1].config["seed"] == 7


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("seed: 1\nseed: 2", "line 2.*twice"),
        ("a: [1", "not valid YAML"),
        ("- 1", "YAML keys"),
        ("hydra: {run: {dri: x}}", r"hydra.run.dri: In .*s\.yaml:"),
    ],
)
def test_a_malformed_study_is_refused(cli, text, said):
    Path("s.yaml").write_text(text)
    with pytest.raises(InputError, match=said):
        settings("s.yaml")


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("", "holds no settings"),
        ("# only a remark\nproblem:\n", "holds no settings"),
        ("seed: " + "[" * 3000 + "]" * 3000, "more than 40 deep"),
        ("seed: &a [*a]", "more than 40 deep"),
        ("a0: &a0 [1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(99)), "40 deep"),
        (
            "a0: &a0 [1]\n"
            + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 10}]\n" for n in range(9)),
            "more than 10,000 values",
        ),
    ],
    ids=["empty", "remark", "brackets", "circle", "chain", "aliases"],
)
def test_an_empty_or_bottomless_study_is_refused_at_a_stated_limit(cli, text, said):
    Path("s.yaml").write_text(text)
    assert said in cli("run", "s.yaml", status=2).err


def test_bottomless_brackets_in_an_override_are_refused(cli):
    assert "more than 40 deep" in cli("run", "problem.bounds=" + "[" * 3000, status=2).err


def test_a_study_is_read_whatever_the_case_of_its_suffix_and_with_its_aliases(cli):
    Path("STUDY.YAML").write_text("problem: {dim: 2, bounds: [&side [0, 1], *side]}")
    assert settings("STUDY.YAML")["problem"]["bounds"] == [[0, 1], [0, 1]]
