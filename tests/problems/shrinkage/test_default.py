"""The default prior: calibrated on rows of any precision, with intervals that never collapse."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import fwcli
from experiments.bench import calibration
from experiments.bench.calibration import Case
from fwcli import Measure, Shrinkage
from fwcli.problems.shrinkage.posterior import lattice


@pytest.fixture(scope="module")
def weak():
    x, y, se, _ = Case("weak", "equal", 4000).draw(0)
    problem = Shrinkage(y, se=se)
    return x, y, problem, fwcli.solve(problem)


@pytest.mark.parametrize(
    "case",
    [
        Case("weak", "two-valued", 2000),
        Case("noise", "airway-like"),
        Case("spike and t", "airway-like"),
        Case("bimodal", "equal"),
        Case("spike and t", "raw", 2000),
    ],
    ids=lambda case: f"{case.truth}, {case.errors}",
)
def test_the_default_is_calibrated(case):
    found = calibration.figures(case, repeats=2)
    assert not found["unproved"] and not found["unconverged"] and not found["cautioned"]
    assert found.get("excess", 0) < (20 if case.errors == "raw" else 5)
    assert all(found.get(name, 0) < most for name, (_, most) in calibration.TARGETS.items()), found


def test_on_airway_the_default_is_more_likely_than_ashr_and_says_that_it_fits_badly(shared):
    columns = {"columns": ["log2FoldChange"], "se_columns": ["lfcSE"]}
    result = fwcli.solve({"name": "shrinkage", "data": shared / "data/airway.csv.gz"} | columns)
    assert (result.status, result.gap_kind) == ("converged", "proved")
    assert result.details["log_likelihood"] >= -41376.140775
    assert result.details["discoveries"] == pytest.approx(2451, rel=0.1)
    assert "leave the band" in result.details["caution"]


def test_weak_effects_get_intervals_that_cover_them(weak):
    x, _, problem, result = weak
    table = problem.posterior(result.measure)
    assert ((table["lower"] <= x) & (x <= table["upper"])).mean() > 0.93
    assert 0.5 < (table["upper"] - table["lower"]).min() < 0.4 * 2 * 1.96


def test_the_floor_is_the_normal_prior_that_a_likelihood_ratio_test_just_allows():
    # Estimates with less spread than their noise are best explained by the null alone.
    y = 0.98 * stats.norm.ppf((np.arange(400) + 0.5) / 400)
    details = fwcli.solve(Shrinkage(y)).details
    floor = details["fitted"]["floor"]
    cost = (stats.norm.logpdf(y) - stats.norm.logpdf(y, 0, np.hypot(1, floor))).sum()
    assert details["null_share"] == pytest.approx(1) and 2 * cost == pytest.approx(
        stats.chi2.ppf(0.95, 1), rel=0.3
    )


def test_a_fit_gives_new_rows_the_intervals_that_it_gave_its_own(weak):
    _, y, problem, result = weak
    own = problem.posterior(result.measure)
    copies = pickle.loads(pickle.dumps(result.measure)), Measure(result.atoms, result.weights)
    new, again = Shrinkage(y[:3]).posterior(copies[0]), problem.posterior(copies[1])
    for end in ("lower", "upper"):
        np.testing.assert_allclose(new[end], own[end][:3], atol=1e-6)
        np.testing.assert_allclose(again[end], own[end], atol=1e-6)


def test_a_measure_made_by_hand_warns_that_its_intervals_are_its_own(caplog):
    table = Shrinkage([0.0]).posterior(Measure([[0, 0], [0, 1]], [0.999, 0.001]))
    assert table["lower"] == table["upper"] == 0 and "may be too short" in caplog.text


def test_a_far_row_with_a_component_to_itself_keeps_its_raw_interval():
    rng = np.random.default_rng(0)
    y, se = np.append(rng.normal(0, 0.1, 200), 40), np.append(np.full(200, 0.1), 1)
    row = fwcli.solve(Shrinkage(y, se=se)).tables["posterior"].iloc[-1]
    assert (row["lower"], row["upper"]) == pytest.approx((40 - 1.96, 40 + 1.96), abs=0.01)


@settings(max_examples=4)
@given(st.integers(0, 99), st.integers(-9, 9), st.floats(-100, 100))
def test_units_and_origin_change_nothing(seed, power, shift):
    _, y, se, _ = Case("spike and t", "unequal", 60).draw(seed)
    unit, names = 10.0**power, ["posterior_mean", "lower", "upper"]
    plain = fwcli.solve(Shrinkage(y, se=se)).tables["posterior"]
    moved = Shrinkage(unit * (y + shift), se=unit * se, null_value=unit * shift)
    other = fwcli.solve(moved).tables["posterior"]
    np.testing.assert_allclose(other[names] / unit - shift, plain[names], atol=0.05)
    np.testing.assert_allclose(other["lfsr"], plain["lfsr"], atol=1e-3)


def test_interpolated_intervals_are_within_a_hundredth_of_their_width(monkeypatch):
    _, y, se, _ = Case("spike and t", "unequal", 20_000).draw(0)
    se = 1 + se / 10
    problem = Shrinkage(y, se=se)
    measure = fwcli.solve(Shrinkage(y[:1000], se=se[:1000])).measure
    exact = problem.posterior(measure)
    monkeypatch.setattr(lattice, "LEAST_ROWS", 1000)
    quick = problem.posterior(measure)
    errors = np.abs([quick[end] - exact[end] for end in ("lower", "upper")])
    assert np.median(errors) > 0 and (errors / (exact["upper"] - exact["lower"])).max() < 0.01
