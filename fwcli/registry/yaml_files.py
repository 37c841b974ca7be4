"""YAML that reads numbers and text as written, and refuses files made to exhaust a reader."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import yaml

from fwcli.core.errors import InputError, require

# Settings nest five deep or so; far deeper, Python's own stack would overflow.
MOST_DEPTH = 40
# Values that aliases may add to a file: composing this many takes a few seconds.
MOST_REPEATED = 10_000

_SCALARS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9][0-9]*(_[0-9]{3})*)",
    "float": r"[-+]?([0-9]+\.[0-9]*|\.[0-9]+|[0-9]+(?=[eE]))([eE][-+]?[0-9]+)?"
    r"|[-+]?\.(inf|Inf|INF)|\.(nan|NaN|NAN)",
    "merge": r"<<",
}
_SWITCHES = r"yes|Yes|YES|no|No|NO|on|On|ON|off|Off|OFF"


def _resolving(side: Any, scalars: list[tuple[str, str]]) -> Any:
    for tag, pattern in scalars:
        side.add_implicit_resolver(f"tag:yaml.org,2002:{tag}", re.compile(f"({pattern})$"), None)
    return side


def _loader(base: Any, scalars: list[tuple[str, str]]) -> Any:
    class Loader(base):
        yaml_implicit_resolvers: dict[Any, Any] = {}

        def construct_mapping(self, node: Any, deep: bool = False) -> Any:
            seen = set()
            for key, _ in node.value:
                if isinstance(key, yaml.ScalarNode):
                    if key.value in seen:
                        problem = f"the key '{key.value}' is given twice"
                        raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                    seen.add(key.value)
            return {str(k): v for k, v in super().construct_mapping(node, deep).items()}

    return _resolving(Loader, scalars)


def _dumper(base: Any) -> Any:
    """It quotes any text that YAML 1.1 or 1.2 would read as something else."""
    dumper = type("Dumper", (base,), {"ignore_aliases": lambda self, data: True})
    return _resolving(dumper, list(_SCALARS.items()))


# libyaml's side is several times as fast. Python's words its errors better, and can carry a file
# name that is not Unicode.
_LOADERS = {
    switches: [
        _loader(base, [*_SCALARS.items(), *[("bool", _SWITCHES)] * switches])
        for base in (getattr(yaml, "CSafeLoader", yaml.SafeLoader), yaml.SafeLoader)
    ]
    for switches in (False, True)
}
_DUMPERS = _dumper(getattr(yaml, "CSafeDumper", yaml.SafeDumper)), _dumper(yaml.SafeDumper)


def parse_yaml(text: str | bytes, origin: object, switches: bool = False) -> Any:
    """With YAML 1.2's scalars: 1e-8 is a number, while 010 and 2024-01-01 are text.

    So are yes, no, on and off, unless `switches` makes them true and false.
    """
    for loader in _LOADERS[switches]:
        try:
            _refuse_excess(text, loader, origin)
            return yaml.load(text, loader)
        except InputError:
            raise
        except (yaml.YAMLError, ValueError) as error:
            mark = getattr(error, "problem_mark", None)
            cause = getattr(error, "problem", None) or str(error).splitlines()[0]
    place = f"{origin}, line {mark.line + 1}" if mark and isinstance(text, bytes) else origin
    raise InputError(f"{place} is not valid YAML: {cause}.")


def _refuse_excess(text: str | bytes, loader: Any, origin: object) -> None:
    """Measure the document as it would be with its aliases written out, without building it."""
    anchors: dict[str | None, tuple[int, int]] = {}  # the values in each, and its depth
    open_nodes: list[list[Any]] = [[None, 0, 0]]  # the anchor, and those two so far
    repeated = 0
    for event in yaml.parse(text, loader):
        size, depth = 1, 0
        if isinstance(event, yaml.CollectionStartEvent):
            open_nodes.append([event.anchor, 0, 0])
            anchors[event.anchor] = (1, MOST_DEPTH)  # an alias inside its own anchor has no end
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, size, depth = open_nodes.pop()
            size, depth = anchors[anchor] = size, depth + 1
        elif isinstance(event, yaml.AliasEvent):
            size, depth = anchors.get(event.anchor, (1, 0))
            repeated += size
        node = open_nodes[-1]
        node[1:] = node[1] + size, max(node[2], depth)
        if len(open_nodes) - 1 + depth > MOST_DEPTH:
            raise InputError(f"{origin} nests more than {MOST_DEPTH} deep. Flatten it.")
        if repeated > MOST_REPEATED:
            raise InputError(
                f"The aliases in {origin} repeat more than {MOST_REPEATED:,} values. Use fewer."
            )


def read_yaml(path: Path, switches: bool = False) -> dict[str, Any]:
    try:
        document = parse_yaml(path.read_bytes(), path, switches)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    require(
        document is None or isinstance(document, dict),
        f"{path} does not hold settings. Write it as YAML keys, such as 'problem: deconv'.",
    )
    return document or {}


def package_header(path: Path) -> str | None:
    """What a line `# @package NAME` among the file's opening comments names."""
    opening = re.match(rb"(?:\xef\xbb\xbf)?((?:\s*#.*)*)", path.read_bytes())
    found = opening and re.search(rb"(?m)^\s*#\s*@package\s+([!-~]+)", opening[1])
    return found[1].decode() if found else None


def dump_yaml(document: Any) -> str:
    style: dict[str, Any] = {"sort_keys": False, "allow_unicode": True}
    try:
        return yaml.dump(document, Dumper=_DUMPERS[0], **style)
    except UnicodeError:
        return yaml.dump(document, Dumper=_DUMPERS[1], **style)
