import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fwcli
from fwcli import Box, Measure
from fwcli.problems.matching.mmd import MeanDiscrepancy
from fwcli.problems.matching.sample import Sample


@given(seed=st.integers(0, 10**6), dim=st.integers(1, 5), outlier=st.sampled_from([0.0, 300.0]))
def test_the_objective_is_the_double_sum_of_the_kernel(seed, dim, outlier):
    rng = np.random.default_rng(seed)
    data, measure = (Measure(rng.standard_normal((n, dim)), rng.random(n)) for n in (400, 6))
    data.atoms[0] += outlier
    bandwidth = 0.5 + rng.random(dim)
    points = np.vstack([measure.atoms, data.atoms]) / bandwidth
    signed = np.append(measure.weights, -data.weights)
    kernel = np.exp(-0.5 * np.square(points[:, None] - points).sum(axis=2))
    problem = MeanDiscrepancy(Sample(data, Box.around(data.atoms)), bandwidth)
    assert problem.objective(measure) == pytest.approx(signed @ kernel @ signed, abs=1e-12)


def test_a_weighted_table_of_three_rows_is_its_own_coreset(tmp_path):
    path = tmp_path / "rows.csv"
    path.write_text("a,b,count\n0,0,1\n1,3,2\n4,1,5\n2,2,0\n")
    result = fwcli.solve({"name": "mmd", "data": path, "weight_column": "count"})
    heavy = result.weights > 1e-6
    assert result.atoms[heavy] == pytest.approx(np.array([[0, 0], [1, 3], [4, 1]]), abs=1e-4)
    assert result.weights[heavy] == pytest.approx([1 / 8, 2 / 8, 5 / 8], abs=1e-5)


def test_an_outlier_does_not_widen_the_default_bandwidth(tmp_path):
    path = tmp_path / "rows.csv"
    path.write_text("x\n" + "".join(f"{x}\n" for x in [*range(10), 10**6]))
    assert fwcli.solve({"name": "mmd", "data": path}).details["bandwidth"][0] < 10


def test_a_coreset_is_far_closer_than_as_many_random_rows():
    points = np.random.default_rng(0).standard_normal((300, 2))
    problem = MeanDiscrepancy(Sample(Measure(points), Box.around(points)), np.ones(2))
    result = fwcli.solve(problem, "fcfw", stop={"iterations": 19})
    assert len(result.measure) <= 20
    # k independent draws have E MMD² = (1 − E k(y, y′))/k, and E k = 1/3 here.
    assert result.objective < 0.1 * (2 / 3) / 20
    assert result.details["mmd"] == pytest.approx(np.sqrt(result.objective))


@pytest.mark.parametrize(
    "settings, words",
    [
        ({"bandwidth": 0}, "problem.bandwidth"),
        ({"bandwidth": [1, 2, 3]}, "each of the 2 coordinates"),
        ({"clusters": 0}, "problem.clusters"),
    ],
)
def test_bad_settings_are_refused_by_name(settings, words):
    with pytest.raises(fwcli.InputError, match=words):
        fwcli.solve({"name": "mmd", **settings})
