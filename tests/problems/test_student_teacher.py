import numpy as np
import pytest

import fwcli
from fwcli import Box, Measure
from fwcli.problems.student_teacher import Examples, StudentTeacher

SMALL = {"name": "student_teacher", "n": 150, "dim": 4}


def test_a_network_is_a_relu_layer_then_a_gaussian_bump():
    examples = Examples(np.array([[1.0, 0.0], [0.6, 0.8]]), np.zeros(2), np.full(2, 0.5))
    problem = StudentTeacher(examples, Box.everywhere(6))
    network = np.array([[2.0, 1.0, -1.0, 2.0, 1.0, 3.0]])  # W = [[2, 1], [−1, 2]], a = (1, 3)
    assert problem.features(network)[0] == pytest.approx(np.exp([-(2**2) / 4, -(5**2) / 4]))


def test_students_learn_the_teacher_on_inputs_they_never_saw():
    result = fwcli.solve(SMALL, {"particles": 30}, stop={"iterations": 60})
    assert result.details["validation"] < 0.05 * result.trace[0]["validation"]
    assert np.isnan(result.gap)


def test_bounds_let_a_frank_wolfe_algorithm_run_and_give_a_gap():
    problem = SMALL | {"n": 30, "dim": 2, "hidden": 1, "bounds": [-4, 4]}
    result = fwcli.solve(problem, "fcfw", stop={"iterations": 10})
    assert result.objective < 0.1 * result.trace[0]["objective"]
    assert result.objective <= result.gap  # the teacher has J = 0


def test_a_table_gives_the_inputs_and_the_outputs(tmp_path):
    path = tmp_path / "rows.csv"
    path.write_text("u,v,y\n1,0,0.25\n0,1,0.75\n")
    problem = {"name": "student_teacher", "data": path, "response_column": "y"}
    silent = fwcli.solve(problem, stop={"iterations": 0}, start=Measure(np.zeros((1, 9))))
    assert silent.objective == pytest.approx((0.75**2 + 0.25**2) / 2)
    path.write_text("u,v,y\n1,0,0.25\n0,1,7\n")
    with pytest.raises(fwcli.InputError, match="column 'y' is 7.*between 0 and 1"):
        fwcli.solve(problem)
