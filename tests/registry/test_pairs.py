"""The table that `fwcli list` shows is true: each pair runs, or is refused before it starts."""

import math

import pytest

import fwcli
from fwcli.inputs.sources import Files
from fwcli.registry.catalogue import options
from fwcli.registry.job import assemble
from fwcli.registry.matching import pairs

TABLE = pairs()
ALL = [(problem, algo) for problem in TABLE for algo in options("algo")]
# Enough for two iterations of most algorithms, and for a start on any.
STOP = {"iterations": 2, "objective_calls": 300}


def test_every_problem_has_an_algorithm_and_every_algorithm_a_problem():
    assert all(TABLE.values())
    assert set().union(*TABLE.values()) == set(options("algo"))


@pytest.mark.parametrize(("problem", "algo"), [(p, a) for p, a in ALL if a in TABLE[p]])
def test_a_listed_pair_runs(problem, algo):
    result = fwcli.solve(problem, algo, stop=STOP)
    assert result.status in ("converged", "budget", "stalled")
    assert math.isfinite(result.objective)
    assert result.weights.min() > 0 and result.weights.sum() == pytest.approx(1)
    assert result.objective_calls <= STOP["objective_calls"]


@pytest.mark.parametrize(("problem", "algo"), [(p, a) for p, a in ALL if a not in TABLE[p]])
def test_any_other_pair_is_refused_with_the_algorithms_that_work(problem, algo):
    with pytest.raises(fwcli.InputError, match=f"algo={algo} needs") as refusal:
        assemble({"problem": problem, "algo": algo}, Files)
    assert ", ".join(TABLE[problem]) in str(refusal.value)
