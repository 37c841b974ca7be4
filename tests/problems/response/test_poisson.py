import tracemalloc
import weakref

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fwcli
from experiments.bench.response import recomputed
from fwcli.core import clock
from fwcli.core.arrays import mesh_of
from fwcli.core.domain import Box
from fwcli.core.errors import BudgetSpent
from fwcli.problems.response import poisson, proof
from fwcli.problems.response.incidents import Incidents
from fwcli.problems.response.pmeans import PMeans
from fwcli.problems.response.volunteers import Death, Volunteers

DEATH = Death(speed=6.0, delay=3.0, ambulance=12.0)


def death(minutes):
    return 1 - 1 / (1 + np.exp(0.679 + 0.262 * (minutes - 1)))


def town(rng, count, dim=2, side=6.0):
    box = Box(np.zeros(dim), np.full(dim, side))
    return Incidents.pooled(box.sample(count, rng), box, rng.uniform(1, 3, count))


@pytest.mark.parametrize("start", [None, fwcli.Measure([0.1, 0.7])])
def test_two_demands_share_the_mass(table, start):
    problem = {"name": "pmeans", "data": table(x=[0, 1])}
    result = fwcli.solve(problem, stop={"gap": 1e-8}, start=start)
    assert (result.status, result.gap_kind) == ("converged", "proved")
    assert result.objective == pytest.approx(2 * np.exp(-0.5), abs=1e-12)
    assert result.atoms[[0, -1]].tolist() == [[0], [1]]
    np.testing.assert_allclose(result.weights[[0, -1]], 0.5, atol=1e-7)


def test_calls_out_of_each_others_reach_get_volunteers_by_water_filling(table):
    """Σ η_i exp(−b·w_i) is least where η_i exp(−b·w_i) is level; a rare place gets none."""
    path = table(x=[0, 10, 20], y=[0, 5, 0], calls=[60, 39, 1])
    problem = {"name": "volunteers", "data": path, "weight_column": "calls", "volunteers": 3}
    result = fwcli.solve(problem, stop={"gap": 1e-9})
    first = 0.5 + np.log(60 / 39) / 6
    np.testing.assert_allclose(result.weights, [first, 1 - first], atol=1e-7)
    missed = 2 * 0.6 * np.exp(-3 * first) + 0.01
    assert result.objective == pytest.approx(death(3) + missed * (death(12) - death(3)))


@pytest.mark.parametrize("kind", ["pmeans", "volunteers"])
def test_the_objective_matches_a_simulation_of_the_poisson_process(kind):
    rng = np.random.default_rng(1)
    calls = town(rng, 6)
    measure = fwcli.Measure(calls.domain.sample(60, rng), rng.random(60))
    mean = 2 if kind == "pmeans" else 30
    present = rng.poisson(mean * measure.weights, (20_000, 1, 60)) > 0
    distances = np.linalg.norm(calls.points[:, None] - measure.atoms, axis=2)
    nearest = np.where(present, distances, np.inf).min(axis=2)
    if kind == "pmeans":
        problem, costs = PMeans(calls, mean), calls.total * np.minimum(nearest, 6 * np.sqrt(2))
    else:
        problem, costs = Volunteers(calls, DEATH, mean), death(np.minimum(3 + 10 * nearest, 12))
    draws = costs @ calls.shares
    error = draws.std() / np.sqrt(len(draws))
    assert problem.objective(measure) == pytest.approx(draws.mean(), abs=4 * error)


def test_the_uniform_placement_matches_its_integral():
    """Away from the edges, a disc of radius t holds a share πt²/area of the volunteers."""
    calls = Incidents.pooled(np.array([[4.0, 5.0], [6.3, 2.2]]), Box([0, 0], [10, 10]))
    radii = np.linspace(0, 0.9, 2001)
    exact = death(3) + np.trapezoid(np.exp(-2 * np.pi * radii**2), death(3 + 10 * radii))
    uniform = Volunteers(calls, DEATH, 200).simple_placements["uniform"]
    assert uniform == pytest.approx(exact, abs=3e-4)


@pytest.mark.parametrize("count", [50, 10**7])
def test_the_pmeans_sampler_has_the_variance_of_equation_49(count):
    """For one demand at 0 and μ = δ_½, F = exp(−1{Y ≥ ½}) with Y uniform on [0, 1]."""
    problem, rng = PMeans(Incidents.pooled(np.zeros((1, 1)), Box(0, 1))), np.random.default_rng(0)
    draws = [problem.sample(count, rng).objective(fwcli.Measure([0.5])) for _ in range(100)]
    scores = (np.array(draws) - (1 + 1 / np.e) / 2) / ((1 - 1 / np.e) / 2) * np.sqrt(count)
    assert abs(scores.mean()) < 0.4 and scores.std() == pytest.approx(1, abs=0.25)


@given(st.integers(0, 10**6), st.integers(1, 3), st.floats(0.001, 2), st.booleans(), st.booleans())
def test_h_stays_above_its_bound_throughout_a_cell(seed, dim, size, volunteers, rough):
    rng = np.random.default_rng(seed)
    calls = town(rng, 12, dim, side=4.0)
    problem = Volunteers(calls, DEATH, 20) if volunteers else PMeans(calls, 5)
    potential = problem.influence(fwcli.Measure(calls.domain.sample(9, rng)))
    centres = np.vstack([calls.points, calls.domain.sample(12, rng)])
    half = size * rng.uniform(0.2, 1, dim)
    corners = centres[:, None] + half * mesh_of([np.array([-1, 1])] * dim)
    potential.in_reach = np.inf if rough else 0
    assert (potential.rough is not potential) == rough
    heights = potential.rough(corners.reshape(-1, dim)).reshape(24, -1)
    cells = proof.Cells(centres - half, centres + half, heights, *np.zeros((2, 24)))
    bounds = proof.surveyed(potential.rough, cells, cells.radius / 4).bounds(cells.radius / 4)
    offsets = half * np.clip(rng.uniform(-1.5, 1.5, (40, 1, dim)), -1, 1)
    values = potential((centres + np.vstack([0 * offsets[:1], offsets])).reshape(-1, dim))
    assert (values.reshape(41, -1) >= bounds - 1e-12).all()


@given(st.integers(0, 10**6), st.integers(1, 3), st.sampled_from([0, 1e3, 1e7]), st.booleans())
def test_chords_lie_below_h_and_are_no_flatter(seed, dim, outlier, volunteers):
    rng = np.random.default_rng(seed)
    places = np.vstack([rng.random((20, dim)), np.full(dim, outlier)])
    calls = Incidents.pooled(places, Box.around(places), rng.random(21) ** 8)
    problem = Volunteers(calls, DEATH, 20) if volunteers else PMeans(calls, 5)
    exact = problem.influence(fwcli.Measure(rng.random((9, dim))))
    exact.in_reach, nearer = np.inf, rng.choice([0, 1e-3, 0.3])
    points = places + rng.normal(size=(9, 21, dim)) * 10.0 ** -np.arange(9)[:, None, None]
    points = np.vstack([places, *points])
    assert (exact.rough(points) <= exact(points)).all()
    for terms, chords in zip(exact.terms, exact.rough.terms, strict=True):
        assert (chords.with_rates(points, nearer)[1] >= terms.with_rates(points, nearer)[1]).all()
    if not outlier:  # an atom's kink costs a quarter of a step at the steepest
        steepest = sum(terms.steepest.sum() for terms in exact.terms)
        assert (exact(points) - exact.rough(points)).max() < steepest * exact.cost.reach / 500


@pytest.mark.parametrize("side", [1e9, 1e17, 1e40])
def test_the_proof_finds_the_calls_in_a_vast_box(side):
    places = np.random.default_rng(0).normal(0, 0.5, (700, 2))
    problem = Volunteers(Incidents.pooled(places, Box([-side] * 2, [side] * 2)), DEATH, 200)
    measure = fwcli.Measure(places[:3])
    assert problem.prove(measure, 1e-4).gap >= -problem.influence(measure)(places).min() > 0.1


def test_a_crowd_of_calls_is_solved_as_h_summed_from_its_definition_confirms():
    rng = np.random.default_rng(0)
    places = rng.normal(0, 1.5, (1200, 2))
    problem = Volunteers(Incidents.pooled(places, Box.around(places)), DEATH, 200)
    result = fwcli.solve(problem, stop={"gap": 3e-4})
    assert (result.status, result.gap_kind) == ("converged", "proved")
    assert problem.restrict(result.atoms).dense and result.iterations < 15
    probes = np.vstack([places, rng.choice(places, 2000) + rng.normal(0, 0.05, (2000, 2))])
    probes = problem.domain.project(probes)
    objective, least = recomputed("volunteers", places, np.ones(1200), result.measure, probes)
    assert objective == pytest.approx(result.objective, rel=1e-10) and -least <= result.gap


def pmeans_influence(demands, responders, measure, points):
    """h from its definition: the integral over radii, summed between the atoms' distances."""

    def tails(place, radii):
        apart = np.linalg.norm(measure.atoms - place, axis=1)
        knots = np.unique(np.concatenate([apart, radii, [demands.diameter]]))
        inside = (apart <= knots[:-1, None]) @ measure.weights
        pieces = np.append(np.exp(-responders * inside) * np.diff(knots), 0)
        return np.cumsum(pieces[::-1])[::-1][knots.searchsorted(radii)]

    both = np.vstack([measure.atoms, points])
    terms = [tails(place, np.linalg.norm(both - place, axis=1)) for place in demands.points]
    raw = -responders * demands.total * (demands.shares @ terms)
    return raw[len(measure) :] - measure.weights @ raw[: len(measure)]


@pytest.mark.parametrize("count", [5, 700], ids=["one tile", "several"])
def test_h_is_its_definition(count):
    rng = np.random.default_rng(count)
    demands = town(rng, count)
    measure = fwcli.Measure(demands.domain.sample(7, rng), rng.random(7))
    points = demands.domain.sample(20, rng)
    expected = pmeans_influence(demands, 3, measure, points)
    np.testing.assert_allclose(PMeans(demands, 3).influence(measure)(points), expected, atol=1e-8)


@settings(max_examples=12)
@given(
    st.integers(0, 10**6), st.integers(1, 2), st.sampled_from([0, 1e9, -1e9, 1e13]), st.booleans()
)
def test_the_proved_gap_is_a_bound_however_far_the_demands_are_from_zero(seed, dim, shift, wide):
    """The least h is often at a demand's cusp, which a rounded cell would step over."""
    rng = np.random.default_rng(seed)
    places = shift + rng.random((4, dim))
    box = Box.around(np.vstack([places, np.zeros(dim)]) if wide and shift == 1e9 else places)
    demands = Incidents.pooled(places, box, rng.uniform(1, 3, 4))
    measure = fwcli.Measure(Box.around(places).sample(3, rng))
    points = np.vstack([places, Box.around(places).sample(200, rng)])
    least = pmeans_influence(demands, 4, measure, points).min()
    certificate = PMeans(demands, 4).prove(measure, -least / proof.INSIDE**2 * (1 + 1e-9))
    assert certificate.kind == "proved" and certificate.gap >= -least


def test_demands_near_a_billion_are_solved_as_those_near_zero(table):
    problem = {"name": "pmeans", "data": table(x=[1e9, 1e9 + 1])}
    result = fwcli.solve(problem, stop={"gap": 1e-8})
    assert (result.status, result.gap_kind) == ("converged", "proved")
    assert result.objective == pytest.approx(2 * np.exp(-0.5), abs=1e-12)


def test_many_demands_are_solved_on_gathered_ones_first_and_judged_on_all(monkeypatch):
    monkeypatch.setattr(poisson, "COARSE_PLACES", 16)
    rng = np.random.default_rng(0)
    problem = PMeans(town(rng, 300))
    result = fwcli.solve(problem, stop={"gap": 1.0})
    assert len(problem.coarse().incidents) == 16
    assert (result.status, result.gap_kind) == ("converged", "proved")
    points = np.vstack([problem.incidents.points, rng.normal(3, 0.3, (300, 2))])
    assert -pmeans_influence(problem.incidents, 1, result.measure, points).min() <= result.gap


def test_the_search_the_proof_and_the_comparisons_stop_when_time_is_up():
    rng = np.random.default_rng(0)
    problem, measure = PMeans(town(rng, 9)), fwcli.Measure([[1.0, 2.0]])
    problem.influence(measure)
    with clock.until(0.0):
        for work in (lambda: problem.prove(measure, 1e-6), lambda: problem.search(measure, rng)):
            with pytest.raises(BudgetSpent):
                work()
    with clock.until(0.0, firm=False):
        assert problem.summary(measure) == {}


def test_a_proof_that_runs_out_of_budget_says_so(monkeypatch):
    monkeypatch.setattr(proof, "MOST_PAIRS", 100)
    result = fwcli.solve("pmeans", stop={"iterations": 1})
    assert result.gap_kind == "searched" and result.gap > 0
    assert any("out of budget" in note for note in result.notes)


@pytest.mark.parametrize("name", ["pmeans", "volunteers", "response_time"])
def test_one_place_gets_all_the_mass(table, name):
    result = fwcli.solve({"name": name, "data": table(x=[3, 3], y=[1, 1])})
    assert result.status == "converged" and result.atoms.tolist() == [[3, 1]]


@pytest.mark.parametrize("name", ["pmeans", "volunteers"])
def test_the_default_instance_is_solved_with_a_proved_gap(name):
    result = fwcli.solve(name)
    assert (result.status, result.gap_kind) == ("converged", "proved")


@pytest.mark.parametrize("name", ["pmeans", "volunteers"])
def test_virginia_beach_is_solved_and_beats_both_simple_placements(shared, name):
    path = shared / "data" / "virginia_beach_ohca.csv"
    problem = {"name": name, "data": path, "columns": ["x_km", "y_km"], "weight_column": "weight"}
    tracemalloc.start()
    try:
        result = fwcli.solve(problem)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (result.status, result.gap_kind) == ("converged", "proved")
    assert result.gap < 1e-3 * result.objective and peak < 0.5e9
    details = result.details
    assert result.objective < details["objective_proportional"] < details["objective_uniform"]


@pytest.mark.parametrize("setting", [{"volunteers": 0}, {"speed": -1}, {"delay": 12}])
def test_impossible_volunteers_are_refused_by_name(setting):
    with pytest.raises(fwcli.InputError, match=f"problem.{next(iter(setting))} is"):
        fwcli.solve({"name": "volunteers"} | setting)


def test_an_old_influence_function_is_freed_without_the_garbage_collector():
    calls = town(np.random.default_rng(0), 20)
    problem = Volunteers(calls, DEATH, 20)
    old = weakref.ref(problem.influence(fwcli.Measure(calls.points[:5])).rough)
    problem.influence(fwcli.Measure(calls.points[:6]))
    assert old() is None
