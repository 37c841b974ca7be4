"""Whole fits and designs, against published values and closed forms."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fwcli
from fwcli.cli.main import main
from fwcli.runs.read import read_contents

EXAMPLES = Path(__file__).parents[3] / "examples" / "dosing"
ORAL = {"gut": "-ka*gut", "body": "ka*gut - ke*body"}
REFERENCES = {
    "theophylline.csv": {
        "group_column": "subject",
        "parameters": {"ka": [0.1, 20], "ke": [0.001, 2], "V": [0.05, 5]},
        "states": ORAL,
        "initial": {"gut": "dose"},
        "model": "conc ~ normal(body/V, 0.7)",
    },
    "phenobarb.csv": {
        "group_column": "Subject",
        "parameters": {"cl": [0.001, 0.02], "v": [0.3, 3]},
        "states": {"body": "-(cl/v)*body"},
        "model": "conc ~ normal(body/(v*Wt), 2.8)",
    },
}


@pytest.mark.parametrize(
    ("name", "value"), [("theophylline.csv", -142.3555), ("phenobarb.csv", -427.276)]
)
def test_reference_fits_are_reached_from_the_raw_files(shared, name, value):
    data = str(shared / "data" / name)
    result = fwcli.solve({"name": "mixture", "data": data, **REFERENCES[name]})
    assert (result.status, result.gap_kind) == ("converged", "searched")
    assert result.details["log_likelihood"] == pytest.approx(value, abs=5e-4)


def test_pmetrics_example_is_read_as_six_lagged_doses(shared, predicted):
    path, point = shared / "data" / "pmetrics_ex.csv", {"ka": 0.6, "ke": 0.05, "lag": 1.3}
    settings = {"states": ORAL, "doses": {"gut": {"lag": "lag"}}, "model": "OUT ~ normal(body, 1)"}
    table = pd.read_csv(path, na_values=".")
    pairs = table.dropna(subset="OUT").reset_index().merge(table.dropna(subset="DOSE"), on="ID")
    since = np.maximum(pairs["TIME_x"] - pairs["TIME_y"] - 1.3, 0)
    amounts = pairs["DOSE_y"] * 0.6 / 0.55 * (np.exp(-0.05 * since) - np.exp(-0.6 * since))
    expected = amounts.groupby(pairs["index"]).sum()
    np.testing.assert_allclose(predicted(path.read_text(), point, **settings), expected, 1e-11)


def test_a_shared_rate_is_recovered_from_exact_levels():
    time, ke = np.tile([0, 1, 3, 8], 2), np.repeat([0.1, 0.4], 4)
    level = 10 * 1.5 / (1.5 - ke) * (np.exp(-ke * time) - np.exp(-1.5 * time))
    data = {"ID": np.repeat([1, 2], 4), "TIME": time, "AMT": 10 * (time == 0), "DV": level}
    study = {"parameters": {"ke": [0.05, 0.5]}, "shared": {"ka": [1, 3]}, "intervals": False}
    study |= {"states": ORAL, "model": "DV ~ normal(body, 0.2)"}
    result = fwcli.solve({"name": "mixture", "data": data, **study})
    assert result.details["shared"]["ka"] == pytest.approx(1.5, abs=1e-4)
    np.testing.assert_allclose(np.sort(result.atoms[:, 0]), [0.1, 0.4], atol=1e-4)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dosing") / "run"
    assert (
        main(["run", str(EXAMPLES / "study.yaml"), f"hydra.run.dir={folder}", "plots=false"]) == 0
    )
    return folder


def test_the_predictive_check_of_a_true_model_holds_the_observed_median(run):
    (view,) = (view for view in read_contents(run).views if view.name == "predictive_check")
    band, line = (layer for layer in view.layers if layer.label.endswith("median"))
    assert np.all((band.z <= line.y) & (line.y <= band.y))


@pytest.mark.parametrize("levels", [["new,11.5,.,.,.,4.9,64"], []])
def test_apply_gives_a_new_patients_curve(run, tmp_path, levels):
    patient = tmp_path / "patient.csv"
    patient.write_text("\n".join(["ID,TIME,AMT,ADDL,II,DV,WT", "new,0,300,2,12,.,64", *levels]))
    place = f"hydra.run.dir={tmp_path / 'new'}"
    assert main(["apply", str(run), str(patient), place, "plots=false"]) == 0
    curve, fit = pd.read_csv(tmp_path / "new" / "curves.csv"), fwcli.load(run)

    def median(times):
        volume = 64 * fit.atoms[:, 1, None, None]
        ke = fit.atoms[:, 0, None, None] / volume
        since = np.maximum(np.subtract.outer(times, [0, 12, 24]), 0)
        return (360 / (1.2 - ke) / volume * (np.exp(-ke * since) - np.exp(-1.2 * since))).sum(
            axis=2
        )

    weights = fit.weights * np.exp(-50 * len(levels) * np.log(median([11.5])[:, 0] / 4.9) ** 2)
    expected = weights @ median(curve["TIME"].to_numpy()) / weights.sum() * np.exp(0.005)
    assert curve["TIME"].max() == 36
    np.testing.assert_allclose(curve["individual_prediction"], expected, rtol=1e-9, atol=1e-12)


def test_box_and_lucas_design_comes_from_its_reactions():
    states, guesses = {"a": "-k1*a", "b": "k1*a - k2*b"}, {"k1": 0.7, "k2": 0.2}
    study = {"factors": {"hours": [0, 20]}, "states": states, "initial": {"a": 1}, "model": "b"}
    result = fwcli.solve({"name": "design", "parameters": guesses, **study})
    assert result.gap_kind == "searched"
    np.testing.assert_allclose(np.sort(result.atoms[:, 0]), [1.23, 6.86], atol=5e-3)


def test_a_nonlinear_design_in_time_and_dose_is_that_of_its_closed_form():
    study = {"name": "design", "factors": {"t": [0, 4], "dose": [1, 2]}}
    study |= {"parameters": {"k": 1.5, "b": 0.3}, "variance": "0.1 + mean^2"}
    ours = fwcli.solve(
        study | {"states": {"x": "-k*x^2"}, "initial": {"x": "dose"}, "model": "x + b"}
    )
    closed = fwcli.solve(study | {"model": "dose/(1 + k*dose*t) + b"})
    assert ours.status == "converged"
    assert ours.objective == pytest.approx(closed.objective, abs=1e-7)
