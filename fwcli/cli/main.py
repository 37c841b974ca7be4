"""The `fwcli` command. Each subcommand imports what it needs, so that help comes at once."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import fwcli
from fwcli.cli.layout import warnings_shown
from fwcli.core.errors import InputError, RunError, unknown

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

_EXAMPLES = """\
examples:
  fwcli run problem=deconv algo=dffcfw
  fwcli run problem=deconv problem.data=genes.csv 'problem.columns=[y]' 'problem.se_columns=[se]'
  fwcli run -m algo=dfw,sfw,fcfw seed=0,1,2
  fwcli run study.yaml stop.gap=1e-10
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
            add("-c", "--cfg", choices=["job"], help="print every setting, and run nothing")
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
    if command in ("report", "compare"):
        add("--format", choices=FORMATS, default=FORMATS[0], help="of the plots")
    return made


def main(argv: Sequence[str] | None = None) -> int:
    """Returns the exit status: 0 finished, 1 failed, 2 bad input, 130 interrupted."""
    try:
        with warnings_shown():
            status = _dispatch(list(sys.argv[1:] if argv is None else argv))
        sys.stdout.flush()
        return status
    except (InputError, RunError) as error:
        print(f"fwcli: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("fwcli: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:  # as in `fwcli list | head`; Python would complain again on leaving
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1


def _dispatch(words: list[str]) -> int:
    if {"-sc", "--shell-completion"}.intersection(words):
        from fwcli.cli.completion import serve

        return serve(words[-1])
    if not words or words[0] in ("-h", "--help", "--version"):
        parser().parse_args(words or ["--help"])
    command = words[0]
    if command not in COMMANDS:
        if "=" in command or command.endswith(".yaml") or command in ("-m", "--multirun"):
            raise InputError(f"Name the command first: fwcli run {' '.join(words)}")
        raise unknown("command", command, COMMANDS)
    given = parser(command).parse_intermixed_args(words[1:])
    if command == "list":
        from fwcli.cli.listing import listing

        print(listing(given.words))
        return 0

    from fwcli.cli import commands
    from fwcli.runs.signals import Interruption, on_request

    with on_request(Interruption().request):
        return int(getattr(commands, command)(given))
