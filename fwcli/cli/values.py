"""What follows the = of an override. Hydra's grammar reads it, unless it is the user's own text."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fwcli.cli.keys import Key, Setting, setting
from fwcli.core.errors import InputError, require
from fwcli.registry.yaml_files import MOST_DEPTH, parse_yaml

# Far above any real sweep, and low enough to refuse a slip such as range(1e9) at once.
MOST_JOBS = 100_000

# Characters of an override that a message repeats.
_SHOWN = 200

_CLOSER = {"(": ")", "[": "]", "{": "}"}
_QUOTED = re.compile(r"""\s*('(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")\s*(?=,|$)""", re.DOTALL)


def choices(
    key: str, text: str, kind: Setting, sweep: bool, names: Sequence[str] = ()
) -> list[Any]:
    """The values that the text stands for: one, unless it is a sweep.

    `names` are the options that `glob` chooses among.
    """
    if kind.takes_text:
        return [_text(item, kind) for item in (_alternatives(text, kind) if sweep else [text])]
    if text in names:
        return [text]
    values = _by_grammar(key, text, names)
    require(
        sweep or len(values) == 1,
        f"{key}={text} gives several values. Add -m to run each of them, "
        "or write [a,b] if you mean a list.",
    )
    require(values, f"{key}={text} gives no value to run. Give at least one.")
    return values


def is_search(key: Key, text: Any) -> bool:
    """Whether the text gives several values, or a range of them."""
    if not isinstance(text, str):
        return False
    if (kind := setting(key)).takes_text:
        return len(_alternatives(text, kind)) > 1
    return bool((override := parsed(text)) and override.is_sweep_override())


def parsed(text: str) -> Any:
    """None for what the grammar cannot read: spaces, accents, and brackets in a mapping's keys."""
    from hydra.core.override_parser.overrides_parser import OverridesParser
    from hydra.errors import HydraException

    if _depth(text) > MOST_DEPTH:
        return None  # its parser would take long to overflow
    try:
        return OverridesParser.create().parse_override(f"key={text}")
    except HydraException:
        return None


def _depth(text: str) -> int:
    return max(itertools.accumulate((c in _CLOSER) - (c in _CLOSER.values()) for c in f" {text}"))


def _by_grammar(key: str, text: str, names: Sequence[str]) -> list[Any]:
    from hydra.core.override_parser.types import Glob, RangeSweep, Transformer

    if (override := parsed(text)) is None:
        return [parse_yaml(item, f"{key}={text}"[:_SHOWN]) for item in _split(text)]
    value = override.value()
    if not override.is_sweep_override():
        return [value]
    if isinstance(value, Glob):
        return value.filter(list(names))
    if not override.is_discrete_sweep():
        raise InputError(
            f"{key}={text} is a continuum. List the values, use range(), or choose a hydra/sweeper."
        )
    if isinstance(value, RangeSweep):  # counted first, since shuffling would list it
        require(value.step, f"{key}={text} has a step of 0, so it never ends. Give another step.")
        count = ((value.stop or 0) - (value.start or 0)) / value.step
        require(count <= MOST_JOBS, f"{key}={text} is too many jobs. Keep to {MOST_JOBS:,}.")
    return [override._convert_value(v) for v in override.sweep_iterator(Transformer.identity)]


def _alternatives(text: str, kind: Setting) -> list[str]:
    """In a sweep commas part the values, unless the whole names a file."""
    if kind.files(kind.anchored(text, Path())):
        return [text]
    listed = re.fullmatch(r"choice\((.*)\)", text, re.DOTALL)
    return [item.strip() for item in _split(listed[1] if listed else text)]


def _text(text: str, kind: Setting) -> Any:
    if text == "null":
        return None
    if kind.takes_texts and text.startswith("[") and text.endswith("]"):
        return [_unquoted(item.strip()) for item in _split(text[1:-1]) if item.strip()]
    return _unquoted(text)


def _unquoted(text: str) -> str:
    if quoted := _QUOTED.fullmatch(text):
        return re.sub(r"\\(" + quoted[1][0] + ")", r"\1", quoted[1][1:-1])
    return text


def _split(text: str) -> list[str]:
    """Part at the commas outside quotes and brackets. An unmatched one is an ordinary character."""
    items, first, at = [], 0, 0
    while at < len(text):
        if at == first and (quoted := _QUOTED.match(text, at)):
            at = quoted.end()
            continue
        if text[at] == ",":
            items.append(text[first:at])
            first = at + 1
        elif text[at] in _CLOSER:
            at = _closing(text, at) or at
        at += 1
    return [*items, text[first:]]


def _closing(text: str, at: int) -> int | None:
    """Where the bracket that opens here closes."""
    depth = 0
    for place in range(at, len(text)):
        depth += (text[place] == text[at]) - (text[place] == _CLOSER[text[at]])
        if depth == 0:
            return place
    return None
