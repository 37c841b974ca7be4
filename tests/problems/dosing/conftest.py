from types import SimpleNamespace

import numpy as np
import pytest

from fwcli.core.measure import Measure
from fwcli.inputs.read import read_table
from fwcli.problems.mixtures.user.settings import UserSettings


@pytest.fixture(scope="session")
def posed(tmp_path_factory):
    """The mixture of some settings on a table's text, whose rows end at a space or a new line."""
    path = tmp_path_factory.mktemp("dosing") / "study.csv"

    def pose(text, function=None, **settings):
        path.write_text(text if "\n" in text else "\n".join(text.split()) + "\n")
        sources = SimpleNamespace(table=read_table, function=lambda _: function)
        return UserSettings(data=str(path), function=function and "f", **settings).build(sources)

    return pose


@pytest.fixture(scope="session")
def predicted(posed):
    """The predictions for a table's levels, with each parameter held at one value."""

    def predict(text, point, **settings):
        ranges = {name: [value, value] for name, value in point.items()}
        problem = posed(text, parameters=ranges, **settings)
        measure = Measure(np.array([[*point.values()]], dtype=float), np.ones(1))
        column = np.asarray(problem.tables(measure)["fitted"]["population_prediction"])
        return column[~np.isnan(column)]

    return predict
