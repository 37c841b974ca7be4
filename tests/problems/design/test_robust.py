"""Designs for ranges of parameters, for rival models and for priors."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from fwcli.core.measure import Measure
from fwcli.problems.design.criteria.smooth import Determinant, Trace
from fwcli.problems.design.criteria.soft import SoftMaximum

ENZYME = {"model": "V*x/(K + x)", "parameters": {"V": 1}, "factors": {"x": [0, 2000]}}
DECAY = {"model": "exp(-b*t)", "factors": {"t": [0, 5]}}
CURVES = [
    {"model": "linear", "probability": 1},
    {"model": "a + b*x/(c + x)", "parameters": {"a": 0, "b": 1, "c": 0.3}, "probability": 3},
]


@pytest.fixture(scope="module")
def reference(shared):
    return json.loads((shared / "reference" / "robust-designs.json").read_text())


@pytest.fixture(scope="module")
def decay(solve):
    return solve(**DECAY, ranges={"b": [1, 2]}, runs=2)


def test_the_maximin_time_for_a_decay_is_equally_bad_at_both_ends(decay):
    """A run at t has efficiency (b·t·e^(1 − b·t))², so t = log 2 for b from 1 to 2."""
    best = (np.log(2) * np.e / 2) ** 2
    assert decay.status == "converged" and decay.atoms[:, 0] == pytest.approx([np.log(2)], abs=1e-4)
    assert decay.details["worst_efficiency"] == pytest.approx(best, abs=1e-6)
    assert best - 1e-9 <= decay.details["worst_efficiency_bound"] <= best + 1e-6
    # The prior makes log 2 its own best time: the mean of b is 1/t.
    prior = decay.tables["opponent"]
    assert prior["b"].tolist() == [1, 2]
    assert prior["b"] @ prior["weight"] == pytest.approx(1 / np.log(2), abs=2e-3)


def test_a_worst_case_sheet_and_the_design_for_one_guess_are_rated_across_the_range(decay):
    def worst(times):
        scaled = np.outer(np.linspace(1, 2, 101), times)
        return np.square(scaled * np.exp(1 - scaled)).mean(axis=1).min()

    found = decay.details["run_sheet_worst_efficiency"]
    assert found == pytest.approx(worst(decay.tables["run_sheet"]["t"]), abs=1e-7)
    assert found >= worst([np.log(2)]) - 2e-4
    assert decay.details["one_guess_worst_efficiency"] == pytest.approx(worst([1 / 1.5]))
    labels = [layer.label for layer in decay._contents.views[0].layers]
    assert labels[:3] == ["weighted design", "run sheet", "design for one guess"]


@pytest.mark.parametrize("criterion", ["D", "A"])
def test_the_plain_minimax_is_for_the_fastest_decay(solve, criterion):
    result = solve(**DECAY, ranges={"b": [1, 2]}, standardise=False, criterion=criterion)
    assert result.atoms[:, 0] == pytest.approx([0.5], abs=1e-4)
    assert result.objective == pytest.approx(2 + np.log(4), abs=1e-6)
    assert result.details["worst_efficiency"] == pytest.approx(np.e / 4, abs=1e-4)


def test_the_published_maximin_design_for_a_log_dose_is_reached(solve, reference):
    case = reference["worst_case"]["cases"][1]
    model = {"model": case["mean"], "parameters": {"t0": 0, "t1": 1}, "factors": {"x": case["x"]}}
    result, checked = solve(**model, ranges=case["ranges"]), case["checked"]
    assert result.details["worst_efficiency"] == pytest.approx(checked["min_efficiency"], abs=1e-6)
    np.testing.assert_allclose(result.atoms[:, 0], checked["support"], atol=0.01)
    np.testing.assert_allclose(
        result.tables["opponent"], checked["least_favourable_prior"], atol=1e-3
    )


@pytest.mark.parametrize(
    ("case", "options"),
    [(0, {}), (1, {"criterion": "c", "target_effect": 0.2}), (2, {"standardise": False})],
)
def test_the_designs_of_mcp_mod_are_reached(solve, reference, case, options):
    given = reference["several_models"]
    models = [{"model": m["mean"], "parameters": m["parameters"]} for m in given["models"]]
    result, expected = (
        solve(models=models, levels={"d": given["doses"]}, **options),
        given["cases"][case],
    )
    assert result.objective == pytest.approx(expected["value"], abs=1e-7)
    np.testing.assert_allclose(result.weights, [w for w in expected["weights"] if w], atol=2e-5)


def test_a_line_or_a_parabola_has_laeuters_design(solve):
    """With w at each end, the determinants are 2w and 4w²(1 − 2w), so w is 7/18."""
    result = solve(models=["linear", "quadratic"])
    np.testing.assert_allclose(result.weights, [7 / 18, 4 / 18, 7 / 18], atol=1e-6)
    own = {"linear": (7 / 9) ** 0.5, "quadratic": (27 * (7 / 18) ** 2 * 4 / 18) ** (1 / 3)}
    assert result.details["model_efficiencies"] == pytest.approx(own)
    assert result.gap_kind == "proved"


@pytest.mark.parametrize("criterion", ["D", "A", "E"])
@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.integers(0, 999))
def test_a_compound_criterion_is_the_mean_of_the_models_own(build, criterion, seed):
    rng, common = np.random.default_rng(seed), {"factors": {"x": [0, 1]}, "criterion": criterion}
    design = Measure(rng.random((5, 1)), rng.random(5) + 0.1)
    alone = [build(**common, model=m["model"], parameters=m.get("parameters")) for m in CURVES]
    problem = build(**common, models=CURVES, standardise=False)
    mean = np.array([0.25, 0.75]) @ [each.objective(design) for each in alone]
    assert problem.objective(design) == pytest.approx(mean)
    assert problem.floor(design) <= mean


@pytest.mark.parametrize("plan", [{"runs": 7}, {"blocks": [3, 3], "variance_ratio": 1}])
def test_a_sheet_for_rival_models_has_the_value_that_it_claims(solve, plan):
    result = solve(models=CURVES, levels={"x": [0, 0.2, 0.5, 1]}, **plan)
    sheet = result.tables["run_sheet"]
    x, block = sheet["x"].to_numpy(), np.array(sheet.get("block", sheet["run"]))
    variance = np.eye(len(x)) + plan.get("variance_ratio", 0) * (block[:, None] == block)
    rows = np.c_[x**0, x], np.c_[x**0, x / (0.3 + x), x / (0.3 + x) ** 2]
    volumes = [np.linalg.slogdet(f.T @ np.linalg.solve(variance, f) / len(x))[1] for f in rows]
    assert result.details["run_sheet_criterion_value"] == pytest.approx(
        np.dot([1 / 8, 1 / 4], volumes)
    )
    assert result.tables["parameters"]["parameter"].tolist() == ["1", "x", "a", "b", "c"]


@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("normal(2, 0.3)", stats.norm(2, 0.3)),
        ("lognormal(log(2), 0.3)", stats.lognorm(0.3, scale=2)),
        ("uniform(1, 4)", stats.uniform(1, 3)),
        ("loguniform(1, 4)", stats.loguniform(1, 4)),
        ("gamma(400, 200)", stats.gamma(400, scale=1 / 200)),
        ("beta(3, 2)", stats.beta(3, 2)),
    ],
)
def test_a_prior_may_name_a_distribution(build, text, law):
    scenarios = build(**DECAY, prior={"b": text}).basis.model.scenarios
    moments = scenarios.shares @ scenarios.values ** [1, 2]
    np.testing.assert_allclose(moments, [law.moment(1), law.moment(2)], rtol=1e-5)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (ENZYME | {"ranges": {"K": [0, 500]}}, "reaches a singular model"),
        (ENZYME | {"ranges": {"K": [100, 500], "V": [-1, 1.3]}}, "every parameter with V = 0,"),
        (ENZYME | {"ranges": {"K": [500, 100]}}, "low below high"),
        (ENZYME | {"ranges": {"k": [100, 500]}}, "parameter in problem.ranges"),
        (ENZYME | {"ranges": {"K": [1, 5]}, "prior": {"V": "uniform(1, 2)"}}, "Keep one"),
        (ENZYME | {"prior": {"K": "cauchy(1, 2)"}}, "Unknown distribution"),
        (ENZYME | {"prior": {"K": "normal(1, -2)"}}, "positive second number"),
        ({"ranges": {"K": [1, 2]}}, "problem.ranges would do nothing"),
        ({"standardise": False}, "is for problem.ranges"),
        ({"models": [{"probability": -1}, {"probability": 2}]}, "not negative"),
        ({"models": [{"probability": 0}, {"probability": 0}]}, "all zero"),
        ({"models": [{"probability": 1}, "linear"]}, "'linear' has no probability"),
        ({"models": [{"modle": "linear"}]}, "Did you mean 'model'"),
        ({"models": {"one": "linear", "two": "~ x + I(2*x)"}}, "In the model 'two'"),
        (
            {"models": CURVES[1:], "criterion": "c", "target_effect": 9, "factors": {"x": [0, 1]}},
            "never has",
        ),
    ],
)
def test_a_robust_design_that_cannot_be_posed_is_refused_with_its_cause(refusal, given, cause):
    assert cause in refusal(**given)


@pytest.mark.parametrize("kind", [Determinant, Trace])
def test_the_curvature_of_a_soft_maximum_is_its_second_difference(kind):
    rng, step = np.random.default_rng(0), 1e-4
    rows = rng.normal(size=(3, 6, 1, 2))
    soft = SoftMaximum(
        kind(np.tile(np.eye(2), (3, 1, 1)), np.array([0.2, 0.3, 0.5]), logged=True), 3.0
    )

    def information(weights):
        return np.einsum("smqa,m,smqb->sab", rows, weights, rows)

    weights, way = np.ones(6) / 6, rng.normal(size=6)
    low, middle, high = (soft.value(information(weights + t * way)) for t in (-step, 0, step))
    found = way @ soft.curvature(soft.local(information(weights)), rows, rows) @ way
    assert found == pytest.approx((low - 2 * middle + high) / step**2, rel=1e-4)


def test_an_effect_may_be_in_only_one_of_the_models(solve):
    result = solve(
        models=["linear", "quadratic"], levels={"x": [-1, 0, 1]}, runs=6, effect={"x^2": 1}
    )
    assert result.tables["parameters"]["power"].notna().tolist() == [False] * 4 + [True]
