import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fwcli import Box, InputError, Measure
from fwcli.core.arrays import blockwise, squared_distances
from fwcli.core.schedule import Schedule


@pytest.mark.parametrize(
    ("atoms", "weights", "cause"),
    [
        ([0, 1], [1], "one weight per atom"),
        ([0, np.nan], None, "finite"),
        ([0, 1], [1, -1], "non-negative"),
        ([0, 1], [0, 0], "not all zero"),
        (["a"], None, "numbers"),
    ],
)
def test_an_invalid_measure_is_refused_with_its_cause(atoms, weights, cause):
    with pytest.raises(InputError, match=cause):
        Measure(atoms, weights)


def test_tidying_sorts_pools_and_drops():
    tidy = Measure([2, 1, 2, 5], [1, 2, 1, 0]).tidied()
    assert tidy.atoms.tolist() == [[1], [2]]
    assert tidy.weights.tolist() == [0.5, 0.5]


@given(st.lists(st.tuples(st.floats(-5, 5), st.floats(0, 1)), min_size=1, max_size=30))
def test_a_mixture_inherits_its_integral_and_integrates_only_the_new_atom(steps):
    sizes = []

    def square(measure):
        sizes.append(len(measure))
        return measure.expect(np.square)

    measure = Measure([1.0])
    measure.integral(square, square)
    for place, share in steps:
        measure = measure.mix(Measure([place]), share)
        inherited = measure.integral(square, square)
    assert inherited == pytest.approx(measure.expect(np.square), abs=1e-12)
    assert set(sizes) == {1}


@pytest.mark.parametrize("dim", [1, 3, 7])
def test_squared_distances_survive_a_large_shift(dim):
    points = np.random.default_rng(0).normal(size=(9, dim))
    expected = np.square(points[:, None] - points[:4]).sum(axis=2)
    assert squared_distances(points + 1e6, points[:4] + 1e6) == pytest.approx(expected, abs=1e-8)


def test_blocks_cover_every_point_once():
    points = np.arange(1000.0)[:, None]
    assert blockwise(lambda block: block[:, 0], points, 5000).tolist() == list(range(1000))


@pytest.mark.parametrize("bounds", [[1, 0], [0, 1, 2], [[0, 1], [2]], "wide"])
def test_bad_bounds_are_refused(bounds):
    with pytest.raises(InputError, match="Bounds"):
        Box.from_bounds(bounds)


def test_a_schedule_follows_its_power_law_up_to_the_cap():
    growing = Schedule.parse({"scale": 3, "power": 2, "offset": 2, "cap": 50}, "m")
    assert [growing.count(k) for k in range(4)] == [12, 27, 48, 50]
    shrinking = Schedule.parse({"scale": 0.5, "power": -1, "cap": 0.2}, "s", below=1)
    assert [shrinking.at(k) for k in range(3)] == [0.5, 0.25, 0.2]


@pytest.mark.parametrize("setting", [0, -1, 2, {"scale": 0.1, "power": 1}, {"offset": 0}])
def test_an_impossible_schedule_is_refused(setting):
    with pytest.raises(InputError, match="impossible schedule"):
        Schedule.parse(setting, "estimator.s", below=1)
