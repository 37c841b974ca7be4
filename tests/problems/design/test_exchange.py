"""The exchange against enumeration, and its low-rank scores against recomputation."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fwcli.problems.design.criteria.smooth import Determinant, Trace
from fwcli.problems.design.sheet.layout import Layout
from fwcli.problems.design.sheet.score import Moves, Score

TIMES = np.array([0.2, 0.5, 1, 2, 4, 7])
RATES = (0.4, 1.5)
LOSSES = {
    "D": lambda covariances: np.linalg.slogdet(covariances)[1].mean(),
    "Ds": lambda covariances: np.log(covariances[:, 1, 1]).mean(),
    "A": lambda covariances: covariances.trace(axis1=1, axis2=2).mean(),
    "c": lambda covariances: covariances.sum(axis=(1, 2)).mean(),
    "E": lambda covariances: np.linalg.eigvalsh(covariances)[:, -1].mean(),
}
EXTRAS = {"Ds": {"interest": ["b"]}, "c": {"c": [1, 1]}}


def precision(block, ratio):
    """V⁻¹; for fixed blocks, the residual of contrasts between them."""
    same = block[:, None] == block
    if ratio is not None:
        return np.linalg.inv(np.eye(len(block)) + ratio * same)
    contrasts = same - same.mean(axis=0)
    return np.eye(len(block)) - contrasts @ np.linalg.pinv(contrasts)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.integers(0, 999),
    st.sampled_from([(Determinant, 3), (Determinant, 2), (Trace, 3), (Trace, 1)]),
    st.sampled_from([None, 0.0, 2.0]),
    st.integers(1, 2),
)
def test_a_move_is_scored_as_if_the_sheet_were_evaluated_afresh(seed, kind, ratio, responses):
    rng, block = np.random.default_rng(seed), np.array([0, 0, 0, 1, 1, 1, 1])
    layout = Layout(np.ones(7, int), np.zeros(7, bool), block, ratio)
    targets = np.tile(np.eye(3)[:, : kind[1]], (2, 1, 1))
    score = Score(kind[0](targets, np.array([0.3, 0.7])))
    rows, offers = (
        rng.normal(size=(2, 1, 7, responses, 3)),
        rng.normal(size=(2, 1, 7, 2, responses, 3)),
    )

    def value(rows):
        return score.values(np.einsum("skiqa,ij,skjqb->skab", rows, precision(block, ratio), rows))

    at, weighed = score.standing(layout.information(rows)), layout.weighed(rows)[:, :, :, None]
    changes = score.changes(at, Moves(offers, rows[:, :, :, None], weighed, layout.own[:, None]))
    for run, offer in itertools.product(range(7), range(2)):
        moved = rows.copy()
        moved[:, :, run] = offers[:, :, run, offer]
        assert changes[0, run, offer] == pytest.approx((value(moved) - value(rows))[0], abs=1e-6)


@pytest.mark.parametrize("criterion", LOSSES)
@pytest.mark.parametrize(
    "plan", [{"runs": 3, "repeats": False}, {"blocks": [2, 2], "variance_ratio": 3}]
)
def test_no_sheet_beats_the_one_found(solve, table, tmp_path, criterion, plan):
    """With a prior, two responses, a variance formula and an existing run all at once."""
    (tmp_path / "made.csv").write_text("run,t\n1,3\n")
    result = solve(
        model=["a*exp(-b*t)", "a*b*t"],
        variance="1 + t^2",
        parameters={"a": 1, "b": 1},
        prior=table(b=RATES),
        levels={"t": TIMES},
        existing=tmp_path / "made.csv",
        criterion=criterion,
        **EXTRAS.get(criterion, {}),
        **plan,
    )
    block = np.array([0, 1, 1, 2, 2])
    weights = precision(block, 3) if "blocks" in plan else np.eye(4)

    def loss(times):
        t = np.array(times)
        slopes = [[[np.exp(-b * t), -t * np.exp(-b * t)], [b * t, t]] for b in RATES]
        rows = np.array(slopes) / np.sqrt(1 + t**2)
        information = np.einsum("sqai,ij,sqbj->sab", rows, weights, rows)
        return LOSSES[criterion](np.linalg.inv(information))

    pairs = list(itertools.combinations_with_replacement(TIMES, 2))
    blocked = (a + b for a, b in itertools.combinations_with_replacement(pairs, 2))
    sheets = blocked if "blocks" in plan else itertools.combinations(TIMES, 3)
    best = min(loss((3, *sheet)) for sheet in sheets)
    assert loss(result.tables["run_sheet"]["t"]) == pytest.approx(best, abs=1e-9)
