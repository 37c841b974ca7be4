"""Mixtures of users' own likelihoods."""

import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import stats

import fwcli
from fwcli import InputError, Measure, Mixture
from fwcli.cli.main import main
from fwcli.problems.mixtures.user import proof

EXAMPLES = Path(__file__).resolve().parents[3] / "examples" / "mixtures"
NORMAL = "-(y - x)^2/2 - log(2*pi)/2"
STUDENT = "log(3/8) - 5/2*log1p((y - x)^2/4)"
CENSORED = {"data": "cosmesis.csv", "likelihood": "left < t <= right", "parameters": {"t": [0, 99]}}
REFERENCES = {
    "censored": (CENSORED, -136.963804),
    "Rad": (CENSORED | {"subset": {"treatment": "Rad"}}, -58.060022),
    "RadChem": (CENSORED | {"subset": {"treatment": "RadChem"}}, -65.636965),
    "regression": (
        {
            "data": "tone.csv",
            "log_likelihood": "-((tuned - a - b*stretchratio)/0.0835681905507)^2/2"
            " - log(0.0835681905507*sqrt(2*pi))",
            "parameters": {"a": [-3, 5], "b": [-2, 3]},
        },
        136.999567,
    ),
    "compartments": (
        {
            "data": "theophylline.csv",
            "group_column": "subject",
            "log_likelihood": "-((conc - dose*ka/(V*(ka - ke))*(exp(-ke*time) - exp(-ka*time)))"
            "/0.7)^2/2 - log(0.7*sqrt(2*pi))",
            "parameters": {"ka": [0.1, 20], "ke": [0.001, 2], "V": [0.05, 5]},
        },
        -142.355512,
    ),
    "truncated": (
        {
            "data": "butterfly.csv",
            "weight_column": "species",
            "likelihood": "x^count*exp(-x - lgamma(count + 1))/(1 - exp(-x))",
            "bounds": [1e-4, 30],
        },
        -1364.235591,
    ),
    "means and variances": (
        {
            "data": "golub_mean_var.csv",
            "log_likelihood": "-log(2*pi*v/m)/2 - m*(mean - theta)^2/(2*v) - lgamma((m - 1)/2)"
            " + (m - 1)/2*log((m - 1)*var/(2*v)) - log(var) - (m - 1)*var/(2*v)",
            "parameters": {"theta": [0, 20], "v": [1e-3, 100]},
        },
        -361.014547,
    ),
}


def two_groups(count=200, seed=0):
    rng = np.random.default_rng(seed)
    return rng.choice([1.0, 4.0], count) + rng.normal(size=count)


def fitted(problem):
    result = fwcli.solve(problem)
    assert (result.status, result.gap_kind) == ("converged", "proved")
    return result


@pytest.mark.parametrize("name", REFERENCES)
def test_published_fits_are_reached(shared, name):
    study, value = REFERENCES[name]
    result = fwcli.solve(study | {"name": "mixture", "data": str(shared / "data" / study["data"])})
    found, on_a_grid = (
        result.details["log_likelihood"],
        name in ("truncated", "means and variances"),
    )
    assert found >= value - 1e-6 and (on_a_grid or found <= value + 1e-6)
    assert result.status == "converged" and result.gap <= 1e-8
    assert result.gap_kind == ("searched" if result.atoms.shape[1] > 2 else "proved")


@pytest.mark.parametrize("count", [50, 5000])
def test_formulas_match_the_built_in_families(count):
    rng = np.random.default_rng(1)
    y, trials = two_groups(count), rng.integers(1, 9, count)
    counts, hits = (
        rng.poisson(rng.choice([0, 6], count)),
        rng.binomial(trials, rng.choice([0, 0.4, 1], count)),
    )
    poisson = "x^y*exp(-x)/exp(lgamma(y + 1))"
    binomial = "y*log(x) + (n - y)*log(1 - x) + lgamma(n + 1) - lgamma(y + 1) - lgamma(n - y + 1)"
    for ours, theirs in [
        (Mixture({"y": y}, {"x": [-1e6, 1e6]}, log_likelihood=NORMAL), fwcli.Deconvolution(y)),
        (Mixture({"y": counts}, {"x": [0, 1e4]}, likelihood=poisson), fwcli.PoissonMixture(counts)),
        (
            Mixture({"y": hits, "n": trials}, {"x": [0, 1]}, log_likelihood=binomial),
            fwcli.BinomialMixture(hits, trials),
        ),
    ]:
        result = fitted(ours)
        assert result.objective == pytest.approx(fitted(theirs).objective, abs=1e-8)
        means = [problem.posterior(result.measure)["posterior_mean"] for problem in (ours, theirs)]
        np.testing.assert_allclose(*means, atol=1e-9)


# Each with its range, and the same likelihood from elsewhere.
MODELS = {
    STUDENT: ([-30, 30], lambda y, x: stats.t.pdf(y - x, 4)),
    "-abs(y - x)": ([-9, 9], lambda y, x: np.exp(-np.abs(y - x))),
    "log((y <= x)/x)": ([0, 20], lambda y, x: (y <= x) / np.maximum(x, 1e-9)),
    "log(x) - x*y": ([0, 1e3], lambda y, x: x * np.exp(-x * y)),
    "-(y - x^2)^2/2": ([-4, 4], lambda y, x: np.exp(-((y - x**2) ** 2) / 2)),
    "5*cos(y - x)": ([0, 7], lambda y, x: np.exp(5 * np.cos(y - x))),
}


@settings(max_examples=18, phases=[Phase.generate])
@given(st.sampled_from(list(MODELS)), st.integers(0, 10**6), st.sampled_from([3, 40, 1500]))
def test_no_point_lies_below_the_bound_proved_for_a_poor_measure(formula, seed, count):
    (low, high), likelihood = MODELS[formula]
    rng = np.random.default_rng(seed)
    y = np.abs(two_groups(min(count, 40) if "<" in formula or "abs" in formula else count, seed))
    poor = Measure(np.append(rng.uniform(0.1, 4, 3), min(high, 9)), rng.random(4) + 0.1)
    found = Mixture({"y": y}, {"x": [low, high]}, log_likelihood=formula).prove(poor, 1e-9)
    shares = 1 / (poor.weights @ likelihood(y, poor.atoms)) / len(y)
    points = np.clip(
        np.concatenate([np.linspace(-5, 12, 600), y[:40], found.points[:, 0]]), low, high
    )
    greatest = (likelihood(y, points[:, None]) @ shares).max()
    assert found.kind == "proved" and greatest - 1 <= found.gap <= 1.01 * (greatest - 1) + 1e-4


def test_bundles_of_rows_bound_the_sum_over_all_of_them():
    y = two_groups(20_000)
    problem = Mixture({"y": y}, {"x": [-9, 12]}, log_likelihood=STUDENT)
    family, shares = problem.family, np.random.default_rng(0).random(len(y)) / len(y)
    terms = proof._terms(family, family.units, shares)
    lows = np.array([[-2.0], [0.5], [3.0], [11.0]])
    patches, nodes = terms.on(lows, lows + 0.5), np.linspace(-1, 1, 5)
    values, errors = patches.values(np.arange(4), nodes)
    exact = stats.t.pdf(family.units.columns["y"] - (lows + 0.25 + nodes / 4)[..., None], 4)
    exact = exact / np.exp(family.log_peaks()) @ shares
    assert terms._short.fewer.rows < len(y) / 8 and errors.max() < 1e-10
    assert (np.abs(values - exact).max(axis=1) <= errors).all()
    assert (exact.max(axis=1) <= patches.ceilings).all()


@given(st.integers(0, 10**6))
def test_a_step_function_is_bounded_by_its_greatest_step(seed):
    rng = np.random.default_rng(seed)
    left = rng.integers(0, 9, 30) / 10
    right = left + rng.integers(0, 4, 30) / 10
    problem = Mixture({"a": left, "b": right}, {"t": [0, 2]}, likelihood="a <= t <= b")
    poor = Measure(left, rng.random(30) + 0.1)
    inside = (left <= left[:, None]) & (left[:, None] <= right)  # D peaks at a left end
    greatest = (inside / (poor.weights @ inside)).mean(axis=1).max()
    assert 0 <= problem.prove(poor, 1e-9).gap - (greatest - 1) < 1e-10


def test_atoms_of_a_kinked_likelihood_end_on_its_kinks():
    y = two_groups(80)
    result = fitted(Mixture({"y": y}, {"x": [-9, 9]}, likelihood="max(1 - abs(y - x)/2, 0)"))
    assert np.abs(result.atoms - y).min(axis=1).max() < 1e-7  # D is convex between the rows


def test_uniform_mixtures_are_grenanders_estimator():
    # The least concave majorant of 1, 2, 6 has slopes 1/3 up to 2, and 1/12 from there to 6.
    result = fitted(Mixture({"y": [1, 2, 6]}, {"x": [0, 10]}, likelihood="(y <= x)/x"))
    assert result.details["log_likelihood"] == pytest.approx(-math.log(3 * 3 * 12), abs=1e-8)


def test_exact_times_among_intervals_get_atoms_of_their_own():
    data = {"left": [0.3, 0.3, 0, 2], "right": [0.3, 0.3, 1, np.inf]}
    result = fitted(Mixture(data, {"t": [0, 5]}, likelihood="left <= t <= right"))
    assert result.atoms[0, 0] == 0.3 and result.weights == pytest.approx([0.75, 0.25])


def test_rectangles_share_the_mass_of_their_overlap():
    data = {"a": [0, 1, 5], "b": [2, 3, 6], "c": [0, 1, 5], "d": [2, 3, 6]}
    problem = Mixture(data, dict.fromkeys("uv", (0, 9)), likelihood="(a < u <= b)*(c < v <= d)")
    assert sorted(fitted(problem).weights) == pytest.approx([1 / 3, 2 / 3])


def test_rates_thirty_decades_apart_are_each_found():
    times = np.array([1e-15, 1.0, 1e15])
    result = fitted(Mixture({"t": times}, {"r": [0, 1e20]}, likelihood="r*exp(-r*t)"))
    np.testing.assert_allclose(np.sort(result.atoms[:, 0]), times, rtol=1e-4)


def test_two_rates_that_may_meet_are_still_proved():
    time = np.array([0.5, 1, 3])
    data = {"t": time, "y": time * np.exp(-0.7 * time)}  # the limit at a = b = 0.7
    formula = "-(y - (exp(-a*t) - exp(-b*t))/(b - a))^2*20"
    problem = Mixture(
        data, {"a": [0.1, 2], "b": [0.1, 2]}, log_likelihood=formula, groups=[1, 1, 1]
    )
    found = problem.prove(Measure([[0.4, 0.5]]), 1e-6)
    best = math.exp(problem.objective(Measure([[0.4, 0.5]]))) - 1
    assert found.kind == "proved" and best <= found.gap <= 1.002 * best


def test_a_formula_with_no_bound_is_searched_and_says_where():
    data, formula = {"t": [1.0, 2], "y": [0.5, 1]}, "-(y - sin((a - b)*t)/(a - b))^2"
    result = fwcli.solve(Mixture(data, {"a": [0, 3], "b": [1, 2]}, log_likelihood=formula))
    assert result.gap_kind == "searched" and "no bound near a = " in result.notes[0]


@pytest.mark.parametrize(
    "function",
    [
        lambda y, x: stats.norm.logpdf(y - x),
        lambda y, x: -((y - float(x)) ** 2) / 2 - math.log(math.tau) / 2,
        lambda y, x: -math.pow(y - x, 2) / 2 - math.log(math.tau) / 2,
        lambda y, x: -((np.mean(y) - x) ** 2) / 2 - math.log(math.tau) / 2 + 0 * y,
    ],
    ids=["arrays", "columns", "numbers", "mixing the rows"],
)
def test_a_function_gives_the_fit_of_its_formula(function):
    y = two_groups(15)
    result = fwcli.solve(Mixture({"y": y}, {"x": [-9, 9]}, function=function))
    assert result.objective == pytest.approx(fitted(fwcli.Deconvolution(y)).objective, abs=1e-8)
    assert result.gap_kind == "searched" and "Python function" in result.notes[0]


@pytest.mark.parametrize(
    "way",
    [
        {"log_likelihood": NORMAL},
        {"function": lambda y, x: np.sum(-((y - x) ** 2) / 2 - math.log(math.tau) / 2)},
    ],
)
def test_a_groups_rows_count_as_their_mean(way):
    y, labels = two_groups(24), np.tile(list("fedcba"), 4)
    counts = np.tile(np.arange(1.0, 7), 4)
    problem = Mixture({"y": y}, {"x": [-9, 9]}, groups=labels, weights=counts, **way)
    means = fwcli.Deconvolution(y.reshape(4, 6).mean(axis=0), 0.5, weights=counts[:6])
    ours, theirs = (p.posterior(fwcli.solve(p).measure)["posterior_mean"] for p in (problem, means))
    np.testing.assert_allclose(ours, theirs, atol=1e-4)


@pytest.mark.parametrize(
    ("study", "cause"),
    [
        ({"log_likelihood": "-(y - x"}, "problem.log_likelihood '-(y - x' is not a complete"),
        ({"log_likelihood": "-(yy - x)^2"}, "Unknown column 'yy'. Did you mean 'y'"),
        ({"log_likelihood": "-y^2"}, "does not depend on 'x'"),
        ({"log_likelihood": "-x^2"}, "uses no column"),
        ({"log_likelihood": "x*log(y)"}, "row 3 (y = -2)"),
        ({"log_likelihood": "x*log(y)", "group_column": "id"}, "row 3 (y = -2)"),
        ({"likelihood": "x + y"}, "is negative or NaN for"),
        ({"likelihood": "(x < y)"}, "row 3 (y = -2) a likelihood of 0"),
        ({"log_likelihood": "-log(x) - (y - 1)^2/x"}, "grows without bound for"),
        ({"log_likelihood": NORMAL, "likelihood": "x*y"}, "each give a model"),
        ({}, "There is no model"),
        ({"log_likelihood": NORMAL, "parameters": {"x": [0, math.inf]}}, "both finite"),
        ({"log_likelihood": NORMAL, "group_column": "id", "weight_column": "w"}, "row 3 differs"),
        ({"log_likelihood": NORMAL, "subset": {"id": "c"}}, "That column has: a, b"),
    ],
)
def test_a_faulty_study_is_refused_by_name_and_row(table, study, cause):
    data = table(id=list("aba"), y=[1, "", -2], w=[1, 1, 2])
    with pytest.raises(InputError) as refusal:
        fwcli.solve({"name": "mixture", "data": data, "parameters": {"x": [0, 5]}} | study)
    assert cause in str(refusal.value)


def test_a_failing_function_is_named_with_its_row():
    with pytest.raises(InputError, match=r"failed for row 1 of data \(y = 2\).*KeyError"):
        Mixture({"y": [1, 2]}, {"x": [0, 1]}, function=lambda y, x: {1: 0.0}[float(y)])


def test_a_run_on_groups_writes_a_row_for_each_and_applies_to_others(table, tmp_path):
    words = ["problem=mixture", f"problem.log_likelihood={NORMAL}", "problem.parameters={x:[-9,9]}"]
    data = table(id=["007", "b", "007", "", "b"], y=[0, 8, 0, 3, 8])
    assert (
        main(
            [
                "run",
                *words,
                f"problem.data={data}",
                "problem.group_column=id",
                "plots=false",
                f"hydra.run.dir={tmp_path}/run",
            ]
        )
        == 0
    )
    lines = (tmp_path / "run" / "posterior.csv").read_text().splitlines()
    assert [line.split(",")[:2] for line in lines] == [["id", "rows"], ["007", "2"], ["b", "2"]]
    assert (
        main(["apply", f"{tmp_path}/run", table(id=["c"], y=[7]), f"hydra.run.dir={tmp_path}/new"])
        == 0
    )
    cells = (tmp_path / "new" / "posterior.csv").read_text().splitlines()[1].split(",")
    assert cells[0] == "c" and float(cells[2]) == pytest.approx(8, abs=1e-6)


@pytest.mark.parametrize("name", ["visits", "lines", "catches", "samples"])
def test_the_shipped_studies_are_proved(name, tmp_path):
    assert (
        main(
            ["run", str(EXAMPLES / f"{name}.yaml"), "plots=false", f"hydra.run.dir={tmp_path}/run"]
        )
        == 0
    )
    result = fwcli.load(tmp_path / "run")
    assert (result.status, result.gap_kind) == ("converged", "proved")


@pytest.mark.parametrize(
    ("model", "top", "doubts"),
    [
        ({"log_likelihood": "log(rate) - rate*time"}, 50, []),
        ({"likelihood": "rate*exp(-rate*time)"}, 50, []),
        ({"log_likelihood": "rate*exp(-rate*time)"}, 50, ["never negative"]),
        ({"log_likelihood": "rate*time - log(rate)"}, 50, ["at an end"]),
        ({"log_likelihood": "log(rate) - rate*time"}, 0.5, ["at an end"]),
    ],
)
def test_a_model_that_was_probably_not_meant_is_questioned(model, top, doubts):
    times = stats.expon.ppf((np.arange(30) + 0.5) / 30)
    result = fwcli.solve(Mixture({"time": times}, {"rate": [0.01, top]}, **model))
    found = [sign for sign in ("never negative", "at an end") if sign in result.details["caution"]]
    assert set(doubts) <= set(found) and bool(found) == bool(doubts)


def test_a_dotted_column_name_is_refused_with_the_way_to_write_it():
    data, box = {"at.risk": [1.0, 3.0]}, {"x": [0, 4]}
    with pytest.raises(InputError, match="backquotes"):
        Mixture(data, box, log_likelihood="-(at.risk - x)^2/8")
    result = fwcli.solve(Mixture(data, box, log_likelihood="-(`at.risk` - x)^2/8"))
    assert result.weights @ result.atoms[:, 0] == pytest.approx(2)
