"""Shell completion, under Hydra's flag: `-sc install=SHELL`, and `-sc query=SHELL` for each Tab."""

from __future__ import annotations

import os
import typing
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Literal

from fwcli.cli.arguments import COMMANDS, CONFIGS, FORMATS, INFOS
from fwcli.cli.keys import setting
from fwcli.core.errors import InputError
from fwcli.core.parts import Stop
from fwcli.registry.catalogue import DEFAULTS, EXPERIMENT, GROUPS, options, searching
from fwcli.registry.job import General
from fwcli.registry.schema import field_types

# Each script passes the line up to the cursor, and falls back on file names.
_SCRIPTS = {
    "bash": """\
_fwcli() {
    local IFS=$'\\n'
    COMPREPLY=($(COMP_LINE="${COMP_LINE:0:COMP_POINT}" "$1" -sc query=bash 2>/dev/null))
}
complete -o nospace -o default -F _fwcli fwcli""",
    "zsh": """\
_fwcli() {
    local -a found
    found=(${(f)"$(COMP_LINE="${words[1,CURRENT]}" ${words[1]} -sc query=zsh 2>/dev/null)"})
    if (( $#found )); then compadd -Q -S '' -- "${found[@]}"; else compset -P '*='; _files; fi
}
compdef _fwcli fwcli""",
    "fish": "complete -c fwcli -a '(env COMP_LINE=(commandline -cp) fwcli -sc query=fish)'",
}
_LAUNCHERS = ("basic", "joblib", "slurm", "submitit_local")
_OWN = ["--config-dir", "--config-name"]
_FLAGS = {
    "run": ["--multirun", "--cfg", "--resolve", "--package", "--info", *_OWN],
    "check": _OWN,
    **dict.fromkeys(("list", "resume", "apply"), _OWN[:1]),
    "report": ["--format"],
    "compare": ["--format", "--out"],
}
_FLAG_VALUES = {"--format": FORMATS, "--cfg": CONFIGS, "--info": INFOS, **dict.fromkeys(_OWN, ())}


def serve(request: str) -> int:
    action, _, shell = request.partition("=")
    if shell not in _SCRIPTS or action not in ("install", "query"):
        raise InputError('For completion, run eval "$(fwcli -sc install=bash)", or zsh or fish.')
    if action == "install":
        print(_SCRIPTS[shell])
        return 0
    line = os.environ.get("COMP_LINE", "")
    *before, word = [*line.split(), *([""] if line[-1:] in " " else [])]
    for match in completions(before[1:], word):
        whole = match if match[-1] in "=." or shell == "fish" else f"{match} "
        # To bash, = ends a word, so only what follows it is replaced.
        print(whole[word.find("=") + 1 :] if shell == "bash" else whole)
    return 0


def completions(before: Sequence[str], word: str) -> list[str]:
    """What the word being typed could become, given the words after `fwcli` that precede it."""
    own = [Path(b).expanduser() for a, b in pairwise(before) if a in ("-cd", "--config-dir")]
    with searching(folder.resolve() for folder in own):
        return sorted({match for match in _candidates(before, word) if match.startswith(word)})


def _candidates(before: Sequence[str], word: str) -> list[str]:
    if not before:
        return [*COMMANDS, "--help", "--version"] if word[:1] == "-" else list(COMMANDS)
    command = before[0]
    if before[-1] in _FLAG_VALUES:
        return list(_FLAG_VALUES[before[-1]])
    if word.startswith("-"):
        return [*_FLAGS.get(command, []), "--help"]
    chosen = dict(DEFAULTS) | dict(w.split("=", 1) for w in before if "=" in w)
    key, equals, typed = word.partition("=")
    if equals:
        done = typed[: typed.rfind(",") + 1]
        return [f"{key}={done}{value}" for value in _values(key, chosen)]
    limits = [f"stop.{name}=" for name in field_types(Stop)]
    if command == "list":
        return [f"{group}=" for group in (*GROUPS, EXPERIMENT)]
    if command == "resume" and len(before) > 1:
        return [*limits, "plots=", "hydra/launcher="]
    if command not in ("run", "check"):
        return []
    group, dot, _ = word.partition(".")
    if dot and group in GROUPS:
        picked = filter(None, map(options(group).get, chosen[group].split(",")))
        return [f"{group}.{name}=" for entry in picked if not entry.fault for name in entry.types]
    plain = [*GROUPS, EXPERIMENT, *field_types(General), "hydra/launcher"]
    nested = [*limits, "hydra.run.dir=", "hydra.sweep.dir="]
    sections = [f"{section}." for section in (*GROUPS, "stop", "hydra")]
    return nested if dot else [*(f"{name}=" for name in plain), *sections]


def _values(key: str, chosen: dict[str, str]) -> Sequence[str]:
    if key in (*GROUPS, EXPERIMENT):
        return list(options(key))
    if key == "hydra/launcher":
        return _LAUNCHERS
    path = tuple(key.split("."))
    kinds = setting(path, chosen.get(path[0], "").split(",")).alternatives
    literals = [v for k in kinds if typing.get_origin(k) is Literal for v in typing.get_args(k)]
    return [*map(str, literals), *(("true", "false") if bool in kinds else ())]
