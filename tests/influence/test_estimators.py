"""J(μ) = ∫f dμ + (∫x dμ)² at μ = δ₀ has h(x) = f(x) − f(0), and FD_s(x) = h(x) + s·x² exactly."""

import logging

import numpy as np
import pytest

import fwcli
from fwcli.core.parts import Step
from fwcli.influence.noise import measure_precision
from fwcli.influence.paper import Paper
from fwcli.influence.refined import Refined
from fwcli.lmo.auto import Auto

ORIGIN = fwcli.Measure([0.0])
MESH = np.linspace(0, 2, 201)[:, None]


class Tilted(fwcli.Problem):
    domain = fwcli.Box(0, 2)

    def __init__(self, f, spoil=lambda value: value):
        self.f, self.spoil = f, spoil

    def objective(self, measure):
        x, weights = measure.atoms[:, 0], measure.weights
        return self.spoil(weights @ self.f(x) + (weights @ x) ** 2)


def step_at(problem, seed=0, measure=ORIGIN):
    step = Step(problem, 0, np.random.default_rng(seed))
    step.objective = step.value(measure)
    return step


def estimated(estimator, f, seed=0):
    return estimator.estimate(step_at(Tilted(f), seed), ORIGIN).value(MESH)


def test_paper_is_equation_14_with_its_volume_factor():
    seen = []
    problem = Tilted(lambda x: (seen.append(x[-1]), np.sin(x))[1])
    estimate = Paper(m=50, s=0.1, d=3).estimate(step_at(problem), ORIGIN)
    points = np.array(seen[-55:-5])  # the last five calls set the tolerance
    differences = np.sin(points) + 0.1 * points**2

    def u(x):  # orthonormal in L²[0, 2]
        return np.array([np.full_like(x, 0.5**0.5), np.cos(np.pi * x / 2), np.cos(np.pi * x)])

    coefficients = 2 / 50 * u(points) @ differences
    assert estimate.value(MESH) == pytest.approx(coefficients @ u(MESH[:, 0]))


def test_a_lucky_value_at_the_iterate_does_not_hide_the_gap():
    step = step_at(Tilted(lambda x: -0.01 * x))
    step.objective -= 1e-6
    estimate = Refined().estimate(step, ORIGIN)
    assert estimate.value(MESH[-1:]) == pytest.approx(-0.02, abs=2e-3)


def test_sampling_error_falls_as_the_root_of_m():
    def f(x):  # in the span of two terms, so nothing is truncated
        return np.cos(np.pi * x / 2)

    def error(m):
        runs = [estimated(Paper(m=m, s=1e-7, d=4), f, seed) for seed in range(40)]
        return np.abs(runs - (f(MESH[:, 0]) - 1)).max(axis=1).mean()

    assert error(16) / error(1024) == pytest.approx(8, rel=0.3)


def test_difference_error_is_in_proportion_to_s():
    base, *others = (estimated(Paper(m=200, s=s, d=6), np.sin) for s in (1e-8, 1e-3, 1e-2, 1e-1))
    errors = np.abs(others - base).max(axis=1)
    assert errors[1:] / errors[:-1] == pytest.approx([10, 10], rel=1e-3)


def test_truncation_error_falls_with_d_as_the_tail_of_the_coefficients():
    orders = np.arange(1, 13)

    def f(x):
        return np.cos(np.pi * x[:, None] * orders / 2) @ orders**-2.0 - (orders**-2.0).sum()

    errors = [
        np.abs(estimated(Paper(m=20_000, s=1e-7, d=d), f) - f(MESH[:, 0])).max() for d in (1, 2, 4)
    ]
    assert errors == pytest.approx([(orders[d - 1 :] ** -2.0).sum() for d in (1, 2, 4)], abs=0.06)


@pytest.mark.parametrize("basis", ["cosine", "fourier", "legendre"])
def test_refined_finds_a_dip_that_its_expansion_cannot_show(basis):
    def f(x):
        return (x * (x - 1.3)) ** 2 - 1e-5 * np.exp(-(((x - 1.3) / 0.2) ** 2))

    step = step_at(Tilted(f))
    estimate = Refined(basis=basis, d=4, s=1e-7).estimate(step, ORIGIN)
    target = estimate.refine(Auto().minimize(step, ORIGIN, estimate))
    assert target.points[0, 0] == pytest.approx(1.3, abs=1e-3)
    assert target.gap == pytest.approx(1e-5, rel=0.05)


@pytest.mark.parametrize("size", [1e-8, 1e-5, 1e-3])
def test_noise_is_measured_whether_by_chance_or_by_rounding(size):
    rng, measure = np.random.default_rng(0), fwcli.Measure([0.3, 1.1, 1.7])
    spoilers = [lambda v: v + size * rng.standard_normal(), lambda v: round(v / size) * size]
    for spoil, expected in zip(spoilers, [size, size / 12**0.5], strict=True):
        step = step_at(Tilted(np.sin, spoil), measure=measure)
        assert expected / 3 < measure_precision(step, measure).noise < 3 * expected


def test_the_trace_has_the_schedules_in_use():
    estimator = {"name": "paper", "m": {"scale": 10, "power": 1, "cap": 25}, "s": 1e-4, "d": 5}
    trace = fwcli.solve("custom", estimator=estimator, stop={"iterations": 2}).trace
    assert [(row["m"], row["s"], row["d"]) for row in trace] == [(m, 1e-4, 5) for m in (10, 20, 25)]


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({}, "do not meet"),
        ({"schedule": "fixed", "s": 1e-4}, "d does not grow"),
        ({"schedule": "theorem"}, "schedules meet"),
        ({"schedule": "theorem", "m": {"scale": 9, "power": 4.2}}, "power of m"),
        ({"schedule": "theorem", "s": {"scale": 0.1, "power": -2}}, "power of s"),
        ({"schedule": "theorem", "d": {"scale": 4, "power": 1.1, "cap": 9}}, "has a cap"),
    ],
)
def test_the_log_says_whether_condition_21_holds(settings, said, caplog):
    with caplog.at_level(logging.INFO, "fwcli"):
        estimated(Paper(**settings), np.sin)
    assert said in caplog.text


@pytest.mark.parametrize(
    "settings", [{"s": 1}, {"m": 0}, {"d": -3}, {"s": {"scale": 0.1, "power": 1}}]
)
def test_an_impossible_schedule_is_refused(settings):
    with pytest.raises(fwcli.InputError, match="impossible schedule"):
        fwcli.solve("custom", estimator=settings)
