"""The library where statisticians meet it: in a real notebook kernel, and from R."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]


def test_the_tour_runs_in_a_kernel_and_shows_each_picture_once(tmp_path):
    nbclient, nbformat, _ = map(pytest.importorskip, ("nbclient", "nbformat", "ipykernel"))
    notebook = nbformat.read(ROOT / "examples/tour.ipynb", as_version=4)
    shutil.copy(ROOT / "examples/genes.csv", tmp_path)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    nbformat.write(notebook, tmp_path / "tour.ipynb")  # to look at
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    shown = [output["data"] for output in outputs if "data" in output]
    cards = [data["text/html"] for data in shown if 'class="fwcli' in data.get("text/html", "")]
    assert sum("image/png" in data for data in shown) == 2
    for card, words in zip(cards, ("discoveries", "standard error", "Run sheet"), strict=True):
        assert words in card and "converged" in card
    assert not [output for output in outputs if "Warning" in output.get("text", "")]


def test_the_manuals_call_from_r_runs(tmp_path):
    probe = ["Rscript", "-e", "library(reticulate)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("R with reticulate is not installed")
    manual = (ROOT / "docs/python.md").read_text(encoding="utf-8")
    (code,) = re.findall(r"^```r\n(.*?)^```", manual, re.MULTILINE | re.DOTALL)
    checks = "stopifnot(identical(posterior$gene, genes$gene), result$gap < 1e-8)\n"
    (tmp_path / "call.R").write_text(code + checks, encoding="utf-8")
    (tmp_path / "examples").mkdir()
    shutil.copy(ROOT / "examples/genes.csv", tmp_path / "examples")
    environment = os.environ | {"RETICULATE_PYTHON": sys.executable}
    done = subprocess.run(
        ["Rscript", "call.R"], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "discoveries among 1,000 rows" in done.stdout
