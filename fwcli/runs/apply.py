"""A fitted mixture, applied to a new table."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from fwcli.core.errors import require
from fwcli.core.problem import Problem, offers
from fwcli.core.result import Result
from fwcli.core.unknowns import HasShared
from fwcli.registry.catalogue import option, usable
from fwcli.runs import folder as names
from fwcli.runs.documents import FORMAT_VERSION, plain, write_json
from fwcli.runs.execute import Outcome, opened
from fwcli.runs.folder import claim
from fwcli.runs.journal import journal, logger
from fwcli.runs.manifest import FINISHED
from fwcli.runs.read import Saved, read_contents, saved_result
from fwcli.runs.solved import Described
from fwcli.runs.write import write_description

# A warning lists so many of a column's words.
LISTED_WORDS = 8


class HasApplied(Protocol):
    def applied(self, run: Result, estimates: Mapping[str, float]) -> Problem:
        """This problem, which is on the new table, with all that a run has fitted held fixed.

        Without it, shared parameters are fixed by `at`.
        """
        ...


def apply(run: Path, config: Mapping[str, Any], place: Path | None) -> Outcome:
    """Write the tables, views and summary of the problem in `config` for the run's fit."""
    name = config["problem"]["name"]
    if not _predicts(name):
        fitting = ", ".join(filter(_predicts, usable("problem")))
        require(False, f"problem={name} has no posterior to apply. These have one: {fitting}.")
    saved = read_contents(run)
    result = saved_result(saved)
    with journal() as log, opened({"problem": config["problem"]}, applying=True) as (job, inputs):
        problem, measure = _fixed(job.problem, result, _estimates(saved)), result.measure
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
                "tables": write_description(folder, Described(problem, measure)),
                "data_sha256": inputs.get(config["problem"]["data"]),
                **problem.summary(measure),
            }
            _warn_of_new_words(result.details.get("words", {}), summary.get("words", {}))
            write_json(folder / names.SUMMARY, summary)
            logger.info("Ended: applied")
    return Outcome(folder.path, plain(summary, finite=True), bool(config.get("plots", True)))


def _warn_of_new_words(fitted: Mapping[str, list[str]], given: Mapping[str, list[str]]) -> None:
    """A misspelt word matches no comparison, and so passes for the word that has no coefficient."""
    for column, known in fitted.items():
        if new := [word for word in given.get(column, ()) if word not in known]:
            logger.warning(
                "Column '%s' has words that the fit never saw: %s. Those rows are treated like "
                "any word that the model does not name, so check the spelling. The fit had: %s.",
                column,
                ", ".join(new[:LISTED_WORDS]),
                ", ".join(known[:LISTED_WORDS]),
            )


def _estimates(run: Saved) -> dict[str, float]:
    if "parameters" not in run.files:
        return {}
    header, *rows = run.rows("parameters")
    return {row[0]: float(row[header.index("estimate")] or "nan") for row in rows}


def _fixed(problem: Problem, run: Result, estimates: Mapping[str, float]) -> Problem:
    if offers(problem, HasApplied):
        return problem.applied(run, estimates)
    if not offers(problem, HasShared) or (shared := problem.shared()) is None:
        return problem
    for name in shared.ranges.names:
        require(
            np.isfinite(estimates.get(name, np.nan)),
            f"The run has no estimate of '{name}'. Apply a finished run that fitted it.",
        )
    return problem.at(np.array([estimates[name] for name in shared.ranges.names]))


def _predicts(name: str) -> bool:
    problem = option("problem", name).classes[0].problem
    return offers(problem, "posterior") or offers(problem, HasApplied)
