"""Signed measures. Expected spikes are those that made the signal, or solve it in closed form."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fwcli

T = np.linspace(0, 1, 60)
BUMPS = {"kernel": "exp(-(t - x)^2/0.01)", "parameters": {"x": [0, 1]}}


def spikes(algo=None, stop=None, **keys):
    return fwcli.solve({"name": "spikes", **keys}, algo, stop=stop)


def bumps(places):
    return np.exp(-((T - np.reshape(places, (-1, 1))) ** 2) / 0.01)


def smoothed(sigma, ends, sources):
    """A table whose sum of squares is the kernel norm of exp(−d²/2σ²)."""
    t = np.arange(ends[0] - 6 * sigma, ends[1] + 6 * sigma, sigma / 8)
    size = (2 / np.pi / 64) ** 0.25
    y = sum(a * size * np.exp(-(((t - x) / sigma) ** 2)) for x, a in sources.items())
    kernel = f"{size}*exp(-((t - x)/{sigma})^2)"
    return {"data": {"t": t, "y": y}, "kernel": kernel, "parameters": {"x": ends}, "signed": True}


def assert_spikes(result, expected, kind="proved", atol=1e-6):
    assert (result.status, result.gap_kind) == ("converged", kind)
    found = result.tables["spikes"].to_numpy()[:, : len(expected[0])]
    np.testing.assert_allclose(found, expected, atol=atol)


@pytest.mark.parametrize(("keys", "value"), [({"penalty": 0.1}, 0.29), ({"bound": 2.8}, 0.01)])
def test_far_spikes_are_each_shrunk_by_the_penalty_and_refitted_in_full(keys, value):
    result = spikes(**smoothed(0.05, [0, 1], {0.2: 2, 0.8: -1}), **keys)
    assert_spikes(result, [[0.2, 1.9, 2], [0.8, -0.9, -1]])
    assert result.objective == pytest.approx(value, abs=1e-9)


def test_a_large_penalty_joins_two_near_spikes_in_one():
    result = spikes(**smoothed(1, [-3, 3], {-0.5: 1, 0.5: 1}), penalty=0.5)
    assert_spikes(result, [[0, 1.2649938052]])
    assert result.objective == pytest.approx(0.8064259962, abs=1e-9)


def test_lanczos_three_decays_are_recovered_and_no_others():
    t, truth = np.arange(24) * 0.05, [[1, 0.0951], [3, 0.8607], [5, 1.5576]]
    data = {"t": t, "y": sum(a * np.exp(-rate * t) for rate, a in truth)}
    assert_spikes(spikes(data=data, kernel="exp(-rate*t)", parameters={"rate": [0, 10]}), truth)


@pytest.mark.parametrize("baseline", [0, 5])
def test_three_rises_are_recovered_by_a_formula_or_a_function(baseline):
    t, truth = np.arange(100.0), [[0.1, 3], [0.2, 2], [0.5, 1]]
    data = {"t": t, "y": baseline + sum(a * (1 - np.exp(-r * t)) for r, a in truth)}
    kernel = (lambda t, r: 1 - np.exp(-r * t)) if baseline else "1 - exp(-r*t)"
    result = spikes(data=data, kernel=kernel, parameters={"r": [0, 1]}, baseline=bool(baseline))
    assert_spikes(result, truth)
    assert result.details.get("baseline", 0) == pytest.approx(baseline)


def test_sources_in_an_image_are_placed_between_its_pixels():
    i, j = np.indices((10, 10)).reshape(2, -1)
    truth = [[2.3, 6.6, 1], [7.2, 2.9, 2]]
    y = sum(a * np.exp(-((i - u) ** 2 + (j - v) ** 2) / 3) for u, v, a in truth)
    keys = {"kernel": "exp(-((i - u)^2 + (j - v)^2)/3)", "parameters": {"u": [0, 9], "v": [0, 9]}}
    assert_spikes(spikes(data={"i": i, "j": j, "y": y}, penalty=0.01, **keys), truth, atol=0.005)


def test_a_stated_noise_gives_no_spikes_in_noise():
    for seed in range(5):
        data = {"t": T, "y": np.random.default_rng(seed).normal(0, 0.3, len(T))}
        result = spikes(data=data, noise=0.3, signed=True, **BUMPS)
        assert (result.status, len(result.tables["spikes"])) == ("converged", 0)
    assert result.plot() is not None


def test_a_weight_counts_as_so_many_rows():
    y, weights = bumps(0.4)[0] + np.sin(40 * T) / 5, np.arange(len(T)) % 3
    keys = {"penalty": 0.5, "baseline": True, "columns": "y", **BUMPS}
    weighted = spikes(data={"t": T, "y": y, "w": weights}, weight_column="w", **keys)
    repeated = spikes(data={"t": T.repeat(weights), "y": y.repeat(weights)}, **keys)
    assert weighted.objective == pytest.approx(repeated.objective, abs=1e-7)


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([("sliding", 500), ("fcfw", 4)]))
def test_the_gap_covers_the_dual_bound_of_the_lasso(seed, signed, method):
    rng, penalty = np.random.default_rng(seed), 0.3
    y = rng.normal(size=3) @ bumps(rng.random(3)) + rng.normal(0, 0.1, len(T))
    keys = {"data": {"t": T, "y": y}, "penalty": penalty, "signed": signed, **BUMPS}
    result, best = spikes(method[0], {"iterations": method[1]}, **keys), spikes(**keys)
    residual, left = (y - r.weights * r.atoms[:, 1] @ bumps(r.atoms[:, 0]) for r in (result, best))
    value = residual @ residual / 2 + penalty * result.weights @ np.abs(result.atoms[:, 1])
    pulls = bumps(np.linspace(0, 1, 20001)) @ left
    dual = left / max((np.abs(pulls) if signed else pulls).max() / penalty, 1)
    floor = dual @ y - dual @ dual / 2
    assert (result.gap_kind, best.status) == ("proved", "converged")
    assert value == pytest.approx(result.objective) and value - floor <= result.gap + 1e-6
    assert (np.diff(best.tables["spikes"]["x"]) > 1e-3).all()


def test_twins_that_the_data_cannot_tell_apart_are_joined():
    y = bumps([0.494, 0.506]).sum(axis=0) + 0.05 * (-1.0) ** np.arange(len(T))
    result = spikes(data={"t": T, "y": y}, **BUMPS)
    assert np.count_nonzero(np.abs(result.atoms[:, 0] - 0.5) < 0.05) == 2
    table = result.tables["spikes"].query("amplitude > 0.1")
    np.testing.assert_allclose(table[["x", "amplitude"]], [[0.5, 2]], atol=1e-3)


def test_a_signal_of_zeros_has_no_spikes():
    result = spikes(data={"t": T, "y": 0 * T}, penalty=1, **BUMPS)
    assert (result.status, len(result.tables["spikes"])) == ("converged", 0)


def test_a_step_is_one_spike_with_no_zeros_beside_it():
    result = spikes(**BUMPS | {"kernel": "t > x"}, data={"t": T, "y": T > 0.31}, penalty=0.01)
    np.testing.assert_allclose(result.tables["spikes"]["refitted_amplitude"], [1])


def test_a_fast_decay_that_is_seen_late_has_room_for_its_amplitude():
    data = {"t": T + 1, "y": np.exp(-10 * (T + 1))}
    result = spikes(data=data, kernel="exp(-r*t)", parameters={"r": [0, 12]})
    assert_spikes(result, [[10, 1]], atol=1e-4)


@pytest.mark.parametrize(("penalty", "least"), [(0, 0), (1e-7, 0.00996)])
def test_the_gap_covers_an_optimum_whose_total_is_beyond_the_atoms_scale(penalty, least):
    """The second row needs an amplitude of 10⁵, where the scale is about 2,000."""
    kernel = "(1 - t)*(x < 0.5) + 1e-5*t*(x >= 0.5)"
    result = spikes(**BUMPS | {"kernel": kernel}, data={"t": [0, 1], "y": [2, 1]}, penalty=penalty)
    assert (result.status, result.gap_kind) == ("stalled", "proved")
    assert result.objective - result.gap <= least and "Scale the kernel" in result.notes[0]


def test_a_fit_whose_total_runs_away_does_not_converge():
    keys = {"kernel": "1 - exp(-r*t)", "parameters": {"r": [0, 1]}}
    result = spikes(data={"t": T, "y": T + T**2}, stop={"iterations": 30}, **keys)
    assert result.status != "converged" and "grows without limit" in " ".join(result.notes)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"signed": True}, "Set problem.noise"),
        ({"penalty": -1}, "0 or more"),
        ({"penalty": 1, "noise": 1}, "Keep one"),
        ({"kernel": "exp(-x)"}, "uses no column"),
        ({"kernel": "x*y", "columns": "y"}, "the signal that it should fit"),
        ({"kernel": "x + 0.1 + 0*t", "baseline": True}, "flat or zero"),
        ({"kernel": "t/x"}, "not finite at x = 0"),
        ({"kernel": "x*z"}, "'z'"),
        ({"parameters": {"x": [0, 1], "y": [0, 1]}}, "both a column and"),
        ({"data": {"t": T, "y": T, "z": T}}, "the one column with the signal"),
    ],
)
def test_a_bad_signal_or_kernel_is_refused_by_its_cause(keys, cause):
    with pytest.raises(fwcli.InputError, match=cause):
        spikes(**{"data": {"t": T, "y": T}, **BUMPS, **keys})
