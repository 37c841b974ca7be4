"""Run the benchmarks and write one table and one plot: python -m experiments.bench [TOPIC...]."""

from __future__ import annotations

import argparse
import importlib
import os
import platform
from pathlib import Path

from matplotlib.figure import Figure

from experiments.bench.harness import Row

TOPICS = (
    "mixtures",
    "workloads",
    "calibration",
    "formulas",
    "design",
    "sheets",
    "response",
    "particles",
    "command",
    "calls",
)
COLOURS = {"met": "#009E73", "missed": "#D55E00", "": "#777777"}


def amount(value: float | None, unit: str) -> str:
    if value is None:
        return "not run"
    if unit == "s" and value < 1:
        return f"{1e3 * value:.3g} ms"
    return f"{value:,.0f} {unit}".strip() if value >= 1000 else f"{value:.3g} {unit}".strip()


def times(ratio: float | None) -> str:
    if ratio is None:
        return ""
    return f"1/{float(f'{1 / ratio:.3g}'):,g}" if 0 < ratio < 0.5 else f"{ratio:.3g}"


def table(rows: list[Row]) -> str:
    lines = ["| work | against | fwcli | theirs | ratio | target | | answers |", "|---" * 8 + "|"]
    for row in rows:
        target = "" if row.limit is None else f"≤ {times(row.limit)}"
        amounts = amount(row.ours, row.unit), amount(row.theirs, row.unit)
        cells = row.work, row.peer, *amounts, times(row.ratio), target, row.verdict, row.detail
        lines.append("| " + " | ".join(cells) + " |")
    return "\n".join(lines)


def plot(rows: list[Row], path: Path) -> None:
    rows = [row for row in rows if row.ratio and row.limit]
    figure = Figure(figsize=(11, 1.2 + 0.3 * len(rows)), layout="constrained")
    axes = figure.subplots()
    for place, row in enumerate(rows):
        ends = [row.limit or 1.0, row.ratio or 1.0]
        axes.plot(ends, [place, place], color=COLOURS[row.verdict])
        axes.plot(ends[0], place, "|", color="black", markersize=10)
        axes.plot(ends[1], place, "o", color=COLOURS[row.verdict])
    axes.set_yticks(range(len(rows)), [f"{row.work}: {row.peer}" for row in rows], fontsize=8)
    axes.set(xscale="log", ylim=(len(rows) - 0.5, -0.5))
    axes.set_xlabel("fwcli / theirs (dot) and the target (bar); left is better")
    axes.grid(axis="x", alpha=0.3)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topics", nargs="*", metavar="TOPIC", help=", ".join(TOPICS))
    parser.add_argument("--out", type=Path, default=Path("outputs/bench"))
    arguments = parser.parse_args()
    if strangers := set(arguments.topics) - set(TOPICS):
        parser.error(f"unknown topic {', '.join(strangers)}; choose from {', '.join(TOPICS)}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    rows: list[Row] = []
    for topic in arguments.topics or TOPICS:
        found = importlib.import_module(f"experiments.bench.{topic}").run(arguments.out)
        print(f"\n{topic}\n{table(found)}", flush=True)
        rows += found
    machine = f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}"
    (arguments.out / "table.md").write_text(f"{machine}\n\n{table(rows)}\n", encoding="utf-8")
    plot(rows, arguments.out / "ratios.png")
    print(f"\nThe table and the plots are in {arguments.out}.")


if __name__ == "__main__":
    main()
