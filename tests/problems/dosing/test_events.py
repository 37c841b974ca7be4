"""Each kind of event against a closed form, by each of the three ways of solving."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad, solve_ivp

from fwcli.formulas.ode import poles

KA, KE = 1.3, 0.2
POINT = {"ka": KA, "ke": KE}


def bolus(t):
    return np.exp(-KE * np.asarray(t, dtype=float)) * (np.asarray(t) >= 0)


def oral(t):
    t = np.maximum(t, 0)
    return KA / (KA - KE) * (np.exp(-KE * t) - np.exp(-KA * t))


def infusion(t, duration):
    """Of a unit amount."""
    on, off = np.maximum(t, 0), np.maximum(np.asarray(t) - duration, 0)
    return (np.exp(-KE * off) - np.exp(-KE * on)) / (KE * duration)


def always(response, t, interval):
    return sum(response(np.asarray(t) + j * interval) for j in range(400))


@pytest.fixture(params=["closed form", "matrix exponential", "integrator"])
def levels(request, subjects, monkeypatch):
    if request.param == "matrix exponential":
        monkeypatch.setattr(poles, "MOST_STATES", 0)
    slight = " - 1e-20*body^2" * (request.param == "integrator")

    def check(text, expected, point=POINT, rate="ke", response="DV", exact=True, **settings):
        states = {"gut": "-ka*gut", "body": f"ka*gut - {rate}*body{slight}"}
        model = f"{response} ~ normal(body, 1)"
        units = subjects(text, point, states=states, model=model, **settings)
        found = units.values([units.log], np.array([*point.values()], float)[:, None, None])[0][0]
        rtol, atol = (1e-11, 0) if exact and not slight else (1e-7, 1e-10)
        np.testing.assert_allclose(found, expected, rtol=rtol, atol=atol)
        if len(point) > len(POINT) and all(point.values()):  # the derivatives in lags and lengths
            moves = 1e-4 * np.hstack([0 * (eye := np.eye(len(point)))[:, :1], eye, -eye])
            at = 1.001 * np.array([*point.values()])[:, None] + moves
            logs, slopes, bends = units.jet(at[:, :, None], None)
            for ours, lower in ((slopes[:, 0], logs), (bends[:, :, 0], slopes.swapaxes(0, 1))):
                up, down = np.split(lower[1:], 2)
                np.testing.assert_allclose(ours, (up - down) / 2e-4, rtol=1e-3, atol=1e-4)

    check.linear = not slight
    return check


def test_doses_go_to_the_state_that_cmt_counts(levels):
    table = "ID,TIME,AMT,CMT,DV 1,0,10,1,. 1,1,.,2,1 1,2,5,2,. 1,3,.,2,1 2,7,4,body,. 2,9,.,2,1"
    levels(table, [10 * oral(1), 10 * oral(3) + 5 * bolus(1), 4 * bolus(2)])


def test_a_lag_delays_a_dose_and_bioavailability_scales_it(levels):
    table = "ID,TIME,AMT,DV 1,0,10,. 1,0.5,.,1 1,2,10,. 1,2.5,.,1 1,6,.,1"
    t, doses = np.array([0.5, 2.5, 6]), {"gut": {"lag": "lag", "bioavailability": "F"}}
    levels(table, 6 * (oral(t - 0.8) + oral(t - 2.8)), POINT | {"lag": 0.8, "F": 0.6}, doses=doses)


def test_infusions_overlap_and_bioavailability_shortens_one_given_by_rate(levels):
    table = "ID,TIME,AMT,RATE,DV 1,0,12,2,. 1,1,8,4,. 1,1.5,.,.,1 1,2.5,.,.,1 1,90,.,.,1"
    t = np.array([1.5, 2.5, 90])
    expected = 6 * infusion(t, 3) + 4 * infusion(t - 1, 1)
    levels(table, expected, doses={"body": {"bioavailability": 0.5}})


def test_rate_codes_leave_the_rate_or_the_duration_to_the_model(levels):
    table = "ID,TIME,AMT,RATE,DV 1,0,12,-1,. 1,1,8,-2,. 1,2,3,0,. 1,2.5,.,.,1 1,9,.,.,1"
    t, doses = np.array([2.5, 9]), {"body": {"rate": "r", "duration": "d"}}
    expected = 12 * infusion(t, 4) + 8 * infusion(t - 1, 5) + 3 * bolus(t - 2)
    levels(table, expected, POINT | {"r": 3, "d": 5}, doses=doses)


def test_an_infusion_of_no_length_is_a_bolus(levels):
    doses = {"body": {"duration": "d"}}
    levels("ID,TIME,AMT,DV 1,0,2,. 1,1,.,1", [2 * bolus(1)], POINT | {"d": 0}, doses=doses)


def test_a_repeated_dose_comes_after_a_level_at_its_time(levels):
    table = "ID,TIME,AMT,ADDL,II,DV 1,0,1,3,0.1,. 1,0,.,.,.,1 1,0.3,.,.,.,1 1,5,.,.,.,1"
    given = np.arange(4) / 10
    levels(table, [1, bolus(0.3 - given[:3]).sum(), bolus(5 - given).sum()], doses={"body": "AMT"})


def test_rows_at_one_time_go_in_the_files_order_but_in_pmetrics_levels_go_first(levels):
    rows = "1,0,1,. 1,4,.,1 1,4,1,. 1,8,1,. 1,8,.,1"
    levels(f"ID,TIME,AMT,DV {rows}", [bolus(4), bolus([8, 4, 0]).sum()], doses={"body": "AMT"})
    expected = [bolus(4), bolus([8, 4]).sum()]
    levels(f"ID,TIME,DOSE,OUT {rows}", expected, response="OUT", doses={"body": "DOSE"})


def test_a_level_on_a_doses_own_row_is_the_trough(levels):
    table = "id,time,mg,DV 1,0,1,. 1,4,1,1 1,5,.,1"
    levels(table, [bolus(4), bolus([5, 1]).sum()], doses={"body": "mg"})


def test_a_steady_state_replaces_what_was_there_and_lags_every_dose(levels):
    table = "ID,TIME,AMT,SS,II,ADDL,DV 1,0,99,0,5,9,. 1,10,3,1,6,1,. 1,11,.,.,.,.,1 1,30,.,.,.,.,1"
    t = np.array([1, 20]) - 7.5
    expected = 3 * (always(oral, t, 6) + oral(t - 6))
    levels(table, expected, POINT | {"lag": 7.5}, doses={"gut": {"lag": "lag"}})


def test_steady_infusions_may_overlap_or_be_constant(levels):
    table = "ID,TIME,AMT,RATE,SS,II,DV 1,0,10,2,1,3,. 1,1,.,.,.,.,1 1,8,.,.,.,.,1 "
    table += "2,0,0,2,1,0,. 2,0,.,.,.,.,1 2,3,.,.,.,.,1"
    expected = [*10 * always(lambda t: infusion(t, 5), [1, 8], 3), *2 / KE * bolus([0, 3])]
    levels(table, expected, doses={"body": "AMT"})


def test_ss_2_adds_a_steady_state_in_linear_equations_only(levels):
    table = "ID,TIME,AMT,SS,II,DV 1,0,2,1,24,. 1,3,.,.,.,1 1,8,5,2,24,. 1,9,.,.,.,1"
    expected = [2 * always(oral, 3, 24), 2 * always(oral, 9, 24) + 5 * always(oral, 1, 24)]
    if levels.linear:
        levels(table, expected)
    else:
        with pytest.raises(ValueError, match=r"row 3 \(subject 1\).*only in linear"):
            levels(table, expected)


def test_a_reset_empties_the_states_and_cancels_doses_to_come(levels):
    table = "ID,TIME,EVID,AMT,ADDL,II,DV 1,0,1,9,5,2,. 1,3,3,.,.,.,. 1,5,0,.,.,.,1 "
    table += "1,0,4,2,.,.,. 1,1,0,.,.,.,1"
    levels(table, [0.5 * bolus(2), 2 * oral(1) + 0.5 * bolus(1)], initial={"body": 0.5})


def test_pmetrics_file_is_read_as_it_is_saved(levels):
    rows = [
        "POPDATA DEC_11,,,,,,,,,,,,,",
        "#ID,EVID,TIME,DUR,DOSE,ADDL,II,INPUT,OUT,OUTEQ,C0,C1,C2,C3",
        "A1,1,0,0,10,-1,0.5,1,.,.,.,.,.,.",
        "A1,0,1,.,.,.,.,.,3,1,.,.,.,.",
        "#A1,0,0,.,.,.,.,.,lost,1,.,.,.,.",
        "A1,4,0,2,6,1,4,2,.,.,.,.,.,.",
        "A1,0,5,.,.,.,.,.,-99,1,.,.,.,.",
    ]
    expected = [10 * oral(1 + np.arange(101) / 2).sum(), 6 * infusion([5, 1], 2).sum()]
    levels("\n".join(rows), expected, response="OUT", doses={"gut": {}, "body": {}})


def test_one_dose_may_be_split_between_states_and_when_picks_rows(levels):
    table = "ID,TIME,AMT,SS,II,DV 1,0,10,1,12,. 1,2,.,.,.,1"
    doses = {"gut": {"bioavailability": 0.3}, "body": {"bioavailability": 0.7}}
    levels(table, [3 * always(oral, 2, 12) + 7 * always(bolus, 2, 12)], doses=doses)
    table = "ID,TIME,DUR,DOSE,INPUT,OUT 1,0,0,10,1,. 1,1,2,4,1,. 1,2,.,.,.,1"
    doses = {"gut": {"when": "DUR == 0"}, "body": {"when": "DUR > 0"}}
    levels(table, [10 * oral(2) + 4 * infusion(1, 2)], response="OUT", doses=doses)


@pytest.mark.parametrize(
    ("header", "setting", "areas"),
    [
        ("AMT,DV", None, [8, 24]),
        ("mg,DV", None, [4, 12]),
        ("DOSE,OUT", None, [6, 18]),
        ("AMT,DV", "previous", [4, 12]),
    ],
)
def test_covariates_change_between_rows_as_in_the_layouts_program(levels, header, setting, areas):
    amount, response = header.split(",")
    table = f"ID,TIME,{header},W 1,0,1,.,1 1,4,.,1,2 1,8,.,1,4"
    settings = {"rate": "ke*W/10", "response": response, "covariates": setting}
    expected = np.exp(-KE * np.array(areas) / 10)
    levels(table, expected, doses={"body": amount}, exact=response != "OUT", **settings)


def test_a_rate_may_switch_at_a_time_however_briefly(levels):
    rate = "(ke + 300*(t > 5)*(t < 5.001))"
    levels("ID,TIME,AMT,CMT,DV 1,0,1,2,. 1,20,.,2,1", [np.exp(-20 * KE - 0.3)], rate=rate)


def test_clock_times_and_comments_are_read_as_in_nonmem(levels):
    table = "C,ID,DATE,TIME,AMT,DV,MDV .,1,12/31/99,23:30,1,0,1 C,1,1/1/00,0:10,.,BLQ,0 "
    levels(table + ".,1,1/1/00,1:00,0,1,0", [oral(1.5)])


def test_initial_values_are_at_time_0_unless_the_file_is_nonmems(levels):
    levels("id,time,mg,DV 1,2,5,1", [5 * oral(2)], initial={"gut": "mg"})
    levels("ID,TIME,MDV,DV 1,2,0,1 1,3,0,1", 5 * bolus([0, 1]), initial={"body": 5})


def test_a_saturable_steady_state_is_that_of_many_doses(predicted):
    settings = {"states": {"a": "-most*a/(2 + a)"}, "model": "DV ~ normal(a, 1)"}
    found = predicted("ID,TIME,AMT,SS,II,DV 1,0,9,1,10,. 1,4,.,.,.,1", {"most": 1}, **settings)

    def after(level, time):
        return solve_ivp(lambda _, a: -a / (2 + a), (0, time), [level], "DOP853", rtol=1e-12).y[
            0, -1
        ]

    # An interval removes the dose if ∫(2 + a)/a da from the trough to the peak is its length.
    trough = 9 / np.expm1((10 - 9) / 2)
    assert quad(lambda a: (2 + a) / a, trough, trough + 9)[0] == pytest.approx(10)
    assert found == pytest.approx([after(trough + 9, 4)], rel=1e-6)


def test_a_dose_rate_that_never_settles_has_no_likelihood(subjects):
    table = "ID,TIME,AMT,SS,II,DV 1,0,9,1,10,. 1,4,.,.,.,19"
    units = subjects(table, {"most": 1}, states={"a": "-most*a/(2 + a)"}, model="DV ~ normal(a, 1)")
    logs = units.logs(np.array([[[0.6], [0.89], [1.0]]]))[:, 0]
    assert logs[0] == logs[1] == -np.inf < logs[2]


DOSE = st.tuples(
    st.integers(0, 8), st.integers(1, 3), st.sampled_from([0, 0, 1, 4]), st.integers(0, 3)
)


@given(st.lists(DOSE, min_size=1, max_size=6), st.sampled_from([0, 0.5, 1.25]))
def test_any_regimen_is_the_sum_of_its_doses(predicted, regimen, lag):
    times = np.array([0.6, 3.1, 8.2, 15.3])
    rows = [
        (t, f"1,{t},{amount},{amount / d if d else 0},{more},2,.") for t, amount, d, more in regimen
    ]
    rows += [(t, f"1,{t},.,.,.,.,1") for t in times]
    table = " ".join(["ID,TIME,AMT,RATE,ADDL,II,DV", *(row for _, row in sorted(rows))])
    expected = sum(
        amount * (infusion(since, duration) if duration else bolus(since))
        for t, amount, duration, more in regimen
        for since in times - lag - t - 2 * np.arange(more + 1)[:, None]
    )
    settings = {
        "states": {"a": "-ke*a"},
        "doses": {"a": {"lag": lag}},
        "model": "DV ~ normal(a, 1)",
    }
    np.testing.assert_allclose(predicted(table, {"ke": KE}, **settings), expected, rtol=1e-11)
