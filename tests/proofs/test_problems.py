"""The error terms that each problem adds to what a prover gives it.

The prover is replaced by one whose answer is exact, and one step errs by as much as it declares.
"""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest

import fwcli
from fwcli import Box, Measure
from fwcli.engine.proof import bernstein, prover
from fwcli.engine.rows import proof as rows_proof
from fwcli.engine.rows import summary
from fwcli.engine.rows.cells import Cells
from fwcli.engine.rows.family import DEPTH
from fwcli.engine.rows.ratio import Ratio
from fwcli.formulas import FormulaSum
from fwcli.formulas.bounds.enclosure import Disc
from fwcli.formulas.bounds.floor import Floor
from fwcli.inputs.sources import Files
from fwcli.problems.design.bound import floor as design_floor
from fwcli.problems.design.bound import proof as design_proof
from fwcli.problems.mixtures.gaussian import Gaussian
from fwcli.problems.mixtures.user import bundles
from fwcli.problems.mixtures.user import proof as user_proof
from fwcli.problems.mixtures.user.steps import Steps
from fwcli.problems.moments.dual import Dual
from fwcli.problems.response import proof as response_proof
from fwcli.registry.job import assemble

NOWHERE = np.empty((0, 1))
NORMAL = {"parameters": {"m": [-3, 3]}, "log_likelihood": "-(y - m)^2/2"}


def built(name, **settings):
    return assemble({"problem": {"name": name, **settings}}, Files).problem


@pytest.fixture
def proving(monkeypatch):
    """Let the prover answer with this bound."""

    def answer(upper):
        monkeypatch.setattr(prover, "bound", lambda *_, **__: prover.Bound(upper, NOWHERE))

    return answer


@dataclass(frozen=True, eq=False)
class Low(Gaussian):
    """Its φ and its envelope are too low by as much as it declares."""

    rounding = 1e-5 / np.finfo(float).eps

    def log_ratio(self, points, origin=None):
        return super().log_ratio(points, origin) - 0.9e-5

    def log_envelope(self, *cells):
        return super().log_envelope(*cells) - 0.9e-5


def test_a_band_of_rows_allows_for_the_rounding_of_its_likelihoods():
    band = rows_proof._Band(Ratio(Low(np.zeros((1, 1)), np.ones((1, 1))), np.ones(1)).shares, [1e9])
    peak = np.zeros((1, 1))
    assert band.ceiling(peak, peak) >= 1 and sum(band.on_meshes(peak, peak, np.zeros(1))) >= 1


def test_a_short_sums_error_and_the_rows_out_of_reach_are_added(proving):
    proving(0.0)
    rows = Gaussian(np.linspace(0, 1e5, 20_000)[:, None], np.ones((1, 1)))
    ratio, box = Ratio(rows, np.ones(len(rows))), Box(0, 1e5)
    assert any(block.reach for block, _ in ratio.shares)
    assert rows_proof.bound(ratio, box, 1e-9, 1e9).upper >= math.exp(-DEPTH)
    assert rows_proof.bound(replace(ratio, error=1e-3), box, 1e-9, 1e9).upper >= 1e-3


@pytest.mark.parametrize(("remainder", "nodes"), [(1 / 2, 2), (0.0, 3)])
def test_a_summary_errs_by_its_remainder_or_else_by_rounding(remainder, nodes):
    """For φ = y². A line through two nodes misses it by ½ at the ends, and a parabola is exact."""
    y = np.sign(np.linspace(-1, 1, 100)) * (1.0 if remainder else 0.7)
    cells = Cells(np.array([0]), np.array([100]), [y], np.zeros((1, 1)), np.ones((1, 1)))
    short = summary.Summary(cells, (nodes,), remainder)
    signed, error = short.of(np.ones(100))
    pairs = zip(signed, short.nodes[0], strict=True)
    off = sum(Fraction(c) * Fraction(x) ** 2 for c, x in pairs) - 100 * Fraction(y[0]) ** 2
    assert abs(off) <= error


def test_a_summary_counts_the_cells_out_of_reach():
    y, starts = np.repeat([0.0, 100.0], 10), np.array([0, 10])
    cells = Cells(starts, starts + 10, [y], np.array([[0.0, 100.0]]), np.ones((1, 2)))
    short = summary.Summary(cells, (2,), 0.0, in_reach=1)
    short.errors = np.zeros(2)
    assert short.of(np.ones(20))[1] >= 10 * summary.OUT_OF_REACH


def test_a_mixtures_gap_allows_for_the_rounding_of_its_densities(proving):
    proving(1.0)
    problem = fwcli.Deconvolution([0.0, 1.0])
    assert problem.prove(Measure([0.5]), 1e-9).gap >= problem.family.rounding * 2.0**-52


@pytest.mark.parametrize("declared", [True, False])
def test_a_formulas_gap_allows_for_densities_that_were_computed_another_way(
    monkeypatch, proving, declared
):
    """At its one atom D is 1. The proof's own sum is doubtful there, or is seen to be lower."""
    proving(1.0)
    problem = fwcli.Mixture({"y": [0.0]}, **NORMAL)
    monkeypatch.setattr(FormulaSum, "rounding", lambda _, x: np.full(len(x), 1e-3 * declared))
    shares = np.array([1.0 if declared else 1 - 1e-3])
    found = user_proof.bound(problem.family, shares, Measure([0.0]), 1e-9, 1e9)
    assert found.upper >= 1 + 0.999e-3


def test_a_running_total_of_steps_allows_for_what_it_loses():
    """A huge step comes and goes, and takes the digits of the others with it."""
    data = {"a": [0.0, 1.0, 3.0], "b": [5.0, 2.0, 4.0]}
    problem = fwcli.Mixture(data, {"t": [0, 5]}, likelihood="(a < t)*(t <= b)")
    steps = Steps.of(problem.family)
    shares = np.where(problem.family.units.columns["a"] == 1, 1e30, 1.0)
    totals, error = steps._totals(steps._values * shares, np.array([3.5]))
    assert abs(totals[0] - 2) <= error
    terms = user_proof._terms(problem.family, problem.family.units, shares)
    steps._totals = lambda *_: (np.zeros(1), 0.5)
    assert steps.ceiling(terms.program, terms.columns, shares) >= 0.5


@pytest.mark.parametrize(
    ("model", "nodes"),
    [("-(y - m)^2/2", 3), ("-(y - m)^2/2", 12), ("-(y - m)^2/2 - abs(y - 0.02)/100", 12)],
    ids=["remainder", "rounding", "kink"],
)
def test_rows_that_are_interpolated_in_a_column_are_within_their_error(monkeypatch, model, nodes):
    monkeypatch.setattr(bundles, "NODES", nodes)
    monkeypatch.setattr(bundles, "MOST_ERROR", 1.0)
    monkeypatch.setattr(user_proof, "LEAST_BUNDLED", 100)
    y = np.random.default_rng(0).uniform(0, 0.05, 300)
    family = fwcli.Mixture({"y": y}, {"m": [-3, 3]}, log_likelihood=model).family
    terms = user_proof._terms(family, family.units, np.full(300, 1 / 300))
    points = np.linspace(-1, 1, 9)[:, None]
    short, errors = terms.within(points, points, points[:, :, None])
    off = np.abs(short[:, 0] - terms(points))
    assert (off <= errors).all()
    for noise in (0.0, 1e-6):  # on a constant, only that and the sums' own rounding are left
        constant = Disc((np.full((1, 1), 1 - noise), np.full((1, 1), 1 + noise)), 1.0, noise=noise)
        monkeypatch.setattr(terms._short.fewer.program, "run", lambda *_, c=constant: [c])
        assert terms._short.errors(points[:1], points[:1]) >= noise + 2.0**-52


def test_constraints_that_are_just_missed_widen_the_gap(proving):
    """J = −log φ(1 − x) at the atom 0.5 is below the best with E x ≤ 0.4, by about 0.1·λ."""
    proving(1.0)
    base = fwcli.Deconvolution([1.0], bounds=[-1, 1])
    problem = built("moments", base=base, constraints=["x <= 0.4"])
    state = {"multipliers": 0.6 * problem.constraints.units, "rho": np.array(0.0)}
    assert problem.certify(Measure([0.5]), state, 1e-9, None).gap >= 0.06


@pytest.fixture(scope="module")
def jensen():
    """The least E x² with E x = ½ is ¼, and its multiplier is −1."""
    return built("moments", objective="x^2", constraints=["x = 0.5"])


@pytest.mark.parametrize("atom", [0.4, 0.6])
def test_a_moment_bounds_gap_reaches_the_optimum_from_either_side_of_a_constraint(jensen, atom):
    jensen._dual = Dual(0.25, -np.ones(1), None)
    assert jensen.certify(Measure([atom]), {}, 1e-9, None).gap >= abs(atom**2 - 0.25) - 1e-12


def test_a_moment_bound_allows_for_the_rounding_of_j_and_of_its_tangent(jensen):
    jensen._dual = Dual(0.25, -np.ones(1), None)
    assert jensen.certify(Measure([0.5]), {}, 1e-9, None).gap >= np.spacing(0.25)
    assert jensen._bounder._offset <= -np.spacing(0.25)  # a linear J is its own tangent


def test_a_searched_moment_bound_counts_what_may_lie_beyond_the_widest_window(jensen, monkeypatch):
    monkeypatch.setattr(jensen.optimum, "remaining", 0.1)
    assert jensen._bounder._searched(1e-9, "")[0].value <= 0.15


def test_calibration_allows_for_the_rounding_of_its_mean(monkeypatch):
    problem = built("calibration")
    measure = Measure([problem.domain.upper])
    level = float(problem.loss_slope(problem.mean(measure)) @ problem.mean(measure))
    monkeypatch.setattr("fwcli.problems.calibration.floor_of", lambda *_: Floor(level, NOWHERE))
    assert problem.prove(measure, 1e-9).gap >= np.spacing(abs(level))


def test_the_entropies_allow_for_the_rounding_of_h(monkeypatch):
    residual = built("residual_entropy")
    monkeypatch.setattr(residual, "influence", lambda _: lambda x: np.zeros(len(x)))
    assert residual.prove(Measure(residual.ends), 1e-9).gap >= 2.0**-52
    monkeypatch.setattr(rows_proof, "bound", lambda *_: prover.Bound(1.0, NOWHERE))
    entropic = built("entropic_deconv", n=5)
    measure = Measure(entropic.data.points)
    assert entropic.prove(measure, 1e-9).gap >= entropic.sigma**2 * 2.0**-52


@pytest.fixture(scope="module")
def cubic():
    return built("design", regressors=["1", "x/3", "x^2/7", "x^3"], factors={"x": [-1, 1]})


def test_a_designs_polynomial_allows_for_its_rounded_series_and_values(cubic, monkeypatch):
    model, root, seen = cubic.basis.model, np.random.default_rng(0).normal(size=(4, 1)), []

    mixed = np.random.default_rng(1).normal(size=model.coefficients.shape)
    monkeypatch.setitem(vars(model), "coefficients", mixed)

    def exactly(values, error, *_):
        seen.extend([values.ravel(), error])
        return prover.Bound(0.0, np.empty((0, 2)))

    monkeypatch.setattr(bernstein, "bound", exactly)
    (found,) = design_proof._of_polynomial(model, root, 1.0, 1e-9)
    # At x = 1 every Chebyshev polynomial is 1, so the series is the sum of its coefficients.
    rounded = sum(map(Fraction, (model.coefficients @ root).ravel()))
    true = sum(
        Fraction(c) * Fraction(root[k, 0]) for (_, k), c in np.ndenumerate(model.coefficients)
    )
    assert (true - rounded) ** 2 <= found.upper
    assert abs(Fraction(seen[0][-1]) - rounded**2) <= seen[1]


@pytest.mark.parametrize(("doubt", "conditioning"), [(1e-6, 1.0), (0.0, 1e8)])
def test_a_designs_j_may_err_by_its_regressors_doubt_or_by_its_conditioning(doubt, conditioning):
    """For the one regressor 1, J = −log f², which a doubt of δ in f moves by 2δ."""
    model = SimpleNamespace(doubt=lambda points: np.full((len(points), 1, 1, 1), doubt))
    unit = np.ones((1, 1, 1))
    basis = SimpleNamespace(conditioning=conditioning, size=1, whitener=unit, model=model)
    local = SimpleNamespace(inverse_root=unit, root=unit, level=1.0)
    allowed = design_floor._rounding(basis, Measure([0.0]), local)
    assert allowed >= 2 * doubt + conditioning * 2.0**-52


def test_a_designs_proved_gap_has_that_error_of_j(monkeypatch):
    monkeypatch.setattr(design_floor, "_rounding", lambda *_: 1e-5)
    result = fwcli.solve({"name": "design", "model": "linear"}, stop={"gap": 1e-3})
    assert result.gap_kind == "proved" and result.gap >= 1e-5


@pytest.mark.parametrize("softening", [0.1, 1.0])
def test_a_cells_corners_miss_the_cusp_between_them(softening):
    """h = |x| on [−1, 1], so its rate is 1 and its least distance 0."""
    ends, stiffness = np.array([[-1.0], [1.0]]), np.array([1 / softening])
    cells = response_proof.Cells(ends[:1], ends[1:], np.ones((1, 2)), np.array([-9.0]), stiffness)
    assert cells.bounds(softening) <= 0


def test_a_placements_gap_has_its_settled_cells_and_the_rounding_of_h(monkeypatch):
    class Flat:
        responders, pairs, cost = 1e8, 0, SimpleNamespace(concave=False, ceiling=1.0)
        rough = property(lambda self: self)

        def __call__(self, points):
            return np.zeros(len(points))

        def mended(self, points, values, level):
            return values

    def surveyed(potential, cells, softening):
        return replace(cells, floors=np.full(len(cells), -0.01))

    monkeypatch.setattr(response_proof, "surveyed", surveyed)
    found = response_proof.bound_gap(Flat(), np.zeros(1), np.ones(1), 1.0)
    assert found.proved and found.gap >= 0.01 + 1e8 * 2.0**-52
