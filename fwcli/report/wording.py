"""A run's outcome in words, the same on the terminal and on the page."""

from __future__ import annotations

import re
from collections.abc import Mapping
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from typing import Any

from fwcli.core.errors import InputError
from fwcli.registry.catalogue import option
from fwcli.runs.contents import Contents
from fwcli.runs.manifest import FINISHED
from fwcli.runs.write import details

_TRUST = {
    "proved": "a bound over the whole domain",
    "searched": "h is exact, but the search for its minimum could have missed one",
    "estimated": "h itself is estimated, so this is not a bound",
}
_RESTING_ON = {
    "searched": ", unless the search missed a peak",
    "estimated": ", by a sampled criterion",
}
# Entries that are shown elsewhere, as a note, in a title or beside another, or are not for reading.
_PLACED = (
    "title",
    "headline",
    "caution",
    "fitted",
    "words",
    "gap_unknown",
    "run_sheet_status",
    "efficiency_bound_kind",
)
# Entries that say how far a run is from done, and so are never rounded down.
_SHORTFALL = re.compile(r"(^|_)(gap|violation)$|^gradient_norm$")
LONGEST_LINE = 100


def title(summary: Mapping[str, Any]) -> str:
    """The task, as the problem names it, or else as `fwcli list` does."""
    if text := summary.get("title"):
        return str(text)
    try:
        text = option("problem", summary["problem"]).summary.partition(";")[0]
    except InputError:  # a Problem from Python, or a plugin that is not installed here
        text = ""
    return text[0].upper() + text[1:] if text else str(summary["problem"])


def is_complete(summary: Mapping[str, Any]) -> bool:
    """Whether it has an answer to show: it ended in good order, or is a fit that was applied."""
    return "status" not in summary or summary["status"] in FINISHED


def headline(summary: Mapping[str, Any]) -> str:
    """The answer in a sentence: the problem's own, or else J."""
    if not is_complete(summary):
        return ""
    if summary.get("headline") or summary.get("objective") is None:
        return str(summary.get("headline") or "")
    return f"J is {summary['objective']:.6g}, with {counted(summary['atoms'], 'atom')}."


def outcome_lines(summary: Mapping[str, Any]) -> dict[str, str]:
    """How the run ended, and how far to trust it. An applied fit has none."""
    if "status" not in summary:
        return {}
    lines = {"status": _status(summary)}
    if summary["objective"] is not None:
        work = [counted(count, "iteration") for count in [summary["iterations"]] if count]
        work += [f"{counted(n, 'call')} of J" for n in [summary["objective_calls"]] if n]
        lines["objective"] = f"{summary['objective']:.10g}"
        lines["gap"] = _gap(summary)
        lines["work"] = ", ".join([*work, f"{summary['seconds_solve']:.2f} s"])
    return lines


def finding_lines(summary: Mapping[str, Any]) -> dict[str, str]:
    """The problem's and the algorithm's own entries."""
    placed = _PLACED if "status" in summary else (*_PLACED, "run", "settings")
    own = {name: value for name, value in details(summary).items() if name not in placed}
    usual = "proved" if summary.get("gap_kind") == "proved" else "searched"  # for an old folder
    return detail_lines(own, summary.get("efficiency_bound_kind", usual))


def closing_lines(summary: Mapping[str, Any]) -> dict[str, str]:
    """Both of those, with the work last."""
    lines = outcome_lines(summary) | finding_lines(summary)
    return dict(sorted(lines.items(), key=lambda line: line[0] == "work"))


def detail_lines(entries: Mapping[str, Any], kind: str | None = None) -> dict[str, str]:
    """Those entries that fit on a line, but for counts of nothing. Efficiencies are of `kind`."""
    lines = {}
    for name, value in entries.items():
        nothing = type(value) is int and not value and name != "discoveries"
        if value is None or nothing or value in ("", [], {}):
            continue
        if isinstance(value, float) and _SHORTFALL.search(name):
            text = rounded_up(value)
        elif isinstance(value, float) and f"{name}_against" in entries:  # a ratio, and no bound
            text = _percent(value)
        elif isinstance(value, float) and re.search("_efficiency$|^efficiency_bound$", name):
            text = f"at least {_percent(value)}{_RESTING_ON.get(kind or '', '')}"
        else:
            text = _short(value)
        if len(text) <= LONGEST_LINE:
            lines[name.replace("_", " ")] = text
    return lines


def remarks(run: Contents) -> list[tuple[str, str]]:
    """Warnings and notes, each with which it is."""
    return [*(("Warning", t) for t in run.warnings), *(("Note", t) for t in notes(run.summary))]


def notes(summary: Mapping[str, Any]) -> list[str]:
    return [*summary.get("notes", ()), *filter(None, [summary.get("caution")])]


def rounded_up(gap: float) -> str:
    """To two digits, and never below the truth."""
    return f"{float(Context(2, ROUND_CEILING).create_decimal(repr(float(gap)))):.2g}"


def _percent(bound: float) -> str:
    """Rounded down."""
    return f"{float(Context(4, ROUND_FLOOR).multiply(Decimal(repr(bound)), 100)):.4g}%"


def counted(count: float, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _short(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_short, value))}]"
    if isinstance(value, Mapping):
        return ", ".join(f"{name} {_short(item)}" for name, item in value.items())
    if isinstance(value, float):
        return f"{value:.2f}" if 1e4 <= abs(value) < 1e12 else f"{value:.6g}"
    return f"{value:,}" if type(value) is int else str(value)


def _status(summary: Mapping[str, Any]) -> str:
    status, limits = summary["status"], summary["stop"]
    if status == "converged":
        residual = "gradient norm" if "gradient_norm" in summary else "gap"
        if limits.get("gap") is None:
            return "converged: the gap is negligible beside the variation of J"
        return f"converged: the {residual} is within stop.gap={limits['gap']:g}"
    if status == "stalled":
        goal = "reached stop.gap" if limits.get("gap") is not None else "could be called optimal"
        return f"stalled: it stopped improving before it {goal}"
    if status == "budget":
        budgets = {name: limit for name, limit in limits.items() if name != "gap"}
        spent = {name: summary.get(name, summary["seconds_solve"]) for name in budgets}
        shares = {n: spent[n] / v if v else 1 for n, v in budgets.items() if v is not None}
        name = max(shares, key=shares.__getitem__, default=None)
        limit = f"stop.{name}={limits[name]:g}" if name else "its budget"
        return f"budget: it reached {limit} without converging"
    return str(status)


def _gap(summary: Mapping[str, Any]) -> str:
    gap, kind = summary["gap"], summary["gap_kind"]
    if gap is None:
        return "unknown"
    meaning = _TRUST[kind]
    if summary["convex"] and kind == "proved":
        meaning = f"{meaning}, so J is at most this far above its minimum"
    elif summary["convex"] and kind == "searched":
        meaning = "J is at most this far above its minimum, unless the search missed a dip in h"
    return f"{rounded_up(gap)} ({kind}: {meaning})"
