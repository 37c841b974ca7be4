import os
import shlex
import subprocess
import sys

import pytest

from fwcli.cli.completion import completions
from fwcli.registry.catalogue import GROUPS, options
from fwcli.registry.matching import pairs


def test_list_shows_every_option_and_every_working_pair(cli):
    *groups, table, _ = cli("list").out.split("\n\n")
    for group, text in zip(GROUPS, groups, strict=False):
        assert [line.split()[0] for line in text.splitlines()] == [group, *options(group)]
    algos, *rows = (line.split() for line in table.splitlines()[1:])
    shown = {r[0]: [a for a, c in zip(algos, r[1:], strict=True) if c == "yes"] for r in rows}
    assert shown == pairs() and "sfw" not in shown["residual_entropy"]


def test_list_shows_an_options_settings(cli):
    shown = cli("list", "problem=deconv").out
    assert "problem.n=1500" in shown and "one of three_atoms, gaussian" in shown


def test_list_loads_no_slow_library(spawn):
    script = "import sys; from fwcli.cli.main import main; main(['list']); print(*sys.modules)"
    loaded = set(spawn(program=("-c", script)).communicate()[0].split())
    assert "fwcli.problems.mixtures.deconv" in loaded
    slow = {"hydra", "pandas", "matplotlib", "sympy", "joblib", "scipy.linalg", "scipy.special"}
    assert not loaded & slow


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("re", ["report", "resume"]),
        ("run alg", ["algo.", "algo="]),
        ("run algo=df", ["algo=dffcfw", "algo=dfw"]),
        ("run -m algo=dfw,sl", ["algo=dfw,sliding"]),
        ("run problem=poisson_mixture problem.exp", ["problem.exposure_column="]),
        ("run problem.truth=g", ["problem.truth=gaussian"]),
        ("run problem.data=ge", []),
        ("resume DIR stop.g", ["stop.gap="]),
        ("report DIR --format p", ["pdf", "png"]),
    ],
)
def test_completions(line, expected):
    *before, word = line.split()
    assert completions(before, word) == expected


def test_bash_completes_through_the_installed_script():
    script = f"""
    fwcli() {{ {shlex.quote(sys.executable)} -m fwcli "$@"; }}
    eval "$(fwcli -sc install=bash)"
    COMP_LINE='fwcli run algo=sli seed=1' COMP_POINT=18
    _fwcli fwcli
    printf '[%s]' "${{COMPREPLY[@]}}"
    """
    shown = subprocess.run(["bash", "-c", script], capture_output=True, text=True, env=os.environ)
    assert (shown.stdout, shown.stderr) == ("[sliding ]", "")
