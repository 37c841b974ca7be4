"""The public names load on first use, and an editor still sees what they are."""

import ast
from pathlib import Path

import pytest

import fwcli

STUB = Path(fwcli.__file__).with_suffix(".pyi")


def test_the_stub_names_the_home_of_every_public_name():
    imports = [n for n in ast.parse(STUB.read_text()).body if isinstance(n, ast.ImportFrom)]
    assert {name.asname: node.module for node in imports for name in node.names} == fwcli._HOMES


def test_mypy_knows_what_solve_returns_and_which_hooks_were_checked(tmp_path, monkeypatch):
    api = pytest.importorskip("mypy.api")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MYPYPATH", str(STUB.parents[1]))
    program = """
import fwcli
from fwcli.core.problem import HasProof, offers
reveal_type(fwcli.solve("deconv").gap)
def use(problem: fwcli.Problem, measure: fwcli.Measure) -> None:
    if offers(problem, HasProof):
        reveal_type(problem.prove(measure, 0.0))
    problem.influence(measure)
"""
    quick = ["--follow-imports=silent", "--no-site-packages", f"--cache-dir={tmp_path}"]
    report = api.run([*quick, "--disable-error-code=type-abstract", "-c", program])[0]
    assert 'float"' in report and 'Certificate"' in report
    assert '"Problem" has no attribute "influence"' in report and "Found 1 error" in report
