"""What release 0.1.0 wrote, and a plugin written for it, still work."""

import shutil
import sys
from pathlib import Path

import pytest

import fwcli
from fwcli.registry import catalogue

RELEASE = Path(__file__).parents[1] / "fixtures" / "release-0.1.0"
FITTED = {"name": "deconv", "n": 400}


# Each was stopped half way: on compressed rows, a penalty, a smoothing, or values of J alone.
@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("compressed", lambda: fwcli.solve(FITTED).objective),
        ("compressed-sliding", lambda: fwcli.solve(FITTED).objective),
        ("constrained", lambda: 0.18),
        ("smoothed", lambda: fwcli.solve({"name": "design", "criterion": "E"}).objective),
        ("derivative-free", lambda: 0.0),
    ],
)
def test_a_half_done_run_loads_and_resumes_to_the_optimum(cli, name, optimum):
    shutil.copytree(RELEASE / name, "old")
    if Path("old/summary.json").exists():  # otherwise it was killed
        assert fwcli.load("old").status == "budget"
    cli("resume", "old", "stop.iterations=500")
    after = fwcli.load("old")
    assert after.status == "converged"
    assert after.objective == pytest.approx(optimum(), abs=3e-8)


def test_a_half_done_staged_run_is_reported(cli):
    shutil.copytree(RELEASE / "constrained", "old")
    assert "0.1755" in Path(cli("report", "old").out.strip()).read_text()


def test_the_released_example_plugin_runs_unchanged(cli, solve, request):
    shutil.copytree(RELEASE / "fwcli_example", "site/fwcli_example")
    (record := Path("site/fwcli_example-1.dist-info")).mkdir()
    (record / "METADATA").write_text("Name: fwcli-example\nVersion: 1\n")
    (record / "entry_points.txt").write_text("[fwcli.plugins]\nexample = fwcli_example\n")
    sys.path.insert(0, str(Path("site").resolve()))
    for cached in (catalogue.plugin_options, catalogue._options):
        cached.cache_clear()
        request.addfinalizer(cached.cache_clear)
    for algo, lmo in (("sliding", "auto"), ("averaging", "random_search")):
        words = f"algo={algo}", f"lmo={lmo}", "stop.iterations=40"
        folder = solve("problem=spread", "problem.high=2", *words, into=algo)
        # Half the mass at each end of [0, 2] has variance 1.
        assert fwcli.load(folder).objective == pytest.approx(-1, abs=0.02)
