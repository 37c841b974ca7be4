import json
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from fwcli.cli.main import main


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(*words, status=0):
        capsys.readouterr()
        actual = main([str(word) for word in words])
        captured = capsys.readouterr()
        assert actual == status, captured.out + captured.err
        return SimpleNamespace(out=captured.out, err=captured.err)

    return run


@pytest.fixture
def solve(cli):
    """Run one small job without pictures, and return its folder."""

    def run(*words, into="run", status=0):
        cli("run", "plots=false", f"hydra.run.dir={into}", *words, status=status)
        return Path(into)

    return run


@pytest.fixture
def spawn(cli):
    """Start the command as a process that leads its own group, as a shell's job does."""
    started = []

    def start(*words, program=("-m", "fwcli"), **options):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
        command = [sys.executable, *program, *map(str, words)]
        started.append(subprocess.Popen(command, start_new_session=True, **options))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


@pytest.fixture
def wait_for():
    def wait(process, *paths):
        deadline = time.monotonic() + 120
        while not all(Path(path).exists() for path in paths):
            assert process.poll() is None, process.communicate()
            assert time.monotonic() < deadline
            time.sleep(0.01)

    return wait


@pytest.fixture
def summary():
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return lambda folder: json.loads(
        (Path(folder) / "summary.json").read_text(), parse_constant=refuse
    )


@pytest.fixture
def genes(cli):
    path = Path("genes.csv")
    path.write_text("gene,y,se\na,-2.1,0.5\nb,-1.7,1\nc,0.3,1\nd,2.2,0.4\ne,2.9,2\nf,3.3,0.7\n")
    return ["problem.data=genes.csv", "problem.columns=[y]", "problem.se_columns=[se]"]
