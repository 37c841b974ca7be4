import numpy as np
import pytest

import fwcli


@pytest.mark.parametrize(
    ("settings", "kind", "level"),
    [
        ({}, "line", 3),
        ({"criterion": "c", "c": "x"}, "line", 1),
        ({"factors": ["x"], "levels": {"metal": ["Pd", "Pt"]}}, "line", 5),
        ({"factors": ["a", "b"]}, "field", 6),
        ({"factors": ["a", "b"], "constraints": ["a + b <= 1"]}, "mesh", 6),
        ({"factors": ["a", "b", "c"]}, "line", 10),
        ({"region": "simplex"}, "mesh", 6),
        ({"region": "simplex", "factors": ["a", "b"]}, "line", 3),
        ({"region": "simplex", "factors": list("abcd")}, "line", 10),
        ({"levels": {"x": [0, 1, 2, 3]}}, "stems", 3),
        ({"levels": {"a": [0, 1, 2], "b": [0, 1]}}, "line", 5),
        ({"levels": dict.fromkeys("ab", range(5))}, "mesh", 6),
    ],
)
def test_the_sensitivity_of_an_optimum_peaks_at_its_level(build, settings, kind, level):
    problem = build(**settings)
    view, *_ = problem.views(fwcli.solve(problem).measure)
    ground = view.layers[0]
    assert ground.kind == kind
    assert np.max(ground.y if ground.z is None else ground.z) == pytest.approx(level, rel=1e-3)
    assert list(view.corners) == (["x1", "x2", "x3"] if settings == {"region": "simplex"} else [])


def test_words_are_never_drawn_as_numbers(build):
    problem = build(levels={"metal": ["Pd", "Pt"]})
    views = {view.name: view for view in problem.views(fwcli.solve(problem).measure)}
    assert list(views["atoms"].categories) == list(views["influence"].categories) == ["Pd", "Pt"]
