import numpy as np
import pytest

import fwcli


def test_the_result_says_that_the_gap_shows_stationarity_only():
    result = fwcli.solve("interaction")
    assert result.status == "converged"
    assert any("stationarity only" in note for note in result.notes)


def test_pure_attraction_collapses_to_one_atom():
    result = fwcli.solve({"name": "interaction", "repulsion": 0, "attraction": 3})
    assert result.objective == pytest.approx(-1.5)
    assert np.ptp(result.atoms) < 1e-4


def test_long_repulsion_splits_the_mass_between_the_ends():
    problem = {"name": "interaction", "attraction": 0, "repulsion_range": 1, "bounds": [0, 1]}
    result = fwcli.solve(problem)
    assert result.objective == pytest.approx((1 + np.exp(-0.5)) / 4)
    np.testing.assert_allclose(result.atoms[:, 0], [0, 1])


def test_the_default_energy_is_not_convex():
    def energy(measure):
        return fwcli.solve("interaction", start=measure, stop={"iterations": 0}).objective

    cluster = fwcli.Measure([-2.0, -1.2])
    mirrored = fwcli.Measure(-cluster.atoms)
    assert energy(cluster.mix(mirrored, 0.5)) > energy(cluster) + 0.01
