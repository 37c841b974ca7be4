"""Run the benchmarks and write one table and one plot: python -m experiments.bench [TOPIC...].

A topic is any module in this folder with a function `run(folder)` that returns or yields rows.
"""

from __future__ import annotations

import argparse
import importlib
import math
import os
import platform
import re
import sys
import time
import traceback
from collections import Counter
from pathlib import Path

from matplotlib.figure import Figure

from experiments.bench import release
from experiments.bench.harness import Row

COLOURS = {"met": "#009E73", "missed": "#D55E00", "": "#777777"}

MEASURED = {"s": "time", "MB": "memory"}


def topics() -> list[str]:
    """Found by reading, so that one whose imports fail does not stop the others."""
    files = sorted(Path(__file__).parent.glob("[a-z]*.py"))
    return [file.stem for file in files if re.search(rb"^def run\(", file.read_bytes(), re.M)]


def amount(value: float | None, unit: str) -> str:
    if value is None or math.isnan(value):
        return "not run"
    if unit == "s" and value < 1:
        return f"{1e3 * value:.3g} ms"
    return f"{value:,.0f} {unit}".strip() if value >= 1000 else f"{value:.3g} {unit}".strip()


def times(ratio: float | None) -> str:
    if ratio is None:
        return ""
    return f"1/{float(f'{1 / ratio:.3g}'):,g}" if 0 < ratio < 0.5 else f"{ratio:.3g}"


def line(row: Row) -> str:
    target = "" if row.limit is None else f"≤ {times(row.limit)}"
    amounts = amount(row.ours, row.unit), amount(row.theirs, row.unit)
    cells = row.work, row.peer, *amounts, times(row.ratio), target, row.verdict, row.detail
    return "| " + " | ".join(cells) + " |"


def table(rows: list[Row]) -> str:
    header = "| work | against | fwcli | theirs | ratio | target | | answers |"
    return "\n".join([header, "|---" * 8 + "|", *map(line, rows)])


def labels(rows: list[Row]) -> list[str]:
    """Rows of the same work and peer are told apart by what they measure, or else by number."""
    names = [f"{row.work}: {row.peer}" for row in rows]
    twins, seen, distinct = Counter(names), Counter[str](), []
    for name, row in zip(names, rows, strict=True):
        if twins[name] > 1 and row.unit:
            name += f" ({MEASURED.get(row.unit, row.unit)})"
        seen[name] += 1
        distinct.append(name if seen[name] == 1 else f"{name}, {seen[name]}")
    return distinct


def plot(rows: list[Row], path: Path) -> None:
    rows = [row for row in rows if row.ratio and row.limit]
    if not rows:
        return
    figure = Figure(figsize=(13, 1.2 + 0.22 * len(rows)), layout="constrained")
    axes = figure.subplots()
    for place, row in enumerate(rows):
        ends = [row.limit or 1.0, row.ratio or 1.0]
        axes.plot(ends, [place, place], color=COLOURS[row.verdict])
        axes.plot(ends[0], place, "|", color="black", markersize=10)
        axes.plot(ends[1], place, "o", color=COLOURS[row.verdict])
    axes.set_yticks(range(len(rows)), labels(rows), fontsize=8)
    axes.set(xscale="log", ylim=(len(rows) - 0.5, -0.5))
    axes.set_xlabel("fwcli / theirs (dot) and the target (bar); left is better")
    axes.grid(axis="x", alpha=0.3)
    figure.savefig(path, dpi=110)


def measure(topic: str, folder: Path, rows: list[Row]) -> bool:
    """Add a topic's rows, showing each as it comes. If it fails, those before are kept."""
    print(f"\n{topic}\n{table([])}", flush=True)
    try:
        for row in importlib.import_module(f"experiments.bench.{topic}").run(folder):
            if release.only in row.work:
                print(line(row), flush=True)
                rows.append(row)
    except Exception:
        traceback.print_exc()
        return False
    return True


def main() -> int:
    known = topics()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topics", nargs="*", metavar="TOPIC", help=", ".join(known))
    parser.add_argument("--out", type=Path, default=Path("outputs/bench"))
    parser.add_argument(
        "--only", default="", help="of rows beside the release, those with this text"
    )
    arguments = parser.parse_args()
    if strangers := set(arguments.topics) - set(known):
        parser.error(f"unknown topic {', '.join(strangers)}; choose from {', '.join(known)}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    release.only = arguments.only
    parts = [f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}"]
    rows: list[Row] = []
    complete = True
    for topic in arguments.topics or known:
        began, first = time.perf_counter(), len(rows)
        ended = measure(topic, arguments.out, rows)
        complete &= ended
        took = f"{'It took' if ended else 'It failed after'} {time.perf_counter() - began:.0f} s."
        print(took)
        parts += [f"## {topic}", table(rows[first:]), took]
        (arguments.out / "table.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")
    plot(rows, arguments.out / "ratios.png")
    print(f"\nThe table and the plots are in {arguments.out}.")
    return 0 if complete else 1


if __name__ == "__main__":
    sys.exit(main())
