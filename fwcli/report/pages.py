"""Draw a folder's plots and write its page."""

from __future__ import annotations

import logging
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote

from fwcli.core.errors import InputError, require, unknown
from fwcli.report import sections
from fwcli.report.grouping import by_settings, by_varied, instance, short_path
from fwcli.report.markup import Markup, document, figure, tag
from fwcli.report.overlay import overlay_plots
from fwcli.report.progress import progress_plots
from fwcli.report.solution import solution_plots
from fwcli.report.style import FORMATS, Plot, canvas, picture
from fwcli.report.views import draw_view
from fwcli.runs import folder as names
from fwcli.runs.documents import replacing
from fwcli.runs.manifest import read_manifest
from fwcli.runs.read import RunFiles, SweepFiles, is_sweep, read_run, read_sweep

logger = logging.getLogger("fwcli")

COMPARED = ("status", "objective", "gap", "gap_kind", "iterations", "atoms", "objective_calls")


def report(folder: Path, format: str = "png") -> Path:
    """Write plots/*.<format> and report.html in a run's or a sweep's folder; return the page."""
    _check(format)
    if is_sweep(folder):
        return _sweep_page(read_sweep(folder), format)
    run = read_run(folder)
    title = f"{run.summary['problem']} by {run.summary['algo']}"
    body = [
        tag("p", f"{short_path(run)}, seed {run.summary['seed']}", class_="aside"),
        *sections.outcome(run, _gallery(_run_plots(run), run.folder, format)),
        *sections.particulars(run),
    ]
    return _save(run.folder / names.REPORT, document(title, body))


def compare(folders: Sequence[Path], out: Path, format: str = "png") -> Path:
    """Overlay runs, and the jobs of sweeps, in the folder `out`; return the page."""
    _check(format)
    out = Path(out)
    runs: list[RunFiles] = []
    for folder in {Path(folder).resolve(): folder for folder in folders}.values():
        runs += read_sweep(folder).jobs if is_sweep(folder) else [read_run(folder)]
    require(runs, "There is no run to compare. Give folders whose runs have ended.")
    groups = by_settings(runs)
    rows: list[dict[str, Any]] = [
        {"folder": str(run.folder), "curve": label, "seed": run.summary["seed"]}
        | {name: run.summary[name] for name in COMPARED}
        | {"seconds": run.summary["seconds_solve"]}
        for label, group in groups.items()
        for run in group
    ]
    body = [*sections.results(rows, {str(run.folder): run for run in runs})]
    if len(set(map(instance, runs))) == len(runs) > 1:
        remark = "No two of these runs share a problem and a seed, so each one's error is measured "
        body.append(tag("p", remark, "from its own lowest J. Compare their gaps.", class_="note"))
    body += _gallery(overlay_plots(groups), out, format)
    return _save(out / names.REPORT, document(f"Comparison of {len(runs)} runs", body))


def _check(format: str) -> None:
    if format not in FORMATS:
        raise unknown("format", format, FORMATS)


def _run_plots(run: RunFiles) -> Iterator[Plot]:
    """The problem's own views come first. One named `atoms` or `influence` replaces ours."""
    own = {view.name for view in run.views}
    usual = [*(plot for plot in solution_plots(run) if plot.name not in own), *progress_plots(run)]
    taken = {plot.name for plot in usual}
    for view in run.views:
        name = re.sub(r"[^\w-]", "_", view.name)
        while name in taken:
            name = f"problem_{name}"
        taken.add(name)
        yield Plot(name, view.title, partial(draw_view, view))
    yield from usual


def _sweep_page(sweep: SweepFiles, format: str) -> Path:
    rows: list[Any] = sweep.results.drop(columns="error").astype(object).to_dict("records")
    for row, subfolder in zip(rows, read_manifest(sweep.folder).subfolders, strict=True):
        if (sweep.folder / subfolder / names.REPORT).is_file():
            row["job"] = tag("a", row["job"], href=quote(f"{subfolder}/{names.REPORT}"))
    counts = Counter(row["status"] for row in rows)
    body = [
        tag("p", ", ".join(f"{n} {status}" for status, n in counts.items()), class_="aside"),
        *_gallery(overlay_plots(by_varied(sweep.jobs)), sweep.folder, format),
        *sections.results(rows, {f"job {job.folder.name}": job for job in sweep.jobs}),
    ]
    title = f"Sweep over {', '.join(sweep.varied)}" if sweep.varied else "Sweep"
    return _save(sweep.folder / names.REPORT, document(title, body))


def _gallery(plots: Iterable[Plot], folder: Path, format: str) -> Iterator[Markup]:
    """Save each plot. One that cannot be drawn is a warning, and costs no other its place."""
    figures = []
    for plot in plots:
        try:
            with canvas() as sheet:
                plot.draw(sheet)
                pictures = {kind: picture(sheet, kind) for kind in dict.fromkeys(("png", format))}
        except Exception as error:
            problem = f"The plot '{plot.name}' could not be drawn: {error}"
            logger.warning("%s", problem)
            figures.append(tag("p", problem, class_="error"))
        else:
            _save(folder / names.PLOTS / f"{plot.name}.{format}", pictures[format])
            figures.append(figure(pictures["png"], plot.title, plot.caption))
    if figures:
        yield tag("h2", "Plots")
        yield tag("div", *figures, class_="plots")


def _save(path: Path, content: bytes) -> Path:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot create {path.parent}: {error.strerror}. Use a folder where you can write."
        ) from None
    with replacing(path) as stream:
        stream.write(content)
    return path
