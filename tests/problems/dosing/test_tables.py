"""What a table's standard columns mean to the likelihood, and what is refused."""

import numpy as np
import pytest
from scipy.stats import norm

from fwcli.core.errors import InputError
from fwcli.core.measure import Measure

AT = Measure(np.array([[0.2]]), np.ones(1))
DECAY = {"parameters": {"k": [0.1, 1]}, "states": {"a": "-k*a"}, "model": "DV ~ normal(a, 1)"}


def level(time, dose=10):
    return dose * np.exp(-0.2 * np.asarray(time))


def test_interleaved_subjects_keep_their_own_doses(posed):
    table = "ID,TIME,AMT,DV A,0,10,. B,0,20,. C,0,5,. B,1,.,15 A,2,.,7 B,3,.,10"
    problem = posed(table, **DECAY)
    means = [level(1, 20), level(2), level(3, 20)]
    assert problem.log_likelihood(AT) == pytest.approx(norm.logpdf([15, 7, 10], means).sum())
    tables = problem.tables(AT)
    np.testing.assert_allclose(tables["fitted"]["individual_prediction"][3:], means)
    curves = {name: np.asarray(column) for name, column in tables["curves"].items()}
    late = curves["TIME"] > 0
    expected = level(curves["TIME"], np.where(curves["ID"] == "A", 10, 20))
    np.testing.assert_allclose(curves["individual_prediction"][late], expected[late])


def test_mdv_and_lost_levels_add_nothing(posed):
    problem = posed("ID,TIME,AMT,MDV,DV 1,0,10,1,0 1,1,0,1,BLQ 1,2,0,0,7", **DECAY)
    assert problem.log_likelihood(AT) == pytest.approx(norm.logpdf(7, level(2)))
    pmetrics = DECAY | {"model": "OUT ~ normal(a, C0 + C1*OUT)"}
    problem = posed("ID,TIME,DOSE,OUT,C0,C1 1,0,10,.,.,. 1,2,.,7,.,. 1,3,.,-99,1,0.1", **pmetrics)
    assert problem.log_likelihood(AT) == pytest.approx(norm.logpdf(7, level(2), 1.7))


@pytest.mark.parametrize("codes", [("1", "-1"), ("bloq", "aloq")])
def test_cens_marks_a_level_as_a_limit(posed, codes):
    table = "ID,TIME,AMT,DV,CENS 1,0,10,.,. 1,1,.,8,{1} 1,2,.,7,0 1,20,.,0.5,{0}".format(*codes)
    expected = norm.logsf(8, level(1)) + norm.logpdf(7, level(2)) + norm.logcdf(0.5, level(20))
    assert posed(table, **DECAY).log_likelihood(AT) == pytest.approx(expected)


@pytest.mark.parametrize(("column", "codes"), [("OUTEQ", (2, 1)), ("CMT", (1, 2))])
def test_each_output_has_its_own_statement(posed, column, codes):
    table = "ID,TIME,AMT,DV,{} 1,0,10,.,. 1,2,.,7,{} 1,2,.,3,{}".format(column, *codes)
    settings = {"states": {"a": "-k*a", "urine": "k*a"}}
    settings["model"] = ["DV ~ normal(urine, 2)", "DV ~ normal(a, 1)"]
    problem = posed(table, **DECAY | settings)
    expected = norm.logpdf(7, level(2)) + norm.logpdf(3, 10 - level(2), 2)
    assert problem.log_likelihood(AT) == pytest.approx(expected)
    assert [view.name for view in problem.views(AT)][:2] == ["curves_1", "curves_2"]
    alone = posed(table, **DECAY, subset={column: codes[0]})
    assert alone.log_likelihood(AT) == pytest.approx(norm.logpdf(7, level(2)))


def test_a_formula_may_use_states_and_a_covariate_given_once(posed):
    formula = {"model": None, "log_likelihood": "-(y - a/W - (sex == 'F'))^2"}
    table = "id,time,mg,y,W,sex 1,0,10,.,2,F 1,2,.,7,.,. 2,0,10,.,1,M 2,1,.,5,.,."
    problem = posed(table, **DECAY | formula, doses={"a": "mg"})
    expected = -((6 - level(2) / 2) ** 2) - (5 - level(1)) ** 2
    assert problem.log_likelihood(AT) == pytest.approx(expected)


def test_a_function_gets_each_subjects_doses(posed):
    def function(TIME, DV, doses, k):
        since = TIME[:, None] - doses["time"]
        return norm.logpdf(DV, (np.exp(-k * since) * (since > 0)) @ doses["amount"])

    table = "ID,TIME,AMT,ADDL,II,DV 1,0,10,1,4,. 2,0,20,0,0,. 2,1,.,.,.,15 1,5,.,.,.,12"
    problem = posed(table, function=function, parameters={"k": [0.1, 1]})
    expected = norm.logpdf([15, 12], [level(1, 20), level([5, 1]).sum()]).sum()
    assert problem.log_likelihood(AT) == pytest.approx(expected)


@pytest.mark.parametrize("blank", [".", "0"])
def test_doses_that_a_model_would_lose_are_refused(posed, blank):
    def function(time, dose, conc, k):
        return -((conc - np.cumsum(dose * np.exp(k * time)) * np.exp(-k * time)) ** 2)

    table = f"id,time,dose,conc 1,0,10,. 1,2,{blank},7 1,3,5,6"
    with pytest.raises(InputError, match="row 1 has dose = 10 and no level"):
        posed(table, function=function, parameters={"k": [0.1, 1]}, group_column="id")


def test_a_missing_level_beside_a_dose_that_is_a_covariate_is_only_left_out(posed):
    model = {"parameters": {"k": [0.1, 1]}, "model": "y ~ normal(dose*exp(-k*time), 1)"}
    problem = posed("time,dose,y 1,10,. 2,10,7 1,0,1", **model)
    assert problem.log_likelihood(AT) == pytest.approx(norm.logpdf([7 - level(2), 1]).sum())


def test_a_level_before_a_lagged_dose_can_be_impossible(posed):
    settings = {"parameters": {"lag": [0, 3]}, "states": {"a": "-0.2*a"}}
    settings |= {"doses": {"a": {"lag": "lag"}}, "model": "DV ~ normal(a, 0.1*a)"}
    family = posed("ID,TIME,AMT,ADDL,II,DV 1,0,10,2,1.5,. 1,2,.,.,.,7", **settings).family
    assert family.log_ratio(np.array([[2.5]])) == -np.inf < family.log_ratio(np.array([[1.0]]))
    np.testing.assert_allclose(family.units.thresholds()[0], [0.5, 2])


HEAD = "ID,TIME,AMT,DV"
REFUSALS = {
    "times are out of order": (f"{HEAD} 7,0,1,. 7,3,.,1 7,2,.,1", 3, {}),
    "a dose cannot be negative": (f"{HEAD} 7,0,1,. 7,1,-1,. 7,2,.,1", 2, {}),
    "into no state. CMT counts": (f"{HEAD},CMT 7,0,1,.,2 7,2,.,1,1", 1, {}),
    "into no state.*1 is a": (f"{HEAD},CMT 7,0,1,.,1 7,1,1,.,-1 7,2,.,1,1", 2, {}),
    "into no state.*Unknown state 'gut'": (f"{HEAD} 7,0,1,. 7,2,.,1", 1, {"doses": {"gut": {}}}),
    "into no state. INPUT counts": ("ID,TIME,DOSE,DV,INPUT 7,0,1,.,2 7,2,.,1,.", 1, {}),
    "blows up": (f"{HEAD} 7,0,1,. 7,0.1,.,1 7,50,.,1", 3, {"states": {"a": "k*a^2"}}),
    "lag is -": (f"{HEAD} 7,0,1,. 7,2,.,1", 1, {"doses": {"a": {"lag": "k - 2"}}}),
    "needs a finite time": (f"{HEAD} 7,0,1,. 7,.,.,1", 2, {}),
    "events known": (f"{HEAD},EVID 7,0,1,.,101 7,2,.,1,0", 1, {}),
    "only EVID 1 and 4": (f"{HEAD},EVID 7,0,1,.,1 7,2,1,1,0", 2, {}),
    "a dose needs an amount": (f"{HEAD},EVID 7,0,.,.,1 7,2,.,1,0", 1, {}),
    "only 0 and 1": (f"{HEAD},MDV 7,0,1,.,1 7,2,.,1,100", 2, {}),
    "or -1 or -2": (f"{HEAD},RATE 7,0,1,.,-3 7,2,.,1,.", 1, {}),
    "Set problem.doses.a.duration": (f"{HEAD},RATE 7,0,1,.,-2 7,2,.,1,.", 1, {}),
    "codes known are 0 to 3": (f"{HEAD},SS,II 7,0,1,.,4,1 7,2,.,1,.,.", 1, {}),
    "need an interval": (f"{HEAD},ADDL 7,0,1,.,3 7,2,.,1,.", 1, {}),
    "a steady state by SS": (f"{HEAD},ADDL,II 7,0,1,.,-1,1 7,2,.,1,.,.", 1, {}),
    "more than 10000": (f"{HEAD},ADDL,II 7,0,1,.,1e12,1 7,2,.,1,.,.", 1, {}),
    "not supported": (f"{HEAD},L2 7,0,1,.,0 7,2,.,1,1", 2, {}),
    "another output": (f"{HEAD},DVID 7,0,1,.,0 7,2,.,1,1 7,2,.,1,2", 3, {}),
    "0, 1 and -1": (f"{HEAD},CENS 7,0,1,.,0 7,2,.,1,2", 2, {}),
    "takes no level from a dose": (f"{HEAD} 7,0,1,. 7,2,1,3 7,3,.,1", 2, {}),
    "would go into no state": (f"{HEAD} 7,0,1,. 7,1,1,. 7,2,.,1", 2, {"initial": {"a": "AMT"}}),
    "needs a finite value": (f"{HEAD},W 7,0,1,.,. 7,2,.,1,.", 1, {"states": {"a": "-k*W*a"}}),
}


@pytest.mark.parametrize("reason", REFUSALS)
def test_a_refusal_names_the_subject_and_the_row(posed, reason):
    table, row, settings = REFUSALS[reason]
    with pytest.raises(InputError, match=rf"row {row} \(subject 7\).*{reason}"):
        posed(table, **DECAY | settings)


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"states": {f"a{k}": "-k" for k in range(31)}}, "the limit is 30"),
        ({"states": {"a": "-k*a*kk"}}, "uses 'kk', which is no column, state or parameter"),
        ({"states": {"a": "-k", "k": "a"}}, "in both problem.parameters and problem.states"),
        ({"doses": {}}, "stay at 0"),
        ({"initial": {"b": 1}}, "Unknown state 'b'"),
        ({"doses": {"a": {"lagg": 1}}}, "Did you mean 'lag'"),
        ({"doses": {"a": {"amount": 5}}}, "must use the column"),
        ({"model": "DV ~ normal(k, 1)"}, "uses none of the states"),
        ({"states": None, "doses": {"a": "AMT"}}, "problem.doses would do nothing"),
    ],
)
def test_wrong_settings_are_named(posed, settings, reason):
    with pytest.raises(InputError, match=reason):
        posed(f"{HEAD} 7,0,1,. 7,2,.,1", **DECAY | settings)


def test_a_dose_that_every_row_repeats_is_not_given_at_every_row(posed):
    with pytest.raises(InputError, match=r"problem\.initial"):
        posed("id,time,dose,DV 1,1,4,3 1,2,4,2", **DECAY)


def test_the_predictive_check_simulates_the_models_own_error(posed):
    table = " ".join([HEAD, *(f"{k},0,10,. {k},2,.,{5 + k / 100}" for k in range(300))])
    problem = posed(table, **DECAY | {"model": "DV ~ lognormal(log(a), 0.3)"})
    bands = [layer for layer in problem.views(AT)[1].layers if layer.kind == "area"]
    middles = [(band.y[0] + band.z[0]) / 2 for band in bands]
    np.testing.assert_allclose(middles, level(2) * np.exp(0.3 * norm.ppf([0.1, 0.5, 0.9])), 0.02)
