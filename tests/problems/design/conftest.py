import pytest

import fwcli
from fwcli.inputs.sources import Files
from fwcli.registry.job import assemble


@pytest.fixture(scope="session")
def solve():
    """Solves a design from its settings."""

    def run(algo=None, stop=None, seed=0, **settings):
        return fwcli.solve({"name": "design", **settings}, algo, stop=stop, seed=seed)

    return run


@pytest.fixture(scope="session")
def build():
    """Builds a design problem from its settings."""

    def make(seed=0, **settings):
        return assemble({"problem": {"name": "design", **settings}, "seed": seed}, Files).problem

    return make


@pytest.fixture
def refusal(build):
    """The message with which the settings are refused."""

    def message(**settings):
        with pytest.raises(fwcli.InputError) as caught:
            build(**settings)
        return str(caught.value)

    return message
