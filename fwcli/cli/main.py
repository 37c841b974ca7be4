"""The `fwcli` command. Each subcommand imports what it needs, so that help comes at once."""

from __future__ import annotations

import gc
import io
import os
import sys
from collections.abc import Sequence

from fwcli.cli.arguments import COMMANDS, parser
from fwcli.cli.layout import warnings_shown
from fwcli.cli.startup import uncollected
from fwcli.core.errors import InputError, RunError, unknown


def main(argv: Sequence[str] | None = None) -> int:
    """Returns the exit status: 0 finished, 1 failed, 2 bad input, 130 interrupted."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a code page such as cp1252 has no μ or σ
        sys.stdout.reconfigure(errors="backslashreplace")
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
    finally:
        if argv is not None:  # the process goes on
            gc.unfreeze()


def _dispatch(words: list[str]) -> int:
    if {"-sc", "--shell-completion"}.intersection(words):
        from fwcli.cli.completion import serve

        return serve(words[-1])
    if not words or words[0] in ("-h", "--help", "--version"):
        parser().parse_args(words or ["--help"])
    command = words[0]
    if command not in COMMANDS:
        if "=" in command or command.lower().endswith(".yaml") or command.startswith("-"):
            raise InputError(f"Name the command first: fwcli run {' '.join(words)}")
        raise unknown("command", command, COMMANDS)
    given = parser(command).parse_intermixed_args(words[1:])
    with uncollected():
        if command == "list":
            from fwcli.cli.listing import listing

            print(listing(given.words, given.config_dirs))
            return 0
        from fwcli.cli import commands
        from fwcli.runs.signals import Interruption, on_request

    with on_request(Interruption().request):
        return int(getattr(commands, command)(given))
