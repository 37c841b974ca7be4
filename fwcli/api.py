"""The library's entry points."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from fwcli.core.measure import Measure
from fwcli.core.problem import Problem
from fwcli.core.result import Result
from fwcli.registry.job import assemble
from fwcli.solver import Solver
from fwcli.sources import Files

Choice = str | Mapping[str, Any] | None


def solve(
    problem: Problem | str | Mapping[str, Any],
    algo: Choice = None,
    *,
    estimator: Choice = None,
    lmo: Choice = None,
    stop: Mapping[str, float | None] | None = None,
    seed: int = 0,
    start: Measure | None = None,
    diagnostics: bool = False,
) -> Result:
    """Minimise a problem. Nothing is written to disk.

    `problem`, `algo`, `estimator` and `lmo` each take a name, or a mapping with `name` and
    settings as in a study file; `problem` also takes a Problem. `stop` takes `gap`, `iterations`,
    `seconds` and `objective_calls`. With `diagnostics`, an algorithm that estimates h also traces
    the exact gap.

    Raises InputError for bad input and RunError for a failure while running.
    """
    config = {"problem": problem, "algo": algo, "estimator": estimator, "lmo": lmo}
    job = assemble(config | {"stop": stop, "seed": seed}, Files)
    try:
        return Solver(job.problem, job.algorithm, job.stop, seed, diagnostics).run(start)
    finally:
        job.problem.close()
