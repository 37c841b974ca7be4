"""Tables and arrays given from Python."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from omegaconf import OmegaConf

import fwcli
from fwcli.inputs.frames import FrameTable

Y = np.array([-2.1, -1.9, 0.2, 3.0, 3.3, 2.8])
SE = np.array([0.5, 0.4, 0.6, 0.5, 0.3, 0.5])
INDEX = pd.Index([5, 3, 4, 0, 2, 1], name="gene")
COLUMNS = {"y": Y.tolist(), "se": SE.tolist()}
NORMAL = "-(y - m)^2/(2*se^2)"
MASKED = np.ma.masked_equal(np.insert(Y, 1, -999), -999)


def polars(columns):
    return pytest.importorskip("polars").DataFrame(columns)


KINDS = {
    "pandas": pd.DataFrame,
    "nullable": lambda columns: pd.DataFrame(columns).convert_dtypes(),
    "polars": polars,
    "lazy polars": lambda columns: polars(columns).lazy(),
    "arrow": pa.table,
    "lists": dict,
    "masked arrays": lambda columns: {
        name: np.ma.masked_equal([-999 if v is None else v for v in values], -999)
        for name, values in columns.items()
    },
    "DictConfig": OmegaConf.create,
    "records": lambda columns: pd.DataFrame(columns).to_dict("records"),
    "structured": lambda columns: pd.DataFrame(columns).to_records(index=False),
}


def means(problem):
    return fwcli.solve(problem).tables["posterior"]["posterior_mean"]


@pytest.fixture(scope="module")
def expected():
    return means(fwcli.Deconvolution(Y, se=SE)).to_numpy()


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_table_is_fitted_and_a_missing_row_keeps_its_place(kind, expected):
    data = KINDS[kind]({"y": [None, *Y.tolist()], "se": [1.0, *SE.tolist()]})
    found = means({"name": "deconv", "data": data, "se_columns": "se"})
    assert found.to_numpy() == pytest.approx([np.nan, *expected], nan_ok=True)


@pytest.mark.parametrize("kind", ["pandas", "nullable", "polars", "arrow", "masked arrays"])
def test_a_mixture_leaves_out_the_rows_that_miss_a_value_that_it_uses(kind, expected):
    columns = {"y": [None, *Y.tolist()], "se": [1.0, *SE.tolist()], "unused": [1.0] + [None] * 6}
    found = means(fwcli.Mixture(KINDS[kind](columns), {"m": [-5, 5]}, log_likelihood=NORMAL))
    assert found.to_numpy() == pytest.approx([np.nan, *expected], abs=1e-4, nan_ok=True)


CLASSES = {
    "Shrinkage": lambda y: fwcli.Shrinkage(y, 0.5),
    "Deconvolution": lambda y: fwcli.Deconvolution(y, 0.5),
    "PoissonMixture": lambda y: fwcli.PoissonMixture(y),
    "BinomialMixture": lambda y: fwcli.BinomialMixture(y, 20),
    "Mixture": lambda y: fwcli.Mixture({"y": y, "se": 1}, {"m": [0, 20]}, log_likelihood=NORMAL),
}


@pytest.mark.parametrize("name", CLASSES)
def test_every_class_copies_its_rows_obeys_their_mask_and_keeps_their_index(name):
    counts = np.array([0.0, 1, 9, 12, 2, 11])
    result = fwcli.solve(CLASSES[name](y := counts.copy()))
    y[0] = 5
    labelled = means(CLASSES[name](pd.Series(counts, INDEX)))
    assert labelled.index.equals(INDEX)
    assert result.tables["posterior"]["posterior_mean"].tolist() == labelled.tolist()
    masked = fwcli.solve(CLASSES[name](np.ma.masked_equal(np.insert(counts, 1, -999), -999)))
    np.testing.assert_array_equal(
        masked.tables["posterior"]["posterior_mean"], np.insert(labelled.to_numpy(), 1, np.nan)
    )
    assert (masked.details["rows"], masked.details["rows_missing"]) == (7, 1)


def test_a_frame_comes_back_as_it_was_given(expected):
    days = pd.date_range("2024-01-01", periods=6)
    frame = pd.DataFrame(COLUMNS | {"day": days, "arm": pd.Categorical(list("aabbcc"))}, INDEX)
    given = frame.copy()
    result = fwcli.solve({"name": "deconv", "data": given, "se_columns": "se"})
    given.iloc[0, 0] = 50
    posterior = result.tables["posterior"]
    pd.testing.assert_frame_equal(posterior[frame.columns], frame)
    assert frame.assign(mean=posterior["posterior_mean"])["mean"].tolist() == pytest.approx(
        expected
    )


def test_an_index_names_rows_and_is_never_a_coordinate():
    index = pd.MultiIndex.from_arrays([[7, 7, 8, 8, 9, 9], range(6)], names=["subject", None])
    table = FrameTable("data", pd.DataFrame(COLUMNS, index))
    assert table.numeric_names() == ["y", "se"]
    assert table.words("subject") == list("778899")


def test_a_masked_coordinate_was_not_measured():
    y = np.c_[Y, np.where(Y == 3, np.nan, -Y)]
    masked = np.ma.masked_equal(np.nan_to_num(y, nan=-999), -999)
    assert fwcli.solve(fwcli.Deconvolution(masked)).objective == (
        fwcli.solve(fwcli.Deconvolution(y)).objective
    )


def test_the_files_of_a_design_may_be_frames():
    """Half the weight at K·max/(2K + max) and half at max is optimal for Michaelis-Menten."""
    result = fwcli.solve(
        {
            "name": "design",
            "model": "V*x/(K + x)",
            "parameters": {"V": 3, "K": 3},
            "prior": pd.DataFrame({"v": [1.0], "k": [1.0]}),
            "candidates": {"x": np.arange(9) / 4},
            "existing": pd.DataFrame({"x": [2.0]}),
            "score": {"x": [0.5, 2]},
            "runs": 1,
        }
    )
    assert sorted(result.tables["run_sheet"]["x"]) == [0.5, 2]


def test_a_whole_study_may_be_a_dict_config():
    study = {
        "name": "moments",
        "objective": "E[x^2]",
        "constraints": ["E[x] = 1"],
        "bounds": [0, 3],
    }
    result = fwcli.solve(OmegaConf.create(study), stop=OmegaConf.create({"gap": 1e-7}))
    assert result.objective == pytest.approx(1, abs=1e-6)


def test_the_atoms_of_a_result_start_another_run():
    first = fwcli.solve(problem := fwcli.Deconvolution(Y, se=SE))
    again = fwcli.solve(problem, "fcfw", start=first.tables["atoms"], stop={"iterations": 1})
    assert again.trace[0]["objective"] == pytest.approx(first.objective)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fwcli.Shrinkage(pd.Series(Y, INDEX), se=pd.Series(SE)), "by label or by position"),
        (lambda: FrameTable("d", {"y": pd.Series(Y, INDEX), "se": pd.Series(SE)}), "by label"),
        (lambda: fwcli.Shrinkage(MASKED, se=[1, 1, 1, -1, 1, 1, 1]), r"se\[3"),
        (lambda: fwcli.Shrinkage(np.ma.masked_all(3)), "Every row has a missing value"),
        (lambda: fwcli.Measure([MASKED, MASKED]), "must be finite"),
        (lambda: fwcli.Shrinkage(pd.Series(pd.to_timedelta(Y, "D"))), "must be numbers"),
        (lambda: fwcli.Deconvolution(Y + 1j), "must be numbers"),
        (lambda: fwcli.Measure(MASKED), "must be finite"),
        (lambda: FrameTable("d", {"y": Y, "se": SE[:2]}), "lengths {'y': 6, 'se': 2}"),
        (lambda: FrameTable("d", {"y": np.eye(2)}), "not a table"),
        (lambda: FrameTable("d", object()), "Give a pandas or polars frame"),
        (lambda: FrameTable("d", pd.DataFrame(np.eye(2), columns=["y"] * 2)).find("y"), "than one"),
        (
            lambda: FrameTable("d", pd.DataFrame({"y": [1, "?"]}, ["a", "b"])).numbers("y"),
            "index b",
        ),
    ],
)
def test_what_could_be_misread_is_refused(make, message):
    with pytest.raises(fwcli.InputError, match=message):
        make()
