"""Which algorithms can solve which problems."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from fwcli.core.errors import InputError
from fwcli.core.problem import offers
from fwcli.registry.catalogue import DEFAULTS, GROUPS, Option, load_class, option, usable

_WORDS = {
    "bounded": "a bounded domain",
    "influence": "an exact influence function",
    "gradient": "the influence function's gradient",
    "gradient or own": "the influence function's gradient",
    "sample": "a sampling oracle",
    "prove": "a bound on the influence function over a cell",
}
# Tried in order when neither the user nor the problem names an algorithm.
_FALLBACKS = (DEFAULTS["algo"], "dffcfw", "wfw")


def lacking(problem: Any, bounded: bool, parts: Iterable[Any]) -> list[str]:
    """What the parts need and the problem lacks. Either may be classes or instances."""
    if offers(problem, "adversary") and (isinstance(problem, type) or problem.adversary()):
        return []  # its driver solves each response itself
    needs = dict.fromkeys(need for part in parts for need in part.needs)

    def met(need: str) -> bool:
        return bounded if need == "bounded" else any(offers(problem, n) for n in need.split(" or "))

    return [need for need in needs if not met(need)]


def _default_parts(algo: Option) -> list[Any]:
    return [
        option(part, DEFAULTS[part]).classes[0] if part in GROUPS else load_class(part)
        for part in algo.document["_parts_"].values()
    ]


def fitting(problem: Any, bounded: bool) -> list[str]:
    """The algorithms that can solve a problem, or a class of problems."""
    algos = usable("algo")
    return [n for n, algo in algos.items() if not lacking(problem, bounded, _default_parts(algo))]


def pairs() -> dict[str, list[str]]:
    """For each problem, the algorithms that run on its default instance."""
    settings = {name: entry.classes[0] for name, entry in usable("problem").items()}
    return {name: fitting(cls.problem, cls.bounded) for name, cls in settings.items()}


def default_algo(problem: Any, preferred: str | None) -> str:
    """`preferred` is the choice of the problem's file. An instance may know better."""
    for name in filter(None, (getattr(problem, "usual_algo", None), preferred, *_FALLBACKS)):
        if not lacking(problem, problem.domain.bounded, _default_parts(option("algo", name))):
            return name
    return DEFAULTS["algo"]


def refuse_mismatch(problem: Any, problem_name: str, parts: Iterable[Any], chosen: str) -> None:
    bounded = problem.domain.bounded
    if missing := lacking(problem, bounded, parts):
        wanted = " and ".join(_WORDS.get(need, f"the method '{need}'") for need in missing)
        working = ", ".join(fitting(problem, bounded)) or "none"
        raise InputError(
            f"{chosen} needs {wanted}, which problem={problem_name} does not have. "
            f"With lmo=auto, these algorithms work on it: {working}."
            + getattr(problem, "advice", "")
        )
