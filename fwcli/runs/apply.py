"""A fitted mixture, applied to a new table."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fwcli.core.errors import require
from fwcli.core.problem import offers
from fwcli.registry.catalogue import option, usable
from fwcli.runs import folder as names
from fwcli.runs.documents import FORMAT_VERSION, plain, write_json
from fwcli.runs.execute import opened
from fwcli.runs.folder import claim
from fwcli.runs.journal import journal, logger
from fwcli.runs.manifest import FINISHED
from fwcli.runs.read import load
from fwcli.runs.write import details, write_tables


def apply(run: Path, config: Mapping[str, Any], place: Path | None) -> tuple[Path, dict[str, Any]]:
    """Write the tables and summary of the problem in `config` for the run's measure."""
    name = config["problem"]["name"]
    if not _has_posterior(name):
        fitting = ", ".join(filter(_has_posterior, usable("problem")))
        require(False, f"problem={name} has no posterior to apply. These have one: {fitting}.")
    result = load(run)
    with journal() as log, opened({"problem": config["problem"]}) as (job, inputs):
        problem, measure = job.problem, result.measure
        require(
            problem.domain.dim == measure.dim,
            f"The new table gives {problem.domain.dim} coordinates and the run has {measure.dim}. "
            "Name the same number of columns in problem.columns.",
        )
        if result.status not in FINISHED:
            logger.warning("%s did not finish (%s), so its fit may be poor.", run, result.status)
        with claim(place, f"{name}-apply") as folder:
            log.path = folder / names.LOG
            logger.info("Applying %s", run)
            summary = {
                "format_version": FORMAT_VERSION,
                "problem": name,
                "run": str(run.absolute()),
                "settings": job.config["problem"],
                "tables": write_tables(folder, problem, measure),
                "data_sha256": inputs.get(config["problem"]["data"]),
                **problem.summary(measure),
            }
            write_json(folder / names.SUMMARY, summary)
    return folder.path, plain(summary, finite=True)


def findings(summary: Mapping[str, Any]) -> dict[str, Any]:
    """What the problem itself says of the new table."""
    return {n: value for n, value in details(summary).items() if n not in ("run", "settings")}


def _has_posterior(name: str) -> bool:
    return offers(option("problem", name).classes[0].problem, "posterior")
