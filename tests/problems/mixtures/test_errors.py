"""Standard errors from the columns that result tables hold, and rows with cells missing."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fwcli

RNG = np.random.default_rng(0)
SE = RNG.uniform(0.5, 2, 40)
Y = RNG.normal(RNG.choice([0.0, 4.0], 40), SE)
Z90 = stats.norm.ppf(0.95)
COLUMNS = {
    "y": Y,
    "var": SE**2,
    "z": Y / SE,
    "p": 2 * stats.norm.sf(np.abs(Y / SE)),
    "log10p": -np.log10(2 * stats.norm.sf(np.abs(Y / SE))),
    "low": Y - Z90 * SE,
    "high": Y + Z90 * SE,
}
WAYS = [
    {"variance_columns": ["var"]},
    {"statistic_columns": ["z"]},
    {"p_columns": ["p"]},
    {"interval_columns": ["low", "high"], "interval_level": 0.9},
    {"log_p_columns": ["log10p"]},
]


@pytest.fixture
def solved(tmp_path):
    def solve(cells, **settings):
        pd.DataFrame(cells).to_csv(tmp_path / "t.csv", index=False)
        problem = {"name": "deconv", "data": tmp_path / "t.csv", "columns": ["y"]}
        return fwcli.solve(problem | settings)

    return solve


def log_likelihood(result, y=Y, se=SE):
    atoms, weights = result.measure.atoms.T, result.measure.weights
    return np.log(stats.norm.pdf(y[:, None], atoms, se[:, None]) @ weights).sum()


@pytest.mark.parametrize("way", WAYS, ids=lambda way: next(iter(way)))
def test_each_way_gives_the_standard_errors(solved, way):
    result = solved(COLUMNS, **way)
    assert result.details["log_likelihood"] == pytest.approx(log_likelihood(result), abs=1e-9)


@pytest.mark.parametrize("way", WAYS[2:], ids=lambda way: next(iter(way)))
def test_odds_ratios_are_fitted_as_logarithms(solved, way):
    ratios = COLUMNS | {name: np.exp(COLUMNS[name]) for name in ("y", "low", "high")}
    result = solved(ratios, ratios=True, **way)
    assert result.details["log_likelihood"] == pytest.approx(log_likelihood(result), abs=1e-9)


def test_intervals_of_ratios_are_noticed(solved, caplog):
    solved({name: np.exp(COLUMNS[name]) for name in ("y", "low", "high")}, **WAYS[3])
    assert "problem.ratios=true" in caplog.text


def test_p_values_rounded_to_0_or_1_claim_no_more_than_the_table_shows(solved):
    result = solved({"y": [9.0, 3.0, 0.0, 0.1], "p": [0, 0.002, 1, 1]}, p_columns=["p"])
    y = np.array([9.0, 3.0])
    assert result.details["rows_uninformative"] == 2
    expected = log_likelihood(result, y, y / stats.norm.isf(0.001))
    assert result.details["log_likelihood"] == pytest.approx(expected)


def test_a_p_value_too_small_for_a_float_is_taken_by_its_logarithm(solved):
    minus_log = -(np.log(2) + stats.norm.logsf(50)) / np.log(10)
    result = solved({"y": [100.0], "l": [minus_log]}, log_p_columns=["l"])
    assert result.details["log_likelihood"] == pytest.approx(stats.norm.logpdf(0, 0, 2))


PAIRS = {"columns": ["y", "v"], "covariance_columns": ["a", "b", "c"]}


@pytest.mark.parametrize(
    ("cells", "settings", "message"),
    [
        ({"s": [1, 1e-72]}, {"se_columns": ["s"]}, "row 2, column 's' is 1e-72: .*too small"),
        ({"s": [1, -1]}, {"variance_columns": ["s"]}, "row 2, column 's' .*variance must be"),
        ({"s": [0.5, 7.2]}, {"p_columns": ["s"]}, "row 2, column 's' .*between 0 and 1"),
        ({"a": [0, 3], "b": [2, 1]}, {"interval_columns": ["a", "b"]}, "row 2, column 'a'.*below"),
        ({"s": [1, 1]}, {"se_columns": ["s"], "p_columns": ["s"]}, "se_columns and problem.p_"),
        ({"y": [1, -2], "s": [1, 4]}, {"statistic_columns": ["s"]}, "both signs and 's' has only"),
        ({"s": [1, -1]}, {"log_p_columns": ["s"]}, "row 2, column 's' .*cannot be negative"),
        ({"y": [1, -1]}, {"ratios": True}, "row 2, column 'y' .*ratio must be positive"),
        ({"v": 0, "a": 1, "b": [0, 1.5], "c": 1}, PAIRS, "row 2, column 'b' is 1.5: a covariance"),
        ({"v": 0, "a": 1, "b": 0, "c": [1, 0]}, PAIRS, "row 2, column 'c' is 0: a variance"),
    ],
)
def test_a_bad_cell_is_refused_with_its_true_cause(solved, cells, settings, message):
    with pytest.raises(fwcli.InputError, match=message):
        solved({"y": [1.0, 2.0]} | cells, **settings)


def test_a_table_of_frequencies_gets_no_guess_at_its_counts(solved):
    with pytest.raises(fwcli.InputError, match="weight_column") as refusal:
        solved({"z": [0, 1], "count": [30, 12]}, name="poisson_mixture", columns=None)
    assert "[count]" not in str(refusal.value)


@pytest.mark.parametrize("empty", ["v", "c"])
@pytest.mark.parametrize(
    "noise", [{"variance_columns": ["a", "c"]}, {"covariance_columns": ["a", "b", "c"]}], ids=str
)
def test_a_row_with_one_empty_coordinate_counts_for_the_other(solved, noise, empty):
    cells = pd.DataFrame({"y": [0.0, 1, 6, np.nan], "v": [1.0, 0, 2, np.nan], "a": 1.0, "c": 4.0})
    cells["b"] = b = 0.0 if "variance_columns" in noise else 1.2
    cells.loc[2, [empty, "b"]] = np.nan
    result = solved(cells, columns=["y", "v"], **noise)
    atoms, weights = result.measure.atoms, result.measure.weights
    rows = [stats.multivariate_normal.pdf(atoms, y, [[1, b], [b, 4]]) for y in ([0, 1], [1, 0])]
    expected = np.log(np.vstack([*rows, stats.norm.pdf(atoms[:, 0], 6)]) @ weights).sum()
    assert (result.status, result.details["rows_missing"]) == ("converged", 1)
    assert result.details["log_likelihood"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("way", "name", "questioned"),
    [
        *[("p", name, True) for name in ("padj", "adj.P.Val", "FDR", "q_value")],
        *[("p", name, False) for name in ("pvalue", "P", "p_chisq")],
        ("se", "P.Value", True),
        ("statistic", "p", True),
        ("se", "pooled_se", False),
    ],
)
def test_a_column_named_for_another_use_is_questioned(solved, caplog, way, name, questioned):
    solved({"y": [1.0, 2.0], name: [0.3, 0.1]}, **{f"{way}_columns": [name]})
    assert (f"'{name}' sounds" in caplog.text) == questioned
