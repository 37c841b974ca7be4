"""Models given by their states, beside their closed forms, `solve_ivp` and the release."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import fwcli
from experiments.bench import release
from experiments.bench.harness import Row, timed
from experiments.bench.parameters import PMETRICS, six_doses

ORAL = {"gut": "-ka*gut", "body": "ka*gut - ke*body"}
LEVEL = "ka/(ka - ke)*(exp(-ke*time) - exp(-ka*time))"
SATURABLE: dict[str, list[float]] = {"most": [5, 100], "half": [0.5, 20], "v": [10, 80]}
TIMES = np.array([0.5, 1, 2, 4, 6, 8, 12, 24])
# Points at which the likelihood of every subject is taken: a first scan's worth, and SciPy's share.
POINTS, PEER_POINTS = 400, 8


def pmetrics_by_states() -> tuple[float, float]:
    study = {
        "name": "mixture",
        "data": str(PMETRICS),
        "parameters": {"ka": [0.1, 0.9], "ke": [0.001, 0.1], "v": [30, 120], "lag": [0, 4]},
        "states": ORAL,
        "doses": {"gut": {"amount": "DOSE", "lag": "lag"}},
        "model": "OUT ~ normal(body/v, 0.131516*OUT)",
    }
    seconds, result = timed(lambda: fwcli.solve(study), 1)
    return seconds, result.objective


def pmetrics_by_formula() -> tuple[float, float]:
    seconds, result = timed(lambda: fwcli.solve(six_doses()), 1)
    return seconds, result.objective


def beside_closed_form(
    work: str, states: dict[str, Any], closed: dict[str, Any], limit: float
) -> Row:
    ours, found = timed(lambda: fwcli.solve(states))
    theirs, known = timed(lambda: fwcli.solve(closed))
    sound = found.status == "converged" and abs(found.objective - known.objective) < 1e-6
    detail = f"J {found.objective:.8f} and {known.objective:.8f}"
    return Row(work, "its closed form", ours, theirs, limit, sound=sound, detail=detail)


def theophylline() -> Row:
    study = {
        "name": "mixture",
        "data": str(PMETRICS.with_name("theophylline.csv")),
        "group_column": "subject",
        "parameters": {"ka": [0.1, 20], "ke": [0.001, 2], "V": [0.05, 5]},
    }
    states = {"states": ORAL, "initial": {"gut": "dose"}, "model": "conc ~ normal(body/V, 0.7)"}
    closed = {"model": f"conc ~ normal(dose*{LEVEL}/V, 0.7)"}
    return beside_closed_form("theophylline by states", study | states, study | closed, 3)


def designs() -> Iterator[Row]:
    study = {"name": "design", "factors": {"time": [0, 30]}, "parameters": {"ka": 0.7, "ke": 0.2}}
    states = {"states": ORAL, "initial": {"gut": 1}, "model": "body"}
    yield beside_closed_form(
        "a design by linear states", study | states, study | {"model": LEVEL}, 20
    )
    study["parameters"] = {"K": 10, "first": 0.1, "r": 0.5}
    states = {"states": {"x": "r*x*(1 - x/K)"}, "initial": {"x": "first"}, "model": "x"}
    closed = {"model": "K/(1 + (K/first - 1)*exp(-r*time))"}
    yield beside_closed_form("a design by nonlinear states", study | states, study | closed, 20)


def saturable_levels(point: np.ndarray, rtol: float = 1e-8) -> np.ndarray:
    """After 500 in a vein. By LSODA, and at our own integrator's tolerance."""
    most, half, v = point

    def rate(_: float, amount: np.ndarray) -> np.ndarray:
        return -most * amount / (half * v + amount)

    return solve_ivp(rate, (0, TIMES[-1]), [500.0], "LSODA", TIMES, rtol=rtol, atol=rtol).y[0] / v


def saturable(folder: Path, subjects: int = 50) -> Row:
    """The time of one subject's likelihood at one point."""
    # Imported here, since the release imports this module too.
    from fwcli.inputs.sources import Files
    from fwcli.problems.mixtures.user.settings import UserSettings

    rng, lines = np.random.default_rng(0), ["ID,TIME,AMT,DV"]
    truths = rng.lognormal(np.log([30, 4, 30]), 0.25, (subjects, 3))
    levels = rng.normal([saturable_levels(truth) for truth in truths], 0.4)
    for subject, own in enumerate(levels):
        lines += [f"{subject},0,500,.", *map(f"{subject},{{}},.,{{}}".format, TIMES, own)]
    (folder / "saturable.csv").write_text("\n".join(lines))
    settings = UserSettings(
        data=str(folder / "saturable.csv"),
        parameters=SATURABLE,
        states={"body": "-most*body/(half*v + body)"},
        model="DV ~ normal(body/v, 0.4)",
    )
    problem = settings.build(Files(rng))
    assert isinstance(problem, fwcli.Mixture)
    points = problem.domain.sample(POINTS, rng)

    def by_scipy(rtol: float = 1e-8) -> np.ndarray:
        squares = [
            [np.square(own - saturable_levels(point, rtol)).sum() for own in levels]
            for point in points[:PEER_POINTS]
        ]
        return -np.array(squares) / 0.32 - len(TIMES) * np.log(0.4 * np.sqrt(2 * np.pi))

    ours, found = timed(lambda: problem.family.units.logs(points.T[:, :, None]))
    theirs, known = timed(by_scipy)
    error = np.abs(found[:PEER_POINTS] / by_scipy(1e-12) - 1).max()
    return Row(
        f"a saturable model's likelihood, {subjects} subjects",
        "a function on solve_ivp",
        ours / found.size,
        theirs / known.size,
        1 / 50,
        sound=error < 1e-6,
        detail=f"per subject and point; our log L is off by {error:.0e} of itself",
    )


def run(folder: Path) -> Iterator[Row]:
    yield from designs()
    yield saturable(folder)
    if PMETRICS.exists():
        yield theophylline()
        yield release.beside_release(
            "Pmetrics' example by states, against one closed formula",
            pmetrics_by_states,
            theirs=(pmetrics_by_formula,),
            limit=1 / 5,
            rounds=1,
        )
