"""The contents of a run that is still in memory. Each part is computed when first asked for."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from fwcli.core.arrays import Influence
from fwcli.core.measure import Measure
from fwcli.core.problem import Columns, HasInfluence, Problem, offers
from fwcli.core.result import Result
from fwcli.core.view import Excerpt, HasExcerpts, View
from fwcli.registry.job import Job
from fwcli.runs.checkpoint import Checkpoint
from fwcli.runs.contents import Contents, as_floats, as_text
from fwcli.runs.documents import plain
from fwcli.runs.journal import cause, logger
from fwcli.runs.manifest import FINISHED
from fwcli.runs.probes import probes
from fwcli.runs.write import point_columns, summarise
from fwcli.solver import CLOSING, Solver, stream


class Described(Contents):
    """What a problem makes of a measure."""

    def __init__(self, problem: Problem, measure: Measure) -> None:
        self._problem, self._measure = problem, measure
        self.afterwards: Callable[[], None] = lambda: None  # after each call of the problem

    @cached_property
    def _tables(self) -> dict[str, Columns]:
        return self._problem.tables(self._measure)

    @cached_property
    def files(self) -> dict[str, str]:
        suffixed = (name if name.endswith(".parquet") else f"{name}.csv" for name in self._tables)
        return {file.rpartition(".")[0]: file for file in suffixed}

    def table(self, name: str) -> Columns:
        return self._tables[self.files[name].removesuffix(".csv")]

    @cached_property
    def excerpts(self) -> list[Excerpt]:
        if offers(self._problem, HasExcerpts):
            with self._or_warn("The answer's tables"):
                return as_text(self._problem.excerpts(self._measure))
        return []

    @cached_property
    def views(self) -> list[View]:
        with self._or_warn("The problem's pictures"):
            return list(map(as_floats, self._problem.views(self._measure)))
        return []

    @contextmanager
    def _or_warn(self, what: str) -> Iterator[None]:
        """An illustration that cannot be made is no reason to fail a run."""
        try:
            yield
        except Exception as error:
            logger.info("%s failed", what, exc_info=True)
            logger.warning("%s could not be made: %s", what, cause(error))
        finally:
            self.afterwards()


class Solved(Described):
    """A solver's result. One that did not end in good order has only its atoms and trace."""

    def __init__(self, job: Job, solver: Solver, result: Result, inputs: Mapping[str, str]) -> None:
        super().__init__(solver.reported, result.measure)
        self._job, self._working, self._result = job, solver.working, result
        self._state, self._inputs = solver.state, dict(inputs)
        self.given: dict[str, Any] = {}  # settings that the job does not hold
        measure = result.measure
        self.atoms = point_columns(job.problem.domain.names, measure.atoms, weight=measure.weights)
        if result.status not in FINISHED:
            self._tables, self.excerpts, self.views, self.influence = {}, [], [], None

    @cached_property
    def config(self) -> dict[str, Any]:
        return _named(plain(self._job.config | self.given))

    @cached_property
    def summary(self) -> dict[str, Any]:
        return job_summary(self._job, self._result, self._inputs, list(self.files.values()))

    @cached_property
    def trace(self) -> Columns:
        rows = self._result.trace
        names = dict.fromkeys(name for row in rows for name in row)
        return {name: np.array([row.get(name, math.nan) for row in rows]) for name in names}

    @cached_property
    def checkpoint(self) -> Checkpoint | None:
        state = self._state
        if state is None:
            return None
        return Checkpoint(state, self._result.trace[: state.iteration], self._inputs)

    @cached_property
    def influence(self) -> Columns | None:
        with self._or_warn("The table of h"):
            if curves := self._curves():
                rng = stream(self._job.general.seed, CLOSING, 1)
                points = probes(self._working.domain, self._measure, rng)
                values = {name: curve(points) for name, curve in curves.items()}
                return point_columns(self._job.problem.domain.names, points, **values)
        return None

    def _curves(self) -> dict[str, Influence]:
        curves = {}
        # Under constraints or a smoothing, the h that shows optimality is the last stand-in's.
        if offers(self._working, HasInfluence):
            curves["influence"] = self._working.influence(self._measure)
        if self._result._estimate is not None:
            curves["estimate"] = self._result._estimate
        return curves


def job_summary(
    job: Job, result: Result | None, inputs: Mapping[str, str], tables: Sequence[str]
) -> dict[str, Any]:
    problem = job.config["problem"]  # which may wrap another that has the data
    named = [p.get("data") for p in (problem, *problem.values()) if isinstance(p, dict)]
    return summarise(
        job.config,
        result,
        convex=bool(job.problem.convex),
        coordinates=job.problem.domain.names,
        tables=tables,
        data_sha256=next((digest for path, digest in inputs.items() if path in named), None),
        inputs=inputs,
    )


def _named(setting: Any) -> Any:
    """With a name in place of each object that no settings file can hold."""
    if isinstance(setting, dict):
        return {key: _named(value) for key, value in setting.items()}
    if isinstance(setting, list):
        return list(map(_named, setting))
    is_plain = isinstance(setting, str | int | float | None)
    return setting if is_plain else f"python:{type(setting).__name__}"
