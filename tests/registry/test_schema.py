import pytest

from fwcli import InputError
from fwcli.registry.catalogue import GROUPS, options
from fwcli.registry.schema import checked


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
