"""The library's entry points."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from fwcli.core.errors import require
from fwcli.core.measure import Measure
from fwcli.core.problem import Problem
from fwcli.core.result import Result
from fwcli.inputs.sources import Files
from fwcli.registry.given import named
from fwcli.registry.job import Job, assemble
from fwcli.runs.start import given_start
from fwcli.runs.tables import with_tables

Choice = str | Mapping[str, Any] | None
Constraint = str | Callable[..., Any] | tuple[Callable[..., Any], str, float]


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
    settings as in a study file; `problem` also takes a Problem, and a setting that names a
    function also takes the function. One that names a table also takes a pandas or polars frame
    or a dict of columns, and so does `start`. `stop` takes `gap`, `iterations`,
    `seconds` and `objective_calls`. With `diagnostics`, an algorithm that estimates h also traces
    the exact gap.

    Raises InputError for bad input and RunError for a failure while running.
    """
    given: dict[str, Any] = {}
    config = {"problem": named(problem, given), "algo": algo, "estimator": estimator, "lmo": lmo}
    job = assemble(config | {"stop": stop, "seed": seed}, lambda rng: Files(rng, given))
    return _run(job, start, diagnostics)


def minimize(
    objective: Callable[..., Any] | str | Sequence[str],
    bounds: ArrayLike,
    influence: Callable[..., Any] | str | None = None,
    *,
    algo: Choice = None,
    estimator: Choice = None,
    lmo: Choice = None,
    stop: Mapping[str, float | None] | None = None,
    seed: int = 0,
    start: Measure | None = None,
    convex: bool = True,
    batch: bool = False,
    workers: int = 1,
    replications: int | None = None,
    timeout: float | None = None,
    constraints: Constraint | Sequence[Constraint] | None = None,
    tolerance: float = 1e-6,
    region: str | Sequence[str] | None = None,
    integers: Sequence[str] | None = None,
) -> Result:
    """Minimise your own objective over the probability measures on a box.

    `objective` is a function f(atoms, weights) -> float, with atoms of shape (k, dim); its name,
    as 'file.py:function'; or a program's command, as a list. A function with a parameter `seed`
    gets common random numbers. `bounds` is [low, high], or one such pair per coordinate.
    `influence` is g(atoms, weights, points), the first variation of f at each point; without it
    the algorithm is `dffcfw`, which needs values only.

    Each of `constraints` is a comparison such as 'E[x^2] <= 1'; a function g(atoms, weights) that
    must be at most 0; or a triple such as (g, '=', 0.3). `convex`, `batch`, `workers`,
    `replications`, `timeout`, `tolerance`, `region` and `integers` are the settings of
    problem=custom. The others, and the errors raised, are those of `solve`.
    """
    role = "command" if isinstance(objective, list | tuple) else "objective"
    require(objective is not None, "The objective is None. Give a function f(atoms, weights).")
    problem = {
        "name": "custom",
        role: objective,
        "influence": influence,
        "bounds": bounds,
        "convex": convex,
        "batch": batch,
        "workers": workers,
        "replications": replications,
        "timeout": timeout,
        "constraints": constraints,
        "tolerance": tolerance,
        "region": region,
        "integers": integers,
    }
    return solve(problem, algo, estimator=estimator, lmo=lmo, stop=stop, seed=seed, start=start)


def _run(job: Job, start: Measure | None, diagnostics: bool) -> Result:
    try:
        start = given_start(start, job.problem.domain)
        solver = job.solver(diagnostics)
        return with_tables(solver.run(start), solver.reported)
    finally:
        job.problem.close()
