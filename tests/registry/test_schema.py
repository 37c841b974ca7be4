import re

import pytest
import yaml

import fwcli
from fwcli import InputError
from fwcli.core.schedule import PRESET
from fwcli.registry.catalogue import GROUPS, options
from fwcli.registry.schema import checked, defaults


@pytest.mark.parametrize(
    ("hint", "value", "expected"),
    [
        (int, 1e3, 1000),
        (float | None, "1e-8", 1e-8),
        (list[str] | None, "y", ["y"]),
        (list[str], [2020], ["2020"]),
        (float | str, "0.5", "0.5"),
    ],
)
def test_a_value_takes_its_declared_type(hint, value, expected):
    typed = checked({"key": value}, {"key": hint}, "group")["key"]
    assert typed == expected and type(typed) is type(expected)


@pytest.mark.parametrize(
    ("hint", "value"), [(int, 1.5), (int, True), (bool, "yes"), (float, float("nan")), (str, [])]
)
def test_a_value_of_another_type_is_refused_by_its_key(hint, value):
    with pytest.raises(InputError, match="group.key is .* Give"):
        checked({"key": value}, {"key": hint}, "group")


@pytest.mark.parametrize("group", GROUPS)
def test_every_option_has_a_summary_and_well_typed_defaults(group):
    for entry in options(group).values():
        assert entry.summary
        assert checked(entry.defaults(), entry.types, group).keys() == entry.types.keys()


@pytest.mark.parametrize(
    "entry",
    [entry for group in GROUPS for entry in options(group).values() if not entry.plugin],
    ids=lambda entry: f"{entry.group}={entry.name}",
)
def test_an_options_file_shows_each_field_with_its_default_and_a_comment(entry):
    text = entry.path.read_text(encoding="utf-8")
    shown = {name: value for name, value in yaml.safe_load(text).items() if name[0] != "_"}
    fields = {name: value for cls in entry.classes for name, value in defaults(cls).items()}
    assert shown == fields
    for name in shown:
        assert re.search(rf"(?m)^{name}:.*  # \S|^# .*\n{name}:", text), f"{name} has no comment"


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"cap": 300}, [200, 283, 300]),
        (PRESET | {"power": 1}, [200, 400, 600]),
        (PRESET | {"scale": 1000}, [1000, 1415, 1733]),
        ({"scale": 50, "power": 1}, [50, 100, 150]),
        (None, [200, 283, 347]),
    ],
)
def test_a_changed_schedule_keeps_the_presets_other_entries(change, expected):
    estimator = {"name": "paper", "m": change}
    stop = {"iterations": 2, "gap": 0}
    trace = fwcli.solve({"n": 10}, "dffcfw", estimator=estimator, stop=stop).trace
    assert [row["m"] for row in trace] == expected


def test_a_cap_alone_keeps_the_growth_of_the_sample():
    trace = fwcli.solve({"n": 10}, {"name": "sfw", "m": {"cap": 10}}, stop={"iterations": 2}).trace
    assert [row["m"] for row in trace] == [4, 9, 10]


@pytest.mark.parametrize(
    ("problem", "advice"),
    [
        ({"name": "design", "factors": {"metal": ["Pt", "Pd"]}}, "Words go in problem.levels"),
        ({"name": "mixture", "parameters": {"rate": 1}}, "a range for each, not a guess"),
    ],
)
def test_a_common_mistake_of_type_is_told_what_to_give(problem, advice):
    with pytest.raises(fwcli.InputError, match=advice):
        fwcli.solve(problem)
