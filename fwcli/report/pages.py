"""Draw a folder's plots and write its page."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from fwcli.core.errors import InputError, require, unknown
from fwcli.report import sections
from fwcli.report.fitting import fit_to_sheet
from fwcli.report.grouping import by_settings, by_varied, instance
from fwcli.report.markup import Markup, document, figure, tag
from fwcli.report.overlay import overlay_plots
from fwcli.report.plots import answer_plots, diagnostic_plots
from fwcli.report.style import FORMATS, Plot, canvas, picture
from fwcli.report.wording import title
from fwcli.runs import folder as names
from fwcli.runs.contents import Contents
from fwcli.runs.documents import replacing
from fwcli.runs.manifest import read_manifest, read_summary
from fwcli.runs.read import (
    RunFiles,
    Saved,
    SweepFiles,
    is_sweep,
    read_contents,
    read_run,
    read_sweep,
)

logger = logging.getLogger("fwcli")

Drawn = Mapping[str, Mapping[str, bytes]]  # by a plot's name, and then by format

COMPARED = ("status", "objective", "gap", "gap_kind", "iterations", "atoms", "objective_calls")


def report(folder: Path, format: str = "png") -> Path:
    """Write plots/*.<format> and report.html in a run's or a sweep's folder; return the page."""
    _check(format)
    if is_sweep(folder):
        return _sweep_page(read_sweep(folder), format)
    if (summary := read_summary(Path(folder))) and "status" not in summary:  # an applied fit
        return run_page(Saved(Path(folder), summary), format)
    return run_page(read_contents(folder), format)


def run_page(run: Saved, format: str = "png", drawn: Drawn | None = None) -> Path:
    """The answer and its pictures first, and the solver's diagnostics last."""
    body = [
        *sections.opening(run, sections.SHEET_ROWS, sections.ROWS),
        *_gallery(answer_plots(run), run.folder, format, drawn),
        *sections.findings(run),
        *sections.trust(run),
        *_gallery(diagnostic_plots(run), run.folder, format, drawn, "The solver's diagnostics"),
        *sections.particulars(run),
    ]
    return _save(run.folder / names.REPORT, document(title(run.summary), body))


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
    heading = f"Sweep over {', '.join(sweep.varied)}" if sweep.varied else "Sweep"
    if len(tasks := {title(job.summary) for job in sweep.jobs}) == 1:
        body.insert(0, tag("p", *tasks, class_="headline"))
    return _save(sweep.folder / names.REPORT, document(heading, body))


def pictures_of(run: Contents) -> Drawn:
    return {plot.name: _pictures(plot) for plot in (*answer_plots(run), *diagnostic_plots(run))}


def _pictures(plot: Plot, format: str = "png") -> dict[str, bytes]:
    with canvas() as sheet:
        plot.draw(sheet)
        fit_to_sheet(sheet)
        return {kind: picture(sheet, kind) for kind in dict.fromkeys(("png", format))}


def _gallery(
    plots: Iterable[Plot], folder: Path, format: str, drawn: Drawn | None = None, heading: str = ""
) -> Iterator[Markup]:
    """Save each plot. One that cannot be drawn is a warning, and costs no other its place."""
    figures = []
    for plot in plots:
        try:
            pictures = (drawn or {}).get(plot.name) or _pictures(plot, format)
        except Exception as error:
            problem = f"The plot '{plot.name}' could not be drawn: {error}"
            logger.warning("%s", problem)
            figures.append(tag("p", problem, class_="error"))
        else:
            _save(folder / names.PLOTS / f"{plot.name}.{format}", pictures[format])
            figures.append(figure(pictures["png"], plot.title, plot.caption))
    if figures:
        yield from [tag("h2", heading)] if heading else []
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
