import html
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from PIL import Image

from fwcli.cli.main import main
from fwcli.core.errors import InputError
from fwcli.report import pages, style
from fwcli.runs.documents import read_json, write_json
from fwcli.runs.execute import begin

NAMES = ["<b>x</b>", "$x_{", "${oc.env:HOME}"]
USUAL = {"objective", "gap", "atoms", "atom_count", "influence"}


def run(folder, problem="deconv", **settings):
    return begin({"problem": problem, **settings}, folder).folder


def plots(folder, format="png"):
    return {path.stem for path in (folder / "plots").glob(f"*.{format}")}


@pytest.fixture(autouse=True)
def no_plot_fails(caplog):
    yield
    assert not [r.message for r in caplog.get_records("call") if "could not be drawn" in r.message]


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    """A reported run on a table whose columns look like markup, mathematics and configuration."""
    root = tmp_path_factory.mktemp("awkward")
    rows = np.random.default_rng(0).normal(size=(8, 3))
    np.savetxt(root / "t.csv", rows, delimiter=",", header=",".join(NAMES), comments="")
    problem = {"name": "deconv", "data": str(root / "t.csv"), "columns": NAMES}
    folder = run(root / "run", problem, stop={"iterations": 2})
    summary = read_json(folder / "summary.json")
    write_json(folder / "summary.json", summary | {"notes": ["<script>alert(1)</script> & more"]})
    (root / "t.csv").unlink()  # the report needs the folder alone
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(style.STYLE, "svg.fonttype", "none")  # keeps the text readable here
        pages.report(folder, "svg")
    return folder


def test_awkward_names_are_plain_text_on_the_page_and_in_the_plots(awkward):
    page = (awkward / "report.html").read_text()
    drawn = re.findall(r"<text[^>]*>([^<]*)</text>", (awkward / "plots/atoms.svg").read_text())
    assert plots(awkward, "svg") >= USUAL
    assert "<b>" not in page and "<script" not in page
    assert "&lt;script&gt;alert(1)&lt;/script&gt; &amp; more" in page
    for name in NAMES:
        assert html.escape(name) in page
        assert name in map(html.unescape, drawn)


def test_the_page_fetches_nothing_and_explains_the_gap(awkward):
    page = (awkward / "report.html").read_text()
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)"', page))
    assert page.count("<img") == len(plots(awkward, "svg"))
    assert "bounds how far J is above its minimum" in page


def test_chromium_shows_the_page_with_its_plots(awkward, tmp_path):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if browser is None:
        pytest.skip("Chromium is not on PATH")
    page = Path(shutil.copy(awkward / "report.html", tmp_path))  # away from the other files
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync"
    flags += " --disable-background-networking --disable-component-update --window-size=1100,2000"
    flags += " --no-sandbox" if hasattr(os, "geteuid") and os.geteuid() == 0 else ""
    files = [f"--user-data-dir={tmp_path / 'profile'}", f"--screenshot={tmp_path / 'shot.png'}"]
    command = [browser, *flags.split(), *files, "--dump-dom", page.as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert "&lt;b&gt;x&lt;/b&gt;" in dom and "<b>" not in dom
    pixels = np.asarray(Image.open(tmp_path / "shot.png").convert("RGB"), dtype=int)
    assert (np.abs(pixels - (0, 114, 178)).sum(axis=2) < 60).sum() > 500  # the curves' blue


@pytest.mark.parametrize(("dim", "format", "magic"), [(1, "png", b"\x89PNG"), (2, "pdf", b"%PDF")])
def test_a_run_with_an_estimate_is_drawn_whatever_the_matplotlibrc(tmp_path, dim, format, magic):
    problem = {"name": "deconv", "n": 20, "dim": dim}
    folder = run(tmp_path / "run", problem, algo="sfw", stop={"iterations": 3})
    with matplotlib.rc_context({"text.usetex": True}):
        assert pages.report(folder, format) == folder / "report.html"
    assert plots(folder, format) >= USUAL | {"fit"}
    assert (folder / f"plots/influence.{format}").read_bytes().startswith(magic)


def test_a_run_that_failed_at_once_gets_a_page_with_its_cause(tmp_path):
    (tmp_path / "j.py").write_text("def j(atoms, weights):\n    raise ValueError('no <luck>')\n")
    problem = {"name": "custom", "objective": f"{tmp_path}/j.py:j", "bounds": [0, 1]}
    page = pages.report(run(tmp_path / "run", problem)).read_text()
    assert "failed" in page and "no &lt;luck&gt;" in page


def test_a_sweep_shows_every_job_and_the_cause_of_each_failure(tmp_path):
    settings = ["problem=calibration", "algo=dfw", "algo.step=0.5,7", "seed=0,1", "plots=false"]
    main(["run", "-m", *settings, "stop.iterations=4", f"hydra.sweep.dir={tmp_path / 's'}"])
    page = pages.report(tmp_path / "s").read_text()
    assert plots(tmp_path / "s") == {
        f"{y}_{x}" for y in ("error", "gap") for x in ("iterations", "seconds", "calls")
    }
    assert page.count("<td>failed</td>") == page.count("<td>budget</td>") == 2
    assert page.count("middle 80%") == page.count("The lowest J is") == 1
    assert "job 2, job 3: </strong>algo.step is 7" in page


def test_compare_names_each_run_by_what_differs(tmp_path):
    folders = [
        run(tmp_path / algo, "calibration", algo=algo, stop={"iterations": 3})
        for algo in ("dfw", "fcfw")
    ]
    page = pages.compare(folders, tmp_path / "out").read_text()
    assert "<td>algo=dfw</td>" in page and "<td>algo=fcfw</td>" in page
    assert "error_iterations" in plots(tmp_path / "out")


def test_bad_requests_are_refused(awkward, tmp_path):
    with pytest.raises(InputError, match="Unknown format 'jpg'"):
        pages.report(awkward, "jpg")
    with pytest.raises(InputError, match="holds no run"):
        pages.compare([awkward, tmp_path], tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_the_command_draws_in_a_second_process_what_a_report_would(tmp_path):
    if sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2:
        pytest.skip("here the command draws for itself")
    words = ["run", "problem=calibration", "algo=dfw", "stop.iterations=0", "hydra.run.dir=run"]
    program = f"import sys; from fwcli.cli.main import main; main({words}); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True)
    assert not done.stderr and not {b"matplotlib", b"pandas"} & set(done.stdout.split())
    assert plots(tmp_path / "run") == {
        "expectation",
        "atoms",
        "influence",
    }  # and no one-point trace
    page = (tmp_path / "run/report.html").read_bytes()
    assert pages.report(tmp_path / "run").read_bytes() == page
