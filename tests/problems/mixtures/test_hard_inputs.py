import numpy as np
import pytest
from scipy import stats

import fwcli
from fwcli import BinomialMixture, Deconvolution, InputError, Measure, PoissonMixture
from fwcli.inputs.sources import Files
from fwcli.registry.job import assemble

RNG = np.random.default_rng(0)
Y = RNG.choice([-1.0, 1.0, 10.0], 300) + RNG.standard_normal(300)


def fit(problem, **options):
    result = fwcli.solve(problem, **options)
    assert (result.status, result.gap_kind) == ("converged", "proved")
    return result


def from_csv(folder, text, name="deconv", **settings):
    (folder / "rows.csv").write_text(text)
    return assemble(
        {"problem": {"name": name, "data": folder / "rows.csv", **settings}}, Files
    ).problem


@pytest.mark.parametrize("distance", [40, 1e6, 1e12])
def test_an_outlier_gets_its_own_atom_at_a_cost_that_ignores_the_distance(distance):
    problem = Deconvolution(np.append(Y, Y.max() + distance))
    problem.proof_budget = 1000 * len(Y)
    result = fit(problem)
    assert result.atoms[-1, 0] == Y.max() + distance
    assert result.weights[-1] == pytest.approx(1 / 301)
    assert result.atoms[:-1] == pytest.approx(fit(Deconvolution(Y)).atoms, abs=1e-4)
    assert result.objective_calls < 100
    assert all(np.isfinite(column).all() for column in problem.posterior(result.measure).values())


def test_standard_errors_over_eleven_decades_do_not_underflow():
    rng = np.random.default_rng(1)
    se = 10 ** np.linspace(-8, 3, 80)
    y = rng.standard_normal(80) + se * rng.standard_normal(80)
    result = fit(Deconvolution(y, se=se))
    mixed = result.weights @ stats.norm.pdf(y, result.atoms, se)
    assert result.details["log_likelihood"] == pytest.approx(np.log(mixed).sum())
    assert (stats.norm.pdf(y, y[:, None], se) / mixed).mean(axis=1).max() <= 1 + 1e-8


@pytest.mark.parametrize("se", ["0", "-1"])
def test_a_standard_error_that_is_not_positive_is_refused_by_row_and_column(tmp_path, se):
    with pytest.raises(InputError, match=rf"row 3.*'err' is {se}: a standard error must be pos"):
        from_csv(tmp_path, f"y,err\n1,1\n2,\n3,{se}\n", se_columns=["err"])


def test_an_infinite_standard_error_leaves_the_row_out_and_its_posterior_is_the_prior(caplog):
    problem = Deconvolution(np.append(Y, 1e5), se=np.append(np.ones(300), np.inf))
    assert "1 rows that carry no information" in caplog.text
    result = fit(problem)
    assert result.objective == pytest.approx(fit(Deconvolution(Y)).objective, abs=1e-9)
    mean = problem.posterior(result.measure)["posterior_mean"][-1]
    assert mean == pytest.approx(result.weights @ result.atoms[:, 0])


def test_rows_with_empty_cells_are_counted_and_kept_in_place(tmp_path, caplog):
    problem = from_csv(tmp_path, "id,y,se\na,0,1\nb,,1\nc,NA,1\nd,50,1\n", se_columns=["se"])
    assert "2 rows" in caplog.text
    result = fit(problem)
    table = problem.tables(result.measure)["posterior"]
    assert result.details["rows_missing"] == 2 and list(table["id"]) == list("abcd")
    assert table["posterior_mean"] == pytest.approx([0, np.nan, np.nan, 50], nan_ok=True)


@pytest.mark.parametrize("y", [[3.0], [3.0] * 50, [2.5, 3.0, 3.5]])
def test_a_one_atom_fit_has_posterior_deviation_zero(y):
    problem = Deconvolution(y)
    result = fit(problem)
    assert result.atoms[:, 0] == pytest.approx([3.0])
    assert problem.posterior(result.measure)["posterior_sd"].tolist() == [0] * len(y)


@pytest.mark.parametrize("algo", ["sliding", "fcfw"])
@pytest.mark.parametrize("start", [Measure([0, 1, 2], [0, 1, 0]), Measure([1e4]), Measure([-4])])
def test_a_poor_start_leads_to_the_same_optimum(algo, start):
    least = fit(Deconvolution(Y)).objective
    assert fit(Deconvolution(Y), algo=algo, start=start).objective == pytest.approx(least, abs=1e-8)


def test_a_start_at_which_rows_underflow_leads_to_the_same_optimum():
    problem = Deconvolution([0.0, 0.0, 500.0])
    assert fit(problem, start=Measure([0.0])).weights == pytest.approx([2 / 3, 1 / 3])


@pytest.mark.parametrize(("shift", "scale"), [(1e9, 1), (0, 1e-9)])
def test_shifted_or_scaled_data_give_the_shifted_or_scaled_fit(shift, scale):
    plain, moved = fit(Deconvolution(Y)), fit(Deconvolution(shift + scale * Y, scale))
    assert (moved.atoms - shift) / scale == pytest.approx(plain.atoms, abs=1e-4)
    assert moved.weights == pytest.approx(plain.weights, abs=1e-4)


@pytest.mark.parametrize(
    ("problem", "atoms"),
    [
        (PoissonMixture([0] * 9), [0]),
        (BinomialMixture([5, 7], [5, 7]), [1]),
        (BinomialMixture([0, 0, 40], 40), [0, 1]),
        (PoissonMixture([0, 0, 0, 60]), [0, 60]),
    ],
)
def test_counts_at_their_limit_put_an_atom_on_the_boundary(problem, atoms):
    assert fit(problem).atoms[:, 0] == pytest.approx(atoms, abs=1e-9)


@pytest.mark.parametrize(
    ("name", "text", "settings", "cause"),
    [
        ("poisson_mixture", "k\n1\n2.5\n", {}, "row 2.*'k' is 2.5.*whole number"),
        ("poisson_mixture", "k,t\n1,0\n", {"exposure_column": "t"}, "'t' is 0.*positive"),
        ("binomial_mixture", "k,n\n3,2\n", {"trials_column": "n"}, "'k' is 3.*exceed the trials"),
        ("binomial_mixture", "k,n\n1,2\n", {}, "trials_column"),
        ("deconv", "y,se\n1,1\n", {"sigma": 1, "se_columns": ["se"]}, "given twice"),
        ("deconv", "y\n1\n", {"sigma": 0}, "sigma is 0"),
        ("deconv", "y,w\n1,-1\n", {"weight_column": "w"}, "'w' is -1"),
        (
            "deconv",
            "a,b,p,q,r\n0,0,1,2,1\n",
            {"covariance_columns": list("pqr")},
            "row 1.*definite",
        ),
    ],
)
def test_an_impossible_table_is_refused_with_its_cause(tmp_path, name, text, settings, cause):
    with pytest.raises(InputError, match=cause):
        from_csv(tmp_path, text, name, **settings)


def test_a_table_without_its_noise_gets_a_warning(tmp_path, caplog):
    from_csv(tmp_path, "y,se\n1,0.1\n", columns=["y"], sigma=1)
    assert not caplog.text
    from_csv(tmp_path, "y,se\n1,0.1\n", columns=["y"])
    assert "taken to be 1" in caplog.text


@pytest.mark.parametrize(
    ("key", "hint"), [("se", "mean 'problem.se_columns'"), ("objective", "problem=custom")]
)
def test_a_mistaken_key_points_to_the_likely_one(key, hint):
    with pytest.raises(InputError, match=hint):
        fwcli.solve({"name": "deconv", key: "x"})


@pytest.mark.parametrize("far", [27, 48, 150])
def test_densities_far_from_every_atom_leave_no_trace_in_later_iterates(far):
    y = np.append(np.random.default_rng(0).normal(size=3000), 51)
    problem = fwcli.Deconvolution(y, bounds=[-300, 300])
    start = fwcli.Measure(far + np.arange(3.0))
    result = fwcli.solve(problem, "dfw", start=start, stop={"gap": 1e-2, "iterations": 20})
    densities = np.exp(-0.5 * np.square(y[:, None] - result.atoms.T)) @ result.weights
    assert result.objective == pytest.approx(np.log(2 * np.pi) / 2 - np.log(densities).mean())
    assert result.gap >= np.mean(np.exp(-0.5 * np.square(y - 51)) / densities) - 1


def test_atoms_of_no_weight_add_nothing_to_a_density():
    y = np.random.default_rng(0).normal([0, 15], size=(20_000, 2)).ravel()
    found = fwcli.Deconvolution(y).objective(fwcli.Measure([0, 14, 15, 16], [1, 0, 0, 0]))
    assert found == pytest.approx(np.mean(np.log(2 * np.pi) + y**2) / 2)


@pytest.mark.parametrize(("seed", "spreads"), [(0, (4, 8, 12, 25)), (1, (4, 8, 12))])
def test_weights_over_dozens_of_decades_converge(seed, spreads):
    rng = np.random.default_rng(seed)
    exposure = rng.lognormal(size=60_000)
    counts = rng.poisson(exposure * rng.choice([0, 0.1, 5], 60_000))
    for spread in spreads:
        problem = fwcli.PoissonMixture(counts, exposure, weights=rng.lognormal(0, spread, 60_000))
        result = fwcli.solve(problem)
        assert (result.status, result.gap_kind) == ("converged", "proved")
        assert np.isfinite(problem.coarse().objective(problem.coarse().start(rng)))
