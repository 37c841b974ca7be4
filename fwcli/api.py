"""The library's entry points."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import nullcontext
from typing import Any, Literal, get_args

from numpy.typing import ArrayLike

from fwcli.core import result as core
from fwcli.core.errors import RunError, require, unknown
from fwcli.core.measure import Measure
from fwcli.core.problem import Problem
from fwcli.core.result import Row
from fwcli.registry.given import named
from fwcli.report.bar import progress_bar
from fwcli.report.result import Result, presented
from fwcli.runs.execute import opened
from fwcli.runs.journal import overheard
from fwcli.runs.read import read_contents, saved_result
from fwcli.runs.solved import Solved
from fwcli.runs.start import given_start
from fwcli.solver import Observer

OnInterrupt = Literal["return", "raise"]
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
    progress: bool = False,
    on_interrupt: OnInterrupt = "return",
) -> Result:
    """Minimise a problem. Nothing is written to disk.

    `problem`, `algo`, `estimator` and `lmo` each take a name, or a mapping with `name` and
    settings as in a study file; `problem` also takes a Problem, and a setting that names a
    function also takes the function. One that names a table also takes a pandas or polars frame
    or a dict of columns, and so does `start`. `stop` takes `gap`, `iterations`,
    `seconds` and `objective_calls`. With `diagnostics`, an algorithm that estimates h also traces
    the exact gap. `progress` shows a bar.

    Ctrl-C ends the solve, which warns and returns what it has. With `on_interrupt="raise"` the
    KeyboardInterrupt goes on, and so ends a loop too; its `result` is what the solve had.

    Raises InputError for bad input and RunError for a failure while running.
    """
    given: dict[str, Any] = {}
    config: dict[str, Any] = {
        "problem": named(problem, given),
        "algo": algo,
        "estimator": estimator,
        "lmo": lmo,
    }
    if on_interrupt not in get_args(OnInterrupt):
        raise unknown("on_interrupt", on_interrupt, get_args(OnInterrupt))
    config |= {"stop": stop, "seed": seed, "diagnostics": bool(diagnostics)}
    result = _run(config, given, start, progress)
    if result.status == "interrupted":
        _interrupted(result, on_interrupt)
    return result


def minimize(
    objective: Callable[..., Any] | str | Sequence[str],
    bounds: ArrayLike | None = None,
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
    gradient: Callable[..., Any] | str | None = None,
    autodiff: str | None = None,
    dim: int | None = None,
    executor: Executor | str | None = None,
    progress: bool = False,
    on_interrupt: OnInterrupt = "return",
) -> Result:
    """Minimise your own objective over the probability measures on a box.

    `objective` is a function f(atoms, weights) -> float, with atoms of shape (k, dim); its name,
    as 'file.py:function'; or a program's command, as a list. A function with a parameter `seed`
    gets common random numbers. `bounds` is [low, high], or one such pair per coordinate.
    `influence` is g(atoms, weights, points), the first variation of f at each point; without it
    the algorithm is `dffcfw`, which needs values only. If g takes `seed` it is a sampling oracle.
    `gradient` is g's gradient at each point, and `autodiff`, 'torch' or 'jax', derives both from
    an f written in that library. With either g, `dim` and no bounds give an unbounded domain.
    `executor` makes the calls of f: any concurrent.futures executor, or a Dask scheduler's address.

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
        "gradient": gradient,
        "autodiff": autodiff,
        "dim": dim,
        "scheduler": executor,
    }
    return solve(
        problem,
        algo,
        estimator=estimator,
        lmo=lmo,
        stop=stop,
        seed=seed,
        start=start,
        progress=progress,
        on_interrupt=on_interrupt,
    )


def load(folder: str | os.PathLike[str]) -> Result:
    """The result saved in a run folder, with the very numbers that the run ended on."""
    contents = read_contents(folder)
    return presented(saved_result(contents), contents)


class _Shown(Observer):
    def __init__(self, show: Callable[[Row], None]) -> None:
        self._show = show

    def recorded(self, row: Row) -> None:
        self._show(row)


def _run(config: dict[str, Any], given: dict[str, Any], start: Any, progress: bool) -> Result:
    def present(result: core.Result, error: str | None = None) -> Result:
        contents = Solved(job, solver, result, inputs)
        contents.warnings, contents.afterwards = heard, job.problem.close
        contents.given = _objects(config["problem"], start)
        if error is not None:
            contents.summary["error"] = error
        if type(job.problem).close is not Problem.close:  # its processes are about to end
            len(contents.files)
        return presented(result, contents)

    with overheard() as heard, opened(config, given) as (job, inputs):
        measure = given_start(start, job.problem.domain)
        with progress_bar(job, leave=True) if progress else nullcontext() as show:
            solver = job.solver(job.general.diagnostics, _Shown(show) if show else None)
            try:
                return present(solver.run(measure))
            except RunError as error:
                error.result = error.result and present(error.result, str(error))
                raise


def _objects(problem: Any, start: Any) -> dict[str, Any]:
    """Settings that were given as objects, which a saved run can only name."""
    objects: dict[str, Any] = {} if start is None else {"start": "python:start"}
    if isinstance(problem, Problem):
        objects["problem"] = {"name": type(problem).__name__, "object": "python:problem"}
    return objects


def _interrupted(result: Result, reaction: OnInterrupt) -> None:
    if reaction == "raise":
        interrupt = KeyboardInterrupt()
        interrupt.result = result  # type: ignore[attr-defined]
        raise interrupt
    warnings.warn(
        f"Interrupted after {result.iterations} iterations and {result.seconds:.2f} s, so this "
        "result is unfinished. For Ctrl-C to end a loop as well, give on_interrupt='raise'.",
        RuntimeWarning,
        stacklevel=3,
    )
