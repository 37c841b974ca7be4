import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fwcli
from fwcli.registry import catalogue

EXAMPLE = Path(__file__).parents[2] / "examples" / "plugin"


def test_the_example_plugin_installs_and_reaches_help_list_and_workers(spawn, tmp_path):
    flags = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--target", "site"]
    subprocess.run([sys.executable, "-m", "pip", "install", *flags, EXAMPLE], check=True)
    env = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    for command in ("--help", "list"):
        shown = spawn(command, env=env).communicate()[0]
        assert all(name in shown for name in ("spread", "averaging", "random_search"))
    words = ["problem=spread", "problem.high=2", "algo=fcfw,averaging", "plots=false"]
    words += ["lmo=random_search", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]
    process = spawn("run", "-m", *words, "stop.iterations=40", "hydra.sweep.dir=sweep", env=env)
    assert process.wait() == 0, process.communicate()
    # Half the mass at each end of [0, 2] has variance 1.
    np.testing.assert_allclose(pd.read_csv("sweep/results.csv")["objective"], -1, atol=0.02)


@pytest.fixture
def install(cli, tmp_path, monkeypatch):
    """Lay out an installed package, with these files, where Python will find it."""

    def forget():
        catalogue.plugin_options.cache_clear()
        catalogue._options.cache_clear()

    def lay_out(name, files):
        files = {f"{name}/{path}": text for path, text in ({"__init__.py": ""} | files).items()}
        files[f"{name}-1.dist-info/METADATA"] = f"Name: {name}\nVersion: 1\n"
        files[f"{name}-1.dist-info/entry_points.txt"] = f"[fwcli.plugins]\n{name} = {name}\n"
        for path, text in files.items():
            (tmp_path / "site" / path).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / "site" / path).write_text(text)
        monkeypatch.syspath_prepend(tmp_path / "site")
        forget()

    yield lay_out
    forget()


def test_a_plugin_adds_an_estimator_and_a_preset(cli, install):
    source = (
        "from dataclasses import dataclass\n"
        "from fwcli.plugin import Estimate, InfluencePart\n"
        "@dataclass(frozen=True)\n"
        "class Guess(InfluencePart):\n"
        "    blind = True\n"
        "    depth: float = 1.0\n"
        "    def estimate(self, step, measure):\n"
        "        return Estimate(lambda x: x[:, 0] ** 2 - self.depth, 'estimated')\n"
    )
    preset = "algo: dffcfw\nestimator: {name: guess, depth: 3}\nstop: {iterations: 0}"
    files = {"__init__.py": source, "conf/estimator/guess.yaml": "_target_: guesser:Guess"}
    install("guesser", files | {"conf/experiment/guessing.yaml": preset})
    cli("run", "experiment=guessing", "plots=false", "hydra.run.dir=run")
    assert fwcli.load("run").gap == pytest.approx(3)


def test_a_name_clash_is_an_error(cli, install):
    install("rival", {"conf/lmo/grid.yaml": (catalogue.CONF / "lmo/grid.yaml").read_text()})
    assert "lmo=grid is defined by both fwcli and rival" in cli("list", status=2).err


@pytest.mark.parametrize(
    ("name", "files"),
    [
        ("raises", {"__init__.py": "1 / 0"}),
        ("empty", {}),
        ("misnames", {"conf/problem/new.yaml": "_target_: misnames:Absent"}),
        ("garbles", {"conf/algo/new.yaml": "[["}),
    ],
)
def test_a_broken_plugin_is_a_warning(cli, install, name, files):
    install(name, files)
    shown = cli("list")
    assert f"broken plugin {name}" in shown.err and "deconv" in shown.out
