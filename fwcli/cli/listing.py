"""`fwcli list`: the options of each group, their settings, and the pairs that work."""

from __future__ import annotations

import inspect
import json
import logging
import re
import textwrap
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from fwcli.cli.layout import table
from fwcli.core.errors import unknown
from fwcli.registry.catalogue import (
    DEFAULTS,
    EXPERIMENT,
    GROUPS,
    Option,
    option,
    options,
    searching,
    usable,
)

_LISTED = (*GROUPS, EXPERIMENT)


def overview() -> str:
    """Every option's name, for the help."""
    lines = ["groups (`fwcli list` describes them):"]
    for group in filter(options, _LISTED):
        names = ", ".join(options(group))
        lines += textwrap.wrap(
            names, 96, initial_indent=f"  {group:<12}", subsequent_indent=" " * 14
        )
    return "\n".join(lines)


def listing(words: Sequence[str], folders: Sequence[Path] = ()) -> str:
    from fwcli.cli.overrides import Request
    from fwcli.cli.search_path import located

    with searching(located(Request(folders=folders, primary="config"))[0]):
        return _listing(words)


def _listing(words: Sequence[str]) -> str:
    if not words:
        hint = "`fwcli list problem=deconv` shows an option's settings."
        return "\n\n".join([*map(_group, filter(options, _LISTED)), _pairs(), hint])
    sections = []
    for word in words:
        group, _, name = word.partition("=")
        if group not in _LISTED:
            raise unknown("group", group, _LISTED)
        sections.append(_settings(option(group, name)) if name else _group(group))
    return "\n\n".join(sections)


def _group(group: str) -> str:
    rows = []
    for name, entry in options(group).items():
        if entry.fault:
            logging.getLogger("fwcli").warning("%s=%s cannot be used. %s", group, name, entry.fault)
            continue
        remarks = " (default)" * (name == DEFAULTS.get(group))
        rows.append(
            [name, entry.summary + remarks + f" (from {entry.plugin})" * bool(entry.plugin)]
        )
    return f"{group}\n{table(rows)}"


def _pairs() -> str:
    from fwcli.registry.matching import pairs

    algos = list(usable("algo"))
    rows = [
        [problem, *("yes" if algo in working else "-" for algo in algos)]
        for problem, working in pairs().items()
    ]
    return f"which algorithm runs on which problem\n{table([['', *algos], *rows])}"


def _settings(entry: Option) -> str:
    title = f"{entry.group}={entry.name}: {entry.summary}"
    if entry.group == EXPERIMENT:
        return f"{title}\n{textwrap.indent(entry.path.read_text(encoding='utf-8'), '  ').rstrip()}"
    from fwcli.registry.schema import describe

    remarks, lines = _remarks(entry), [title]
    for name, value in entry.defaults().items():
        typed = json.dumps(value, ensure_ascii=False, separators=(",", ":")).replace('"', "")
        meaning = "; ".join(filter(None, (describe(entry.types[name]), remarks.get(name))))
        lines += [f"  {entry.group}.{name}={typed}", f"      {meaning}"]
    return "\n".join(lines if entry.types else [title, "  It has no settings."])


def _remarks(entry: Option) -> dict[str, str]:
    """The comment beside each setting, or above it: in the option's file, or else its dataclass."""
    sources = []
    for cls in (base for part in entry.classes for base in reversed(part.__mro__)):
        with suppress(OSError, TypeError):
            sources.append(re.sub(r"(?m)^    ", "", inspect.getsource(cls)))
    remarks = {}
    for source in (*sources, entry.path.read_text(encoding="utf-8")):
        pattern = r"(?m)^((?:# .*\n)*)(\w+):.*?(?:  # (.*))?$"
        for above, name, beside in re.findall(pattern, source):
            if remark := beside or " ".join(above.replace("# ", "").split()):
                remarks[name] = remark
    return remarks
