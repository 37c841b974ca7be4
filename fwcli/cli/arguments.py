"""The commands and their flags."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any, NoReturn

import fwcli
from fwcli.core.errors import InputError

COMMANDS = {
    "run": "solve a problem, or with -m a sweep of them",
    "list": "show the options, and which algorithm suits which problem",
    "resume": "go on with a run or a sweep, with a larger budget if asked",
    "apply": "apply a fitted mixture to a new table",
    "report": "redraw the plots and the page of a run or a sweep",
    "compare": "overlay several runs",
    "check": "test a problem's functions before spending a run on them",
}
FORMATS = ("png", "pdf", "svg")
CONFIGS = ("job", "hydra", "all")
INFOS = ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")

_EXAMPLES = """\
examples:
  fwcli run problem=deconv algo=dffcfw
  fwcli run problem=deconv problem.data=genes.csv 'problem.columns=[y]' 'problem.se_columns=[se]'
  fwcli run -m algo=dfw,sfw,fcfw seed=0,1,2
  fwcli run study.yaml stop.gap=1e-10
  fwcli run -m --config-dir myconf experiment=first,second hydra/launcher=joblib
  fwcli list problem=deconv               the settings of one option
  eval "$(fwcli -sc install=bash)"        shell completion (bash, zsh or fish)
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")

    def format_help(self) -> str:
        if self.epilog == _EXAMPLES:
            from fwcli.cli.listing import overview

            self.epilog = f"{overview()}\n\n{_EXAMPLES}"
        return super().format_help()


def parser(command: str | None = None) -> argparse.ArgumentParser:
    made = _Parser(
        prog=f"fwcli {command or ''}".strip(),
        description=COMMANDS.get(command or ""),
        epilog=_EXAMPLES if command in (None, "run", "check") else None,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = made.add_argument

    def overrides(meaning: str) -> None:
        add("words", nargs="*", metavar="key=value", help=meaning)

    match command:
        case None:
            listed = "\n".join(f"  {name:<9}{summary}" for name, summary in COMMANDS.items())
            made.usage = "fwcli COMMAND [arguments]"
            made.description = (
                "Minimise a functional over probability measures, with no grid, and say how far\n"
                f"from optimal the answer is.\n\ncommands:\n{listed}"
            )
            add("--version", action="version", version=f"fwcli {fwcli.__version__}")
        case "run":
            overrides("a setting, or the path of a study file (.yaml)")
            add("-m", "--multirun", action="store_true", help="a job for each of key=a,b,c")
            add("-c", "--cfg", choices=CONFIGS, help="print these settings, and run nothing")
            add("--resolve", action="store_true", help="with --cfg: resolve Hydra's section too")
            add("-p", "--package", metavar="KEY", help="with --cfg: print only this part")
            about = f"print how Hydra composes the job: {', '.join(INFOS)}"
            add("-i", "--info", nargs="?", const="all", metavar="WHAT", help=about)
        case "check":
            overrides("a setting, or the path of a study file (.yaml)")
        case "list":
            add("words", nargs="*", metavar="group[=option]", help="show only these, in detail")
        case "resume":
            add("folder", type=Path, metavar="DIR")
            overrides("stop.*, plots, a sweep's launcher, or the new place of a file that moved")
        case "apply":
            add("folder", type=Path, metavar="DIR", help="a finished run of a mixture problem")
            add("table", metavar="TABLE", help="the new rows")
            overrides("problem.* where the new table differs, or hydra.run.dir")
        case "report":
            add("folder", type=Path, metavar="DIR")
        case "compare":
            add("folders", type=Path, nargs="+", metavar="DIR")
            add("-o", "--out", type=Path, help="a new folder (default: outputs/compare/vNNNN)")
    if command in ("run", "check", "list", "resume", "apply"):
        own: dict[str, Any] = {"dest": "config_dirs", "metavar": "DIR", "type": Path, "default": []}
        add("-cd", "--config-dir", action="append", help="a folder of your own options", **own)
    if command in ("run", "check"):
        add("-cn", "--config-name", metavar="NAME", help="a primary config in such a folder")
    if command in ("report", "compare"):
        add("--format", choices=FORMATS, default=FORMATS[0], help="of the plots")
    return made
