"""The commands and code in the README and the manual run as shown; `text` blocks are not run."""

import dataclasses
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import fwcli
import fwcli.plugin

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(sh|python)\n(.*?)^```", re.MULTILINE | re.DOTALL)
BLOCKS = {page.name: BLOCK.findall(page.read_text(encoding="utf-8")) for page in PAGES}


@pytest.mark.parametrize("page", [name for name, blocks in BLOCKS.items() if blocks])
def test_every_block_of_a_page_runs(page, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    # One script, so that later Python blocks see the names that earlier ones define.
    lines = ["import subprocess as _shell"]
    for language, code in BLOCKS[page]:
        shell = f"_shell.run(['bash', '-euo', 'pipefail', '-c', {code!r}], check=True)"
        lines.append(shell if language == "sh" else code)
    (tmp_path / "page.py").write_text("\n".join(lines), encoding="utf-8")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        [sys.executable, "page.py"],
        cwd=tmp_path,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), flags=re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def names_in_code(page):
    return set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]*)`", prose(ROOT / "docs" / page)))))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_to_a_file_and_a_heading(page):
    text = re.sub(r"`[^`]*`", "", prose(page))
    for file, anchor in re.findall(r'(?:\]\(|src=")(?!https?:)([^)#"]*)#?([^)"]*)', text):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def test_the_reference_has_every_public_name():
    members = [field.name for field in dataclasses.fields(fwcli.Result)] + dir(fwcli.Result)
    public = {*fwcli.__all__, *(name for name in members if not name.startswith("_"))}
    assert public - names_in_code("python.md") == set()
    assert set(fwcli.plugin.__all__) - names_in_code("plugins.md") == set()
