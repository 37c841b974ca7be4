"""From a study's plain settings to a problem and an algorithm that fit each other."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fwcli.core import clock
from fwcli.core.errors import InputError, require, unknown
from fwcli.core.parts import Algorithm, Stop
from fwcli.core.problem import Problem
from fwcli.core.settings import PATH, Sources
from fwcli.inputs.limits import MAX_ROWS
from fwcli.registry.catalogue import DEFAULTS, GROUPS, Option, load_class, option, searching, usable
from fwcli.registry.matching import default_algo, refuse_mismatch
from fwcli.registry.schema import bind, checked, defaults, field_types, is_schedule
from fwcli.solver import DATA, Observer, Solver, setting_up, solved_first, stream


@dataclass(frozen=True)
class General:
    """The settings that belong to no group."""

    seed: int = 0
    plots: bool = True
    diagnostics: bool = True  # log the exact gap beside an estimated one
    start: str | None = field(default=None, metadata=PATH)  # an atoms.csv to start from

    def __post_init__(self) -> None:
        require(self.seed >= 0, f"seed is {self.seed}. Give a whole number that is not negative.")


KEYS = (*GROUPS, "stop", *field_types(General))
# Lists the groups that the user has had a say in. The algorithm must have a use for those.
ASKED = "_asked_"
_PARTS = ("estimator", "lmo")


def is_saved(config: Mapping[str, Any]) -> bool:
    """Whether it is a run's config.yaml, which spells out defaults that nobody asked for."""
    return all(key in config for key in KEYS)


@dataclass(frozen=True)
class Job:
    problem: Problem
    algorithm: Algorithm
    stop: Stop
    general: General
    _config: Callable[[], dict[str, Any]]
    setup_seconds: float  # what assembling it took, which counts towards stop.seconds

    @functools.cached_property
    def config(self) -> dict[str, Any]:
        """Every setting, resolved; assembling it gives the same job."""
        return self._config()

    def solver(self, diagnostics: bool = False, observer: Observer | None = None) -> Solver:
        seed, setup = self.general.seed, self.setup_seconds
        return Solver(self.problem, self.algorithm, self.stop, seed, diagnostics, observer, setup)


def assemble(config: Mapping[str, Any], sources: Callable[[np.random.Generator], Sources]) -> Job:
    """Check a study and build it.

    Each group's entry is a name, a mapping with `name` and settings, or absent for the default.
    `problem` may also be a Problem.
    `hydra.searchpath` has the folders of the user's own options.
    """
    with searching(config.get("hydra", {}).get("searchpath", ())):
        return _assembled(config, sources)


def _assembled(config: Mapping[str, Any], sources: Callable[[np.random.Generator], Sources]) -> Job:
    began = clock.now()
    for key in config.keys() - {*KEYS, ASKED, "hydra"}:
        raise unknown("key", key, KEYS)
    for group in GROUPS if ASKED not in config and not is_saved(config) else ():
        _refuse_uncomposed(group, config.get(group))
    loose = {key: value for key, value in config.items() if key in field_types(General)}
    settings = defaults(General) | checked(loose, field_types(General), "")
    general = General(**settings)
    chosen = {g: _resolve(g, config.get(g)) for g in _PARTS if config.get(g) is not None}
    limits = checked(_mapping("stop", config.get("stop")), field_types(Stop), "stop")

    problem: Any = config.get("problem")
    document: dict[str, Any] = {}
    if isinstance(problem, Problem):
        described = {"name": type(problem).__name__}
    else:
        entry, described = _resolve("problem", problem)
        with setting_up(limits.get("seconds")):
            reached = sources(stream(general.seed, DATA))
            reached.solve = solved_first
            problem, document = _built(entry, described, reached)
    try:
        named = _mapping("algo", config.get("algo"))
        named["name"] = named.get("name") or default_algo(problem, document.get("_algo_"))
        algo, algo_settings = _resolve("algo", named)
        asked = config.get(ASKED, () if is_saved(config) else GROUPS)
        algorithm = _algorithm(algo, algo_settings, chosen, asked)
        lmo = chosen["lmo"][0].name if "lmo" in chosen else DEFAULTS["lmo"]
        label = f"algo={algo.name}" + (f" with lmo={lmo}" if lmo != DEFAULTS["lmo"] else "")
        refuse_mismatch(problem, described["name"], algorithm.parts, label)
        usual = algo.document.get("_stop_", {}) | document.get("_stop_", {}).get(algo.name, {})
        usual = checked(usual, field_types(Stop), "stop")
        if usual.get("gap") and problem.gap_unit not in (0, 1):
            usual["gap"] = float(f"{usual['gap'] * problem.gap_unit:.2g}")
        limits = _limits(usual, limits)
        stop = Stop(**limits)
    except BaseException:
        problem.close()
        raise

    def resolved() -> dict[str, Any]:
        """Late, since a part that the algorithm has no use for takes a while to import."""
        parts = {group: (chosen.get(group) or _resolve(group, None))[1] for group in _PARTS}
        groups = {"problem": described, "algo": algo_settings, **parts, "stop": limits}
        return groups | settings | ({"hydra": config["hydra"]} if "hydra" in config else {})

    return Job(problem, algorithm, stop, general, resolved, clock.now() - began)


def _refuse_uncomposed(group: str, entry: Any) -> None:
    name = entry.get("name") if isinstance(entry, Mapping) else entry
    require(
        not (isinstance(name, str) and option(group, name).needs_hydra),
        f"The file of {group}={name} also sets other groups, which only `fwcli run` composes. "
        "Use the command, or name the option that it builds on.",
    )


def _mapping(group: str, entry: Any) -> dict[str, Any]:
    if entry is None or isinstance(entry, Mapping):
        return dict(entry or {})
    if isinstance(entry, str) and group in GROUPS:
        return {"name": entry}
    raise InputError(f"{group} is {entry!r}. Give a mapping of its settings.")


def _resolve(group: str, entry: Any, inside: str = "") -> tuple[Option, dict[str, Any]]:
    given = _mapping(group, entry)
    picked = option(group, given.pop("name", None) or DEFAULTS[group])
    for key in sorted(given.keys() - picked.types.keys()):
        owners = [name for name, other in usable(group).items() if key in other.types]
        require(
            not owners,
            f"Unknown key '{group}{inside}.{key}' for {group}={picked.name}. It belongs to "
            f"{', '.join(f'{group}={name}' for name in owners)}. Choose that, or drop the key.",
        )
    usual = picked.defaults()
    for name, value in given.items():
        # With neither scale nor power, a mapping is no schedule but a change to the usual one.
        partial = isinstance(value, Mapping) and not {"scale", "power"} & value.keys()
        if partial and is_schedule(picked.types.get(name)) and isinstance(usual[name], dict):
            given[name] = usual[name] | dict(value)
    values = checked(usual | given, picked.types, group + inside, picked.metadata)
    for name in _nested(picked, values):
        values[name] = _resolve("problem", values[name], f".{name}")[1]
    return picked, {"name": picked.name} | values


def _nested(entry: Option, values: Mapping[str, Any]) -> list[str]:
    """The settings that describe another problem."""
    names = [name for name, metadata in entry.metadata.items() if metadata.get("nested")]
    return [name for name in names if not isinstance(values[name], Problem | None)]


def _built(entry: Option, values: dict[str, Any], sources: Sources) -> tuple[Problem, Any]:
    """A problem, and its option's document laid over that of any problem inside it."""
    document, inner = entry.document, {}
    with ExitStack() as unless_built:
        for name in _nested(entry, values):
            inner[name], more = _built(*_resolve("problem", values[name]), sources)
            unless_built.callback(inner[name].close)
            document = more | document
        with _refusing_huge(values):
            problem = bind(entry.classes[0], values | inner).build(sources)
        unless_built.pop_all()
    return problem, document


@contextmanager
def _refusing_huge(values: Mapping[str, Any]) -> Iterator[None]:
    """A few zeros too many ask for more simulated data than a table may have, or memory holds."""
    huge = {k: v for k, v in values.items() if isinstance(v, int) and v > MAX_ROWS}
    require(
        "n" not in huge or "data" not in values,
        f"problem.n is {values.get('n')}, and a table may have {MAX_ROWS:,} rows. Give fewer.",
    )
    try:
        yield
    except (MemoryError, OverflowError, ValueError) as error:  # NumPy's, as the size grows
        if isinstance(error, InputError) or not (huge or isinstance(error, MemoryError)):
            raise
        sizes = " or ".join(f"problem.{key}" for key in huge) or "the problem"
        raise InputError(f"There is not enough memory ({error}). Make {sizes} smaller.") from None


def _algorithm(
    algo: Option,
    settings: dict[str, Any],
    chosen: dict[str, tuple[Option, dict[str, Any]]],
    asked: Collection[str],
) -> Algorithm:
    references = algo.document["_parts_"]
    for group, (entry, values) in chosen.items():
        require(
            group in references.values()
            or group not in asked
            or values == _resolve(group, None)[1],
            f"algo={algo.name} has no {group}, so {group}={entry.name} and its settings would do "
            f"nothing. Leave them out, or choose an algorithm that uses them.",
        )
    chosen = {g: chosen.get(g) or _resolve(g, None) for g in _PARTS if g in references.values()}
    return Algorithm(
        **{
            role: bind(chosen[part][0].classes[0], chosen[part][1])
            if part in chosen
            else bind(load_class(part), settings)
            for role, part in references.items()
        }
    )


def _limits(usual: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """The user's limits over the usual ones. Any budget of theirs replaces every usual budget."""
    given = {name: value for name, value in given.items() if value is not None}
    if given.keys() - {"gap"}:
        usual = {"gap": usual.get("gap")}
    return defaults(Stop) | usual | given
