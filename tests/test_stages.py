"""Whatever a run works on along the way, its result is that of the problem as posed."""

import numpy as np
import pytest
import scipy

import fwcli
from fwcli.core import clock
from fwcli.core.problem import Certificate
from fwcli.inputs.sources import Files
from fwcli.registry.job import assemble
from fwcli.solver import Observer, setting_up


class Aim(fwcli.Problem):
    """J = E(x − aim)², which is least, and 0, for a Dirac at the aim."""

    domain = fwcli.Box(0, 1)

    def __init__(self, aim, coarser=None, tick=lambda: None):
        self.aim, self.coarser, self.tick, self.calls = aim, coarser, tick, 0

    def cost(self, points):
        return (points[:, 0] - self.aim) ** 2

    def objective(self, measure):
        self.calls += 1
        self.tick()
        return measure.expect(self.cost)

    def influence(self, measure):
        return lambda points: self.cost(points) - measure.expect(self.cost)

    def coarse(self):
        return self.coarser


class Compressed(Aim):
    """A plugin's stand-in that is never exact, with no certificate to say so."""

    def stand_in(self, state):
        return Aim(0.4 if "finer" in state else 0.2)

    def advance(self, state, measure, gap, solved):
        if not solved or "finer" in state:
            return False
        state["finer"] = np.array(True)
        return True


def chain(**settings):
    return Aim(0.5, Aim(0.4, Aim(0.2, **settings)))


def assert_honest(result, aim=0.5):
    assert result.objective == pytest.approx(result.weights @ (result.atoms[:, 0] - aim) ** 2)
    assert result.gap == pytest.approx(result.objective, abs=1e-9)  # as J is linear and J* = 0


def test_sliding_solves_a_chain_of_coarse_problems_and_then_the_posed_one():
    problem = chain()
    result = fwcli.solve(problem)
    assert problem.coarser.calls and problem.coarser.coarser.calls
    assert result.status == "converged" and result.atoms[:, 0] == pytest.approx([0.5], abs=1e-4)
    assert result.trace[0]["stand_in"] and "stand_in" not in result.trace[-1]


@pytest.mark.parametrize("algo", ["dfw", "fcfw", "dffcfw"])
def test_the_papers_algorithms_never_see_a_coarse_problem(algo):
    problem = chain()
    fwcli.solve(problem, algo, stop={"iterations": 2})
    assert problem.calls and not problem.coarser.calls


@pytest.mark.parametrize("kind", [chain, lambda: Compressed(0.5)])
@pytest.mark.parametrize("limit", ["iterations", "objective_calls"])
@pytest.mark.parametrize("amount", [1, 2, 3, 5, 9])
def test_a_budget_that_ends_in_a_stand_in_leaves_the_posed_j_and_gap(kind, limit, amount):
    result = fwcli.solve(kind(), stop={limit: amount})
    assert_honest(result)
    assert result.status == "budget" or result.gap <= 1e-8


@pytest.mark.parametrize("algo", ["sliding", "fcfw", "dffcfw"])
def test_a_stand_in_that_nothing_vouches_for_cannot_end_the_run(algo):
    result = fwcli.solve(Compressed(0.5), algo, diagnostics=True)
    assert result.status == "converged" and result.objective < 1e-7
    assert result.details.get("exact_gap", result.gap) == pytest.approx(result.objective, abs=1e-9)


def test_a_coarse_answer_at_which_j_is_infinite_is_mended():
    class NeedsMassAbove(Aim):
        def objective(self, measure):
            return super().objective(measure) if measure.atoms.max() > 0.3 else np.inf

    assert fwcli.solve(NeedsMassAbove(0.5, Aim(0.2))).objective < 1e-8


@pytest.mark.parametrize("stopped", range(5))
def test_a_run_resumes_from_any_stage_to_the_same_numbers(stopped):
    def solver(iterations):
        return assemble({"problem": chain(), "stop": {"iterations": iterations}}, Files).solver()

    part, whole = solver(stopped).run(), solver(50).run()
    resumed = solver(50).resume(part._state, part.trace)
    assert [row["gap"] for row in resumed.trace] == [row["gap"] for row in whole.trace]
    assert np.array_equal(resumed.atoms, whole.atoms)


def test_dffcfw_reports_the_gap_of_the_data_themselves():
    rng = np.random.default_rng(0)
    se = rng.uniform(0.5, 1.5, 20_000)
    y = rng.choice([-2.0, 2.0], len(se)) + se * rng.standard_normal(len(se))
    problem = fwcli.Deconvolution(y, se=se)
    assert problem.coarse() is not None
    result = fwcli.solve(problem, "dffcfw", stop={"iterations": 1}, diagnostics=True)

    def likelihoods(points):
        return scipy.stats.norm.pdf(y, points[:, None], se)

    density = result.weights @ likelihoods(result.atoms[:, 0])
    line = np.linspace(y.min(), y.max(), 301)
    ratios = (likelihoods(line) / density).mean(axis=1)
    peaks = line[np.argsort(ratios)[-6:], None] + np.linspace(-1, 1, 101) * (line[1] - line[0])
    gap = (likelihoods(peaks.ravel().clip(y.min(), y.max())) / density).mean(axis=1).max() - 1
    assert result.objective == pytest.approx(-np.log(density).mean(), abs=1e-12)
    assert result.details["exact_gap"] == pytest.approx(gap, abs=1e-6)


def test_dffcfw_takes_the_problems_start_only_where_the_domain_gives_no_finite_j():
    class Hinted(Aim):
        def start(self, rng):
            return fwcli.Measure([0.5])

    class Narrow(Hinted):
        def objective(self, measure):
            return super().objective(measure) if np.ptp(measure.atoms) == 0 else np.inf

    first = [fwcli.solve(k(0.5), "dffcfw", stop={"objective_calls": 2}) for k in (Hinted, Narrow)]
    assert first[0].objective > 0 and first[1].objective == 0


class FakeClock:
    time = 0.0

    def tick(self):
        self.time += 1


@pytest.fixture
def fake(monkeypatch):
    """A clock that moves only when told to."""
    fake = FakeClock()
    monkeypatch.setattr(clock, "now", lambda: fake.time)
    return fake


def test_time_that_runs_out_on_a_coarse_problem_leaves_the_posed_j_and_gap(fake):
    problem = chain(tick=fake.tick)
    result = fwcli.solve(problem, stop={"seconds": 2.5})
    assert result.status == "budget" and fake.time <= 3 and not problem.coarser.calls
    assert_honest(result)


def test_a_coarse_problem_is_left_while_there_is_time_for_the_posed_ones_gap(fake):
    class Large(Aim):
        def coarse(self):
            fake.time += 10
            return Aim(0.2, tick=lambda: setattr(fake, "time", fake.time + 8))

        def influence(self, measure):
            fake.time += 15
            return super().influence(measure)

    result = fwcli.solve(Large(0.5), stop={"seconds": 50})
    assert result.status == "budget" and fake.time <= 50
    assert_honest(result)


@pytest.mark.parametrize(("length", "kind"), [(50, "proved"), (10_000, "searched")])
def test_a_proof_that_outlasts_the_limit_leaves_a_searched_gap(fake, length, kind):
    class Proved(Aim):
        def prove(self, measure, tolerance):
            for _ in range(length):
                fake.tick()
                clock.check()
            return Certificate(self.objective(measure), self.objective(measure), "proved")

        def certify(self, measure, state, tolerance, rng):
            return self.prove(measure, tolerance)

    result = fwcli.solve(Proved(0.5), stop={"seconds": 100})
    assert result.gap_kind == kind and fake.time <= 120
    assert any("stop.seconds" in note for note in result.notes) == (kind == "searched")
    assert_honest(result)


def test_set_up_counts_towards_the_limit_but_an_observer_does_not(fake):
    class Slow(Observer):
        def recorded(self, row):
            fake.time += 1000

    config = {"problem": Aim(0.5, tick=fake.tick), "algo": "dfw", "stop": {"gap": 0, "seconds": 20}}
    job = assemble(config, Files)
    object.__setattr__(job, "setup_seconds", 12.0)
    result = job.solver(observer=Slow()).run()
    assert result.status == "budget" and 8 <= result.seconds <= 10


def test_set_up_that_outlasts_the_limit_is_refused_by_name(fake):
    with pytest.raises(fwcli.InputError, match="stop.seconds=30"), setting_up(30):
        while True:
            fake.tick()
            clock.check()
    assert fake.time == 31
