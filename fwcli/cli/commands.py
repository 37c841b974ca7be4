"""A function for each subcommand, from its parsed arguments to its exit status."""

from __future__ import annotations

from argparse import Namespace

from fwcli.cli import job, section, sweep
from fwcli.cli.arguments import INFOS
from fwcli.cli.overrides import Request, read_request
from fwcli.cli.plan import planning
from fwcli.cli.showing import show_config, show_info
from fwcli.core.errors import require, unknown
from fwcli.runs import apply as applying
from fwcli.runs.execute import opened
from fwcli.runs.folder import claim
from fwcli.runs.read import is_sweep, read_config


def _request(given: Namespace, *more: str) -> Request:
    flags = vars(given)
    return read_request(
        [*given.words, *more],
        sweep=flags.get("multirun", False),
        folders=given.config_dirs,
        primary=flags.get("config_name"),
    )


def run(given: Namespace) -> int:
    if given.info and "=" in given.info:  # in `--info algo=dfw`, that is an override
        given.words, given.info = [given.info, *given.words], "all"
    if given.info not in (None, *INFOS):
        raise unknown("--info", given.info, INFOS)
    require(not (given.cfg and given.info), "Give --cfg or --info, not both.")
    require(given.cfg or not (given.resolve or given.package), "Add --cfg job, hydra or all.")
    with planning(_request(given)) as plan:
        if given.cfg:
            show_config(plan, given.cfg, given.resolve, given.package)
        elif given.info:
            show_info(plan, given.info)
        else:
            return sweep.run(plan) if plan.is_sweep else job.run(plan)
    return 0


def resume(given: Namespace) -> int:
    return (sweep if is_sweep(given.folder) else job).resume(given.folder, _request(given))


def check(given: Namespace) -> int:
    from fwcli.cli.check import check as examine

    with planning(_request(given)) as plan:
        require(not plan.is_sweep, "`fwcli check` takes one job, and these settings are a sweep.")
        with opened(plan.single().finished()) as (built, _):
            return examine(built)


def apply(given: Namespace) -> int:
    request, saved = _request(given, f"problem.data={given.table}"), read_config(given.folder)
    with planning(request, saved.get("hydra", {})) as plan:
        for entry in plan.changes():
            require(
                entry.key[0] == "plots" or (entry.key[0] == "problem" and entry.key[1:]),
                f"{entry.name} has no say here, since nothing is fitted. "
                "Give only problem.* settings, plots and hydra.run.dir.",
            )
        draft = plan.amended(saved)
        place = section.folder(draft.whole(), "run")
        outcome = applying.apply(given.folder, draft.finished(), place)
    print(f"Applied {given.folder} to {given.table}\n")
    return job.close(outcome)


def report(given: Namespace) -> int:
    from fwcli.report import pages

    print(pages.report(given.folder, given.format))
    return 0


def compare(given: Namespace) -> int:
    from fwcli.report import pages

    with claim(given.out, "compare") as folder:
        print(pages.compare(given.folders, folder.path, given.format))
    return 0
