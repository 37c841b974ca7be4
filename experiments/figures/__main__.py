"""Find the figures by name, draw them, and save each as PNG and PDF with what it measured."""

from __future__ import annotations

import argparse
import importlib
import io
import pkgutil
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

import experiments.figures
from experiments.figures.lab import Lab
from fwcli.core.errors import InputError, RunError, unknown
from fwcli.report.style import canvas, picture
from fwcli.runs.folder import OUTPUTS, next_version

Drawing = Callable[[Lab, Figure], Sequence[str] | None]

PREFIX = "figure_"
DOCS = Path(__file__).resolve().parents[2] / "docs" / "figures"
DOCS_DPI = 110
DOCS_COLOURS = 96  # a palette keeps the repository small


def figures() -> dict[str, Drawing]:
    found: dict[str, Drawing] = {}
    for entry in pkgutil.iter_modules(experiments.figures.__path__):
        if not entry.name.startswith("_"):
            members = vars(importlib.import_module(f"experiments.figures.{entry.name}"))
            found |= {n.removeprefix(PREFIX): f for n, f in members.items() if n.startswith(PREFIX)}
    return found


def make(name: str, drawing: Drawing, lab: Lab, out: Path, docs: bool) -> None:
    with canvas() as figure:
        findings = drawing(lab, figure) or []
        for format in ("png", "pdf"):
            (out / f"{name}.{format}").write_bytes(picture(figure, format))
        if docs:
            DOCS.mkdir(exist_ok=True)
            image = Image.open(io.BytesIO(picture(figure, "png", DOCS_DPI))).convert("RGB")
            small = image.quantize(DOCS_COLOURS, Image.Quantize.FASTOCTREE)
            small.save(DOCS / f"{name}.png", optimize=True)
    (out / f"{name}.txt").write_text("".join(f"{line}\n" for line in findings), encoding="utf-8")
    print(*(f"  {line}" for line in findings), f"  {out / name}.png", sep="\n", flush=True)


def main(arguments: Sequence[str] | None = None) -> int:
    known = figures()
    listed = (f"  {n:20}{(f.__doc__ or '').splitlines()[0]}" for n, f in known.items() if f.__doc__)
    parser = argparse.ArgumentParser(
        prog="python -m experiments.figures",
        description="Draw the papers' figures.",
        epilog="figures:\n" + "\n".join(listed),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("words", nargs="*", metavar="NAME", help="figures (default: all), or key=value settings")
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--quick", action="store_true", help="scaled down")
    size.add_argument("--docs", action="store_true", help="also replace the copies in docs/figures")
    add("--out", type=Path, help="a folder; runs that it already holds are kept and resumed")
    given = parser.parse_intermixed_args(arguments)
    overrides = [word for word in given.words if "=" in word]
    chosen = [word.replace("-", "_") for word in given.words if "=" not in word] or list(known)
    for name in chosen:
        if name not in known:
            parser.error(str(unknown("figure", name, known)))
    out = given.out or next_version(OUTPUTS / "figures")
    out.mkdir(parents=True, exist_ok=True)
    status = 0
    for name in chosen:
        print(name, flush=True)
        lab = Lab(out / (f"{name}-quick" if given.quick else name), given.quick, overrides)
        try:
            make(name, known[name], lab, out, given.docs)
        except (InputError, RunError) as error:
            print(f"{name} was not drawn: {error}", file=sys.stderr)
            status = 1
    return status


if __name__ == "__main__":
    sys.exit(main())
