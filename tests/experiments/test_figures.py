import re
from pathlib import Path

import numpy as np
import pytest

import fwcli
from experiments.figures.__main__ import figures, main
from experiments.figures.lab import slope
from fwcli.cli.overrides import read_request
from fwcli.cli.plan import planned, planning
from fwcli.registry.catalogue import EXPERIMENT, options
from fwcli.runs.execute import opened

DOCS = Path(__file__).resolve().parents[2] / "docs"


@pytest.mark.parametrize("preset", options(EXPERIMENT))
def test_the_first_and_last_job_of_each_preset_can_be_built(preset):
    with planning(read_request([f"experiment={preset}"], sweep=True)) as plan:
        jobs = planned(plan.grid())
    for entry in (jobs[0], jobs[-1]):
        with opened(entry.config) as (job, _):
            assert {job.stop.iterations, job.stop.objective_calls, job.stop.seconds} != {None}


def test_every_figure_is_shown_in_the_docs():
    text = "".join(page.read_text() for page in DOCS.glob("*.md"))
    shown = set(re.findall(r"\(figures/(\w+)\.png\)", text))
    assert shown >= figures().keys()
    assert all((DOCS / f"figures/{name}.png").is_file() for name in shown)


def test_a_quick_figure_is_drawn_from_its_runs_and_stays_under_theorem_1(tmp_path):
    assert main(["--quick", "--out", str(tmp_path), "dfw-rate", "stop.iterations=40"]) == 0
    assert {path.suffix for path in tmp_path.glob("dfw_rate.*")} == {".png", ".pdf", ".txt"}
    share = re.search(r"at most (\S+) of the bound", (tmp_path / "dfw_rate.txt").read_text())
    assert 0 < float(share[1]) < 1


def test_an_unknown_figure_is_refused_with_the_nearest(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["dfw_rat"])
    assert "Did you mean 'dfw_rate'" in capsys.readouterr().err


def test_slope_is_the_power_of_a_power_law():
    x = np.arange(1.0, 9)
    assert slope(x, 3 / np.sqrt(x)) == pytest.approx(-0.5)


def test_the_trace_has_the_exact_h_at_the_atom_that_an_estimate_chose():
    """From δ₀, J = (E x − 1)² has h(x) = −2x on [0, 1], and any fair estimate chooses x = 1."""
    problem = {"name": "calibration", "cost": "x", "bounds": [0, 1]}
    options = {"start": fwcli.Measure([0.0]), "stop": {"iterations": 1}, "diagnostics": True}
    result = fwcli.solve(problem, "dffcfw", **options)
    assert result.trace[0]["exact_influence"] == pytest.approx(-2, abs=1e-3)
