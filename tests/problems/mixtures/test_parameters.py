"""Mixtures in several parameters, whose gap is searched."""

import math

import numpy as np
import pytest
import scipy

import fwcli
from fwcli.core import clock
from fwcli.problems.mixtures.user.likelihood import UserLikelihood

RANGES = {"ka": [0.3, 2], "ke": [0.02, 0.2], "v": [5, 20], "lag": [0, 2]}
TIMES = np.array([0.5, 1, 1.5, 3, 6, 12, 24])
LEVEL = "100*ka/(v*(ka - ke))*(t > lag)*(exp(-ke*(t - lag)) - exp(-ka*(t - lag)))"
SUBJECTS, NOISE = 8, 0.6


def levels(points):
    ka, ke, v, lag = points.T[:, :, None]
    since = np.maximum(TIMES - lag, 0)
    return 100 * ka / (v * (ka - ke)) * (np.exp(-ke * since) - np.exp(-ka * since))


@pytest.fixture(scope="module")
def study():
    rng = np.random.default_rng(0)
    y = levels(fwcli.Box.from_bounds(list(RANGES.values())).sample(SUBJECTS, rng))
    y += NOISE * rng.standard_normal(y.shape)
    return y, fwcli.Mixture(
        {"y": y.ravel(), "t": np.tile(TIMES, SUBJECTS)},
        RANGES,
        log_likelihood=f"-((y - {LEVEL})/{NOISE})^2/2",
        groups=np.repeat(np.arange(SUBJECTS), len(TIMES)),
    )


@pytest.fixture(scope="module")
def fit(study):
    return fwcli.solve(study[1])


def test_a_fit_with_a_lag_has_no_atom_twice_and_ends_once_it_is_final(fit):
    assert (fit.status, fit.gap_kind) == ("converged", "searched")
    assert len(fit.atoms) <= SUBJECTS  # Lindsay's bound
    assert scipy.spatial.distance.pdist(fit.atoms / np.ptp(list(RANGES.values()))).min() > 1e-3
    assert sum(row["objective"] < fit.objective + 1e-6 for row in fit.trace) <= 2


def test_no_ascent_by_scipy_finds_more_than_the_searched_gap(study, fit):
    def likelihoods(points):
        return np.exp(-np.square((study[0] - levels(points)[:, None]) / NOISE).sum(axis=2) / 2)

    shares = 1 / (SUBJECTS * fit.weights @ likelihoods(fit.atoms))
    points = study[1].domain.sample(20_000, np.random.default_rng(1))
    for start in points[np.argsort(-likelihoods(points) * shares, axis=0)[:3].ravel()]:
        found = scipy.optimize.minimize(
            lambda x: -np.log(likelihoods(x[None])[0] @ shares), start, bounds=RANGES.values()
        )
        assert -found.fun <= fit.gap + 1e-9


@pytest.mark.parametrize("interrupted", ["search", "_searched_hard"])
def test_a_search_that_the_clock_cuts_short_says_so(study, fit, monkeypatch, interrupted):
    """Time runs out at the end of the search, which therefore returns as if it were complete."""
    usual, now, lost = getattr(UserLikelihood, interrupted), clock.now, [0.0]

    def slow(*arguments, **options):
        found = usual(*arguments, **options)
        lost[0] += 1e6
        return found

    monkeypatch.setattr(clock, "now", lambda: now() + lost[0])
    monkeypatch.setattr(UserLikelihood, interrupted, slow)
    result = fwcli.solve(study[1], start=fit.measure, stop={"seconds": 1e5})
    assert (result.status, result.gap_kind) == ("budget", "searched") and math.isfinite(result.gap)
    assert any("stop.seconds" in note and "search" in note for note in result.notes)


def test_slopes_that_skip_distant_units_are_exact_on_an_edge_where_a_likelihood_vanishes():
    """Three Poisson counts. At a rate of 0, a count of 1 has no likelihood, and all the slope."""
    counts = np.random.default_rng(0).integers(40, size=(30, 3))
    counts[:, 0], counts[:2, 1:] = np.arange(30) == 1, 20
    problem = fwcli.Mixture(
        dict(zip("xyz", counts.T, strict=True)),
        {name: [0, 50] for name in "abc"},
        log_likelihood="x*log(a) + y*log(b) + z*log(c) - a - b - c",
    )
    points = np.array([[0.0, 20, 21], [0.5, 3, 30]])
    ratio = problem._ratio(problem.start(np.random.default_rng(0)))
    step = 1e-7 * np.eye(3)
    rises = np.array([ratio.value(points + shift) - ratio.value(points) for shift in step]).T
    assert -ratio.taylor(points).slopes == pytest.approx(rises / 1e-7, rel=1e-4)
