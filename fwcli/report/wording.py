"""A run's outcome in words, the same on the terminal and on the page."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from fwcli.runs.write import details

_TRUST = {
    "proved": "a bound over the whole domain",
    "searched": "h is exact, but the search for its minimum could have missed one",
    "estimated": "h itself is estimated, so this is not a bound",
}


def outcome_lines(summary: Mapping[str, Any]) -> dict[str, str]:
    lines = {"status": _status(summary)}
    if summary["objective"] is not None:
        lines["objective"] = f"{summary['objective']:.12g}"
        lines["gap"] = _gap(summary)
        lines["atoms"] = str(summary["atoms"])
        lines["work"] = (
            f"{_counted(summary['iterations'], 'iteration')}, "
            f"{_counted(summary['objective_calls'], 'call')} of J, "
            f"{summary['seconds_solve']:.2f} s"
        )
    return lines | detail_lines(details(summary))


def detail_lines(entries: Mapping[str, Any]) -> dict[str, str]:
    """Those entries that fit on a line."""
    shown = {name: _short(value) for name, value in entries.items() if value is not None}
    return {name.replace("_", " "): text for name, text in shown.items() if len(text) <= 100}


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _short(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_short, value))}]"
    if isinstance(value, Mapping):
        return ", ".join(f"{name} {_short(item)}" for name, item in value.items())
    return f"{value:.10g}" if isinstance(value, float) else str(value)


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
        return "not known"
    meaning = _TRUST[kind]
    if summary["convex"] and kind == "proved":
        meaning = f"{meaning}, so J is at most this far above its minimum"
    elif summary["convex"] and kind == "searched":
        meaning = "J is at most this far above its minimum, unless the search missed a dip in h"
    return f"{gap:.2e} ({kind}: {meaning})"
