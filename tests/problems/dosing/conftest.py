from types import SimpleNamespace

import numpy as np
import pytest

from fwcli.inputs.read import read_table
from fwcli.problems.mixtures.user.rows import numbered
from fwcli.problems.mixtures.user.settings import UserSettings
from fwcli.problems.mixtures.user.specification import Specification


@pytest.fixture(scope="session")
def settings_of(tmp_path_factory):
    """Settings and their sources, for a table whose rows end at a space or else at a new line."""
    path = tmp_path_factory.mktemp("dosing") / "study.csv"

    def write(text, function=None, **settings):
        path.write_text(text if "\n" in text else "\n".join(text.split()) + "\n")
        sources = SimpleNamespace(applying=False, table=read_table, function=lambda _: function)
        return UserSettings(data=str(path), function=function and "f", **settings), sources

    return write


@pytest.fixture(scope="session")
def posed(settings_of):
    def pose(text, **settings):
        made, sources = settings_of(text, **settings)
        return made.build(sources)

    return pose


@pytest.fixture(scope="session")
def subjects(settings_of):
    """Units whose log-likelihood is the sum of the model's means, without a fit's first scans."""

    def units(text, point, **settings):
        ranges = {name: [value / 2, 2 * value] for name, value in point.items()}
        made, sources = settings_of(text, parameters=ranges, **settings)
        rows = made.rows(sources)
        said = Specification([], ranges, **rows.model)
        columns = dict(zip(rows.names, rows.points.T, strict=True))
        groups = numbered(rows.labels, len(rows.labels))
        mean = said.responses[0].distribution.mean
        return rows.model["system"].units(mean, None, "", columns, said.box, groups, str, {})

    return units


@pytest.fixture(scope="session")
def predicted(subjects):
    def predict(text, point, **settings):
        units = subjects(text, point, **settings)
        return units.values([units.log], np.array([*point.values()], float)[:, None, None])[0][0]

    return predict
