from pathlib import Path

import pytest

SOURCE = """
import numpy as np
def good(a, w): return (w @ a[:, 0] - 0.3) ** 2
def right(a, w, x): return 2 * (w @ a[:, 0] - 0.3) * x[:, 0]
def halved(a, w, x): return right(a, w, x) / 2
def concave(a, w): return -good(a, w)
def unweighted(a, w): return a.mean()
def noisy(a, w): return good(a, w) + 0.01 * np.random.default_rng().standard_normal()
def seeded(a, w, seed): return good(a, w) + np.random.default_rng(seed).standard_normal()
def broken(a, w): return np.nan if len(a) == 1 else 0.0
def nowhere(a, w): return np.inf
def median(a, w): return np.quantile(a[:, 0], 0.5, weights=w, method="inverted_cdf")
def draw(seed): return np.random.default_rng(seed).standard_normal() / 20
def sampled(a, w, x, seed): return right(a, w, x) + draw(seed) * x[:, 0]
def biased(a, w, x, seed): return sampled(a, w, x, seed) / 2
def unseeded(a, w, x, seed): return sampled(a, w, x, None)
def simulated(a, w, seed): return good(a, w) + draw(seed) * w @ a[:, 0]
def slope(a, w, x): return np.full(x.shape, 2 * (w @ a[:, 0] - 0.3))
def downhill(a, w, x): return -slope(a, w, x)
"""


@pytest.mark.parametrize(
    ("objective", "influence", "status", "flagged", "said"),
    [
        ("good", "right", 0, [], "of finite differences"),
        ("seeded", None, 0, [], "one seed gives one value"),
        ("good", "halved", 1, ["influence"], "sign and factors"),
        ("good", "sampled", 0, [], "the mean of 400 draws is within"),
        ("simulated", "sampled", 0, [], "the mean of 30 draws is within"),
        ("good", "biased", 1, ["sampling"], "sign and factors"),
        ("simulated", "biased", 1, ["sampling"], "sign and factors"),
        ("good", "unseeded", 1, ["sampling"], "from that seed"),
        ("good", "right slope", 0, [], "gradient"),
        ("good", "right downhill", 1, ["gradient"], "in coordinate 1"),
        ("median", None, 0, ["convexity"], "steps or corners"),
        ("concave", None, 0, ["convexity"], "problem.convex=false"),
        ("noisy", None, 0, ["repeats"], "problem.replications"),
        ("unweighted", None, 1, ["measure", "convexity"], "distribution alone"),
        ("broken", None, 1, ["call"], "weights [1.0]"),
        ("nowhere", None, 1, ["values"], "problem.bounds"),
    ],
)
def test_check_flags_each_fault_and_no_other(cli, objective, influence, status, flagged, said):
    Path("mine.py").write_text(SOURCE)
    words = ["problem=custom", f"problem.objective=mine.py:{objective}", "problem.bounds=[0,1]"]
    named = zip(("influence", "gradient"), (influence or "").split(), strict=False)
    words += [f"problem.{role}=mine.py:{name}" for role, name in named]
    out = cli("check", *words, status=status).out
    findings = [line.split() for line in out.splitlines()[1:]]
    assert [line[1] for line in findings if line[0] != "ok"] == flagged
    assert said in out
    assert not Path("outputs").exists()


def test_a_failed_run_saves_the_offending_measure_and_the_best_one(cli, solve, summary):
    Path("mine.py").write_text("def f(a, w): return float('nan') if len(a) == 9 else w @ a[:, 0]")
    folder = solve(
        "problem=custom", "problem.objective=mine.py:f", "problem.bounds=[0,1]", status=1
    )
    assert "NaN" in summary(folder)["error"]
    assert len((folder / "failed_measure.csv").read_text().splitlines()) == 1 + 9
    assert len((folder / "atoms.csv").read_text().splitlines()) == 1 + 8
