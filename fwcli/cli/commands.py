"""A function for each subcommand, from its parsed arguments to its exit status."""

from __future__ import annotations

from argparse import Namespace

from fwcli.cli import job, sweep
from fwcli.cli.layout import table
from fwcli.cli.overrides import read_request
from fwcli.cli.study import planned, single
from fwcli.core.errors import require
from fwcli.report.wording import detail_lines
from fwcli.runs import apply as applying
from fwcli.runs.documents import yaml_text
from fwcli.runs.execute import opened
from fwcli.runs.folder import claim
from fwcli.runs.read import is_sweep, read_config


def run(given: Namespace) -> int:
    request = read_request(given.words, given.multirun)
    if not given.cfg:
        return sweep.run(request) if request.sweep else job.run(request)
    documents = []
    assignments = request.assignments
    for config in (
        [p.config for p in planned(assignments)] if request.sweep else [single(assignments)]
    ):
        with opened(job.settled(config, request.sweep)[0]) as (built, _):
            documents.append(yaml_text(built.config))
    print("---\n".join(documents), end="")
    return 0


def resume(given: Namespace) -> int:
    request = read_request(given.words)
    return (sweep if is_sweep(given.folder) else job).resume(given.folder, request)


def check(given: Namespace) -> int:
    from fwcli.cli.check import check as examine

    request = read_request(given.words)
    require(not request.sweep, "`fwcli check` takes one job, and these settings are a sweep.")
    with opened(job.settled(single(request.assignments))[0]) as (built, _):
        return examine(built)


def apply(given: Namespace) -> int:
    assignments = read_request([*given.words, f"problem.data={given.table}"]).assignments
    for entry in assignments:
        require(
            entry.key[0] in ("problem", "hydra") and entry.key[1:],
            f"{'.'.join(entry.key)} has no say here, since nothing is fitted. "
            "Give only problem.* settings and hydra.run.dir.",
        )
    config, place = job.settled(single(assignments, read_config(given.folder)))
    folder, summary = applying.apply(given.folder, config, place)
    tables = {"tables": ", ".join(summary["tables"]), "folder": str(folder)}
    print(f"Applied {given.folder} to {given.table}")
    print(table([*detail_lines(applying.findings(summary)).items(), *tables.items()]))
    return 0


def report(given: Namespace) -> int:
    from fwcli.report import pages

    print(pages.report(given.folder, given.format))
    return 0


def compare(given: Namespace) -> int:
    from fwcli.report import pages

    with claim(given.out, "compare") as folder:
        print(pages.compare(given.folders, folder.path, given.format))
    return 0
