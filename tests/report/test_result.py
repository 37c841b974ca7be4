"""A result in Python: printed, drawn, saved and pickled."""

import copy
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import fwcli
from fwcli.cli.main import main
from fwcli.cli.terminal import closing_summary
from fwcli.core.view import Excerpt, Layer, View
from fwcli.runs.documents import read_json

Y = np.array([-1.2, -0.7, 0.1, 3.9, 4.4])
LINE = Layer("line", Y, Y, label="$a<b$")


class Telling(fwcli.Deconvolution):
    def summary(self, measure):
        return {"title": "The <task>", "headline": "It is $5 or $6."}

    def tables(self, measure):
        estimates = {"parameter": ["b", "c"], "estimate": [1234.56789012, 1 / 3]}
        estimates |= {"standard_error": [0.0123456789, np.nan], "note": ["", "flat profile"]}
        rivals = {"x": [0.25, 0.75], "weight": [0.5, 0.5]}
        return {"parameters": estimates, "opponent": rivals, "ranks": {"id": np.arange(30)}}

    def excerpts(self, measure):
        return [Excerpt("The best", {"id": np.arange(30), "p": np.arange(30) / 7}, table="ranks")]

    def views(self, measure):
        line = View("line", "A line", "x", "y", [LINE])
        return [line, View("grid", "A grid", "x", "y", [], panels=[line] * 4)]


@pytest.fixture(scope="module")
def told():
    return fwcli.solve(Telling(Y))


def mean_near_half(atoms, weights):
    return (weights @ atoms[:, 0] - 0.5) ** 2


def test_a_problems_own_words_and_tables_lead(told):
    opening, best, estimates, rivals, closing = str(told).split("\n\n")
    assert opening == "The <task>\nIt is $5 or $6." and repr(told) == str(told)
    assert "0.1429" in best and best.endswith("first 12 rows. All are in tables['ranks'].")
    assert "1234.568" in estimates and "0.01235" in estimates and "c: flat profile." in estimates
    assert rivals.startswith("The opponent's 2 atoms") and "proved" in closing


def test_in_a_notebook_text_stays_text(told):
    page = told._repr_html_()
    assert "The &lt;task&gt;" in page and "1234.568" in page and "tex2jax_ignore" in page


def test_a_saved_result_prints_as_the_command_would_and_saves_again(told, tmp_path):
    first = told.save(tmp_path / "a", plots=False)
    loaded = fwcli.load(first)
    assert closing_summary(first, read_json(first / "summary.json")).startswith(str(loaded))
    assert str(loaded) == str(told).replace("tables['ranks']", "ranks.csv")
    assert np.array_equal(loaded.atoms, told.atoms) and loaded.trace == told.trace
    second = loaded.save(tmp_path / "b", plots=False)
    for file in ("summary.json", "atoms.csv", "influence.csv", "views.json", "parameters.csv"):
        assert (first / file).read_bytes() == (second / file).read_bytes()
    with pytest.raises(fwcli.InputError, match="already holds a run"):
        told.save(first)
    page = (told.save(tmp_path / "c") / "report.html").read_text()
    order = ["The &lt;task&gt;</h1>", "The best", "A grid", "How far to trust", "diagnostics</h2>"]
    assert sorted(order, key=page.index) == order and "objects from Python" in page


def test_a_saved_solve_resumes_to_the_numbers_of_an_unbroken_one(tmp_path):
    cut, whole = (
        fwcli.solve({"name": "deconv", "n": 30}, "dfw", stop={"iterations": n}) for n in (3, 6)
    )
    folder = cut.save(tmp_path / "run", plots=False)
    assert main(["resume", str(folder), "stop.iterations=6", "plots=false"]) == 0
    assert np.array_equal(fwcli.load(folder).atoms, whole.atoms)


def test_a_frames_index_and_a_warning_are_saved(tmp_path):
    frame = pd.DataFrame({"y": Y}, index=pd.Index(list("abcde"), name="gene"))
    saved = fwcli.solve({"name": "deconv", "data": frame}).save(tmp_path / "a", plots=False)
    assert list(fwcli.load(saved).tables["posterior"]["gene"]) == list("abcde")
    idle = fwcli.solve({"name": "design", "model": "~ a", "factors": ["a", "idle"]})
    for result in (idle, fwcli.load(idle.save(tmp_path / "b", plots=False))):
        assert "Warning: The model never uses the factor 'idle'" in str(result)


def test_the_main_pictures_are_one_figure_and_a_named_one_goes_into_given_axes(told):
    figure = told.plot()
    assert len(figure.axes) == 1 + 4 + 1 and figure._repr_png_().startswith(b"\x89PNG")
    mine = Figure((7, 3))
    left, right = mine.subplots(1, 2)
    assert told.plot("influence", ax=right) is mine and right.has_data() and not left.has_data()
    told.plot(ax=left)
    assert left.get_title() == "A line" and left.get_legend() and not mine.legends
    assert tuple(mine.get_size_inches()) == (7, 3)
    with pytest.raises(fwcli.InputError, match="Did you mean 'grid'"):
        told.plot("gird")
    with pytest.raises(fwcli.InputError, match="room for 1"):
        told.plot(["line", "gap"], ax=left)


@pytest.mark.parametrize("algo", ["minimize", "sfw", "dffcfw", "wfw"])
def test_a_result_pickles_with_all_that_it_shows(algo):
    stop = {"iterations": 2}
    if algo == "minimize":
        result = fwcli.minimize(lambda x, w: mean_near_half(x, w), [0, 1], stop=stop)
    else:
        result = fwcli.solve({"name": "deconv", "n": 20}, algo, stop=stop)
    for twin in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        assert str(twin) == str(result) and np.array_equal(twin.weights, result.weights)
        assert twin.tables["trace"].equals(result.tables["trace"])
    assert twin.plot("influence").axes[0].has_data()


def test_a_pickle_of_a_loaded_run_outlives_its_folder(told, tmp_path):
    pickled = pickle.dumps(fwcli.load(told.save(tmp_path / "a", plots=False)))
    shutil.rmtree(tmp_path / "a")
    again = fwcli.load(pickle.loads(pickled).save(tmp_path / "b", plots=False))
    assert list(again.tables["ranks"]["id"]) == list(range(30)) and "The best" in str(again)


def raising(error):
    calls = iter(range(10**6))

    def objective(atoms, weights):
        if next(calls) == 30:
            raise error
        return mean_near_half(atoms, weights) + weights @ np.sin(9 * atoms[:, 0])

    return objective


def test_ctrl_c_warns_or_else_ends_the_callers_loop_too():
    with pytest.warns(RuntimeWarning, match="on_interrupt='raise'"):
        assert fwcli.minimize(raising(KeyboardInterrupt), [0, 1]).status == "interrupted"
    with pytest.raises(KeyboardInterrupt) as caught:
        fwcli.minimize(raising(KeyboardInterrupt), [0, 1], on_interrupt="raise")
    assert "interrupted" in str(caught.value.result)


def test_the_result_of_a_failure_can_be_saved(tmp_path):
    with pytest.raises(fwcli.RunError) as caught:
        fwcli.minimize(raising(ValueError("no luck")), [0, 1])
    summary = read_json(caught.value.result.save(tmp_path / "a", plots=False) / "summary.json")
    assert summary["status"] == "failed" and "no luck" in summary["error"]


def test_a_bar_is_shown_only_on_request(capsys):
    for progress in (False, True):
        fwcli.solve("calibration", "dfw", stop={"iterations": 3}, progress=progress)
        assert ("calibration dfw: 100%" in capsys.readouterr().err) == progress
