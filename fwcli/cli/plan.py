"""From a request to its jobs: one, a grid of them, or those that a sweeper asks for."""

from __future__ import annotations

import itertools
import json
import logging
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from hydra.core.utils import env_override
from hydra.types import RunMode

from fwcli.cli import section
from fwcli.cli.composition import Composer, Composition
from fwcli.cli.interpolation import escaped, resolved
from fwcli.cli.keys import Key, is_group
from fwcli.cli.overrides import Assignment, Override, Request, assignments
from fwcli.cli.search_path import located
from fwcli.cli.settings import Draft, picked
from fwcli.cli.startup import uncollected
from fwcli.cli.values import MOST_JOBS, is_search
from fwcli.core.errors import InputError, require
from fwcli.registry.catalogue import EXPERIMENT, GROUPS, searching
from fwcli.registry.job import KEYS
from fwcli.runs.folder import Folder
from fwcli.runs.ledger import folded
from fwcli.runs.manifest import PlannedJob

_NUMBERED = "${hydra.job.num}"

logger = logging.getLogger("fwcli")


@contextmanager
def planning(request: Request, restored: Mapping[str, Any] = {}) -> Iterator[Plan]:
    """Within the block, the user's folders are searched and hydra.job.env_set holds."""
    folders, bases = located(request)
    with searching([*folders, *filter(os.path.isdir, restored.get("searchpath", ()))]):
        with uncollected():
            plan = Plan(Composer(request, bases, restored), request)
        hydra, variables = plan.master.hydra, {}
        for name in hydra.hydra.job.env_set:
            with suppress(InputError):  # one that depends on the job is set as that job begins
                variables[name] = str(resolved(hydra.hydra.job.env_set, name))
        with env_override(variables):
            yield plan


class Plan:
    def __init__(self, composer: Composer, request: Request) -> None:
        self.composer = composer
        self.typed = [entry for entry in request.overrides if not entry.is_hydras]
        groups = assignments([[e for e in self.typed if is_group(e.key)]], {}, sweep=True)
        self._groups = list({entry.key: entry for entry in groups}.values())
        self.choices = _choices([(entry, entry.values[0]) for entry in groups])
        self.master = composer.compose(self.choices)
        hydra = self.master.hydra.hydra
        implied = hydra.mode == RunMode.MULTIRUN or (not hydra.mode and self.master.params())
        self.is_sweep = request.sweep or bool(implied)
        self.has_sweeper = hydra.runtime.choices["hydra/sweeper"] != "basic"

    def single(self) -> Draft:
        read = assignments([self.typed], self.master.chosen, sweep=False)
        draft = self._draft([(entry, entry.values[0]) for entry in read])
        if draft.lost:
            lost = ", ".join(draft.lost)
            logger.warning("Left out %s, which the chosen option does not have.", lost)
        return draft

    def changes(self) -> list[Override]:
        """For a run that exists, all that the study files and the overrides would change."""
        return [*(entry for entry in self.composer.written() if not entry.is_hydras), *self.typed]

    def amended(self, saved: Mapping[str, Any]) -> Draft:
        """A run's own settings, with those changes."""
        draft = Draft(self.master, escaped({k: v for k, v in saved.items() if k in KEYS}))
        chosen = {group: saved.get(group, {}).get("name") for group in GROUPS}
        for entry in assignments([self.changes()], chosen, sweep=False):
            draft.assign(entry.key, entry.values[0], entry.origin.folder)
        return draft

    def grid(self) -> list[Draft]:
        """A job for each combination of the swept values, the last key varying fastest."""
        # An experiment may bring a sweep of its own, so such groups are the outer loop.
        outer = [entry for entry in self._groups if entry.key[0] not in GROUPS]
        drafts: list[Draft] = []
        for values in itertools.product(*(entry.values for entry in outer)):
            fixed = list(zip(outer, values, strict=True))
            master = self.composer.compose(self.choices | _choices(fixed))
            self._refuse_another_launcher(master)
            read = assignments([master.params(), self.typed], master.chosen, sweep=True)
            drafts += self._product(read, {entry.key: v for entry, v in fixed}, len(drafts))
        _drop_inapplicable(drafts)
        return list({json.dumps(draft.varied): draft for draft in drafts}.values())

    def searched(self) -> list[Override]:
        """The overrides that give a sweeper several values, or a range, to choose from."""
        return [entry for entry in self.typed if is_search(entry.key, entry.text)]

    def trial(self, words: Sequence[str]) -> Draft:
        """The job for a sweeper's overrides."""
        asked = [Override.parse(word) for word in words]
        fixed = [entry for entry in self.typed if entry not in self.searched()]
        read = assignments([fixed, asked], self.master.chosen, sweep=False)
        draft = self._draft([(entry, entry.values[0]) for entry in read])
        draft.varied = {a.origin.name: _label(a.values[0]) for a in read if a.origin in asked}
        if "algo" in draft.varied:  # then an estimator or an oracle is for those that have one
            draft.asked.clear()
        return draft

    def _product(
        self, read: Sequence[Assignment], fixed: Mapping[Key, Any], before: int
    ) -> Iterator[Draft]:
        last = {entry.key: entry for entry in read}
        kept = [entry for entry in read if len(entry.values) == 1 or last[entry.key] is entry]
        axes = {key: entry.values for key, entry in last.items() if len(entry.values) > 1}
        axes = {key: [value] for key, value in fixed.items() if key in axes} | {
            key: values for key, values in axes.items() if key not in fixed
        }
        count = before + math.prod(map(len, axes.values()))
        require(count <= MOST_JOBS, f"The sweep has {count:,} jobs. Keep it to {MOST_JOBS:,}.")
        for values in itertools.product(*axes.values()):
            chosen = dict(zip(axes, values, strict=True))
            draft = self._draft([(e, chosen[e.key] if e.values[1:] else e.values[0]) for e in kept])
            draft.varied = {".".join(key): _label(value) for key, value in chosen.items()}
            yield draft

    def _draft(self, pairs: Sequence[tuple[Assignment, Any]]) -> Draft:
        draft = Draft.composed(self.composer.compose(_choices(pairs)))
        words = {}
        for entry, value in pairs:
            origin = entry.origin
            if entry.key[0] in GROUPS or not _picks(entry, value):
                draft.assign(entry.key, value, origin.folder)
            words[entry.key] = replace(origin, text=_label(value)) if entry.values[1:] else origin
        draft.words = [override.word for override in words.values()]
        return draft

    def _refuse_another_launcher(self, other: Composition) -> None:
        for part in ("launcher", "callbacks", "job") if other is not self.master else ():
            ours, theirs = (section.raw(c.hydra, part) for c in (self.master, other))
            require(
                ours | {"override_dirname": ""} == theirs | {"override_dirname": ""},
                f"The swept files differ in hydra.{part}, and Hydra sets that once for a whole "
                "sweep. Give it on the command line, or run them one by one.",
            )


def planned(drafts: Sequence[Draft], before: Sequence[PlannedJob] = ()) -> list[PlannedJob]:
    """The jobs so far and these, each with a folder of its own."""
    jobs = list(before)
    taken = {folded(job.subdir or str(number)) for number, job in enumerate(jobs)}
    for number, draft in enumerate(drafts, len(jobs)):
        subdir = None
        if section.raw(draft.composition.hydra, "sweep")["subdir"] not in (_NUMBERED, "", "???"):
            cfg = draft.whole()
            cfg.hydra.job.num, cfg.hydra.job.id = number, str(number)
            path = Path(str(resolved(section.publish(cfg), "hydra.sweep.subdir")))
            subdir, inside = (
                path.as_posix(),
                path.parts and not path.anchor and ".." not in path.parts,
            )
            require(
                inside and Folder(Path()).is_free(path.parts[0]) and folded(subdir) not in taken,
                f"hydra.sweep.subdir gives job {number} the folder '{subdir}'. Each job needs one "
                f"of its own within the sweep's: add {_NUMBERED} to it.",
            )
            taken.add(folded(subdir))
        jobs.append(PlannedJob(draft.varied, draft.finished(), subdir))
    return jobs


def _picks(entry: Assignment, value: Any) -> bool:
    """Whether it names an option. Beside a group stop/ of the user's, `stop` still takes limits."""
    if entry.key == ("stop",) and not isinstance(value, str):
        return False
    return is_group(entry.key) and not (isinstance(value, dict) and "name" not in value)


def _choices(pairs: Sequence[tuple[Assignment, Any]]) -> dict[str, Any]:
    """The option for each group that is assigned. Only a group of the user's own needs its +."""
    chosen = {}
    for entry, value in pairs:
        group = entry.key[0]
        if not _picks(entry, value):
            continue
        prefix = "" if group in (*GROUPS, EXPERIMENT) else entry.origin.prefix
        chosen[prefix + group] = value["name"] if isinstance(value, dict) else value
    return chosen


def _drop_inapplicable(drafts: Sequence[Draft]) -> None:
    """Where options vary, a setting is for those that have it. One that none has stays an error."""
    for group in GROUPS:
        somewhere = {name for draft in drafts for name in picked(draft.values, group).types}
        for draft in drafts:
            for name in somewhere - picked(draft.values, group).types.keys():
                draft.drop((group, name))
    parts = [set(picked(draft.values, "algo").document["_parts_"].values()) for draft in drafts]
    for group in set().union(*parts).intersection(GROUPS):
        for draft, used in zip(drafts, parts, strict=True):
            if group not in used:
                draft.drop((group,))


def _label(value: Any) -> Any:
    """A swept value as one cell of results.csv."""
    if isinstance(value, Mapping):
        words = (str(_label(v)) if k == "name" else f"{k}={_nested(v)}" for k, v in value.items())
        return " ".join(words)
    return f"[{','.join(map(_nested, value))}]" if isinstance(value, list) else value


def _nested(value: Any) -> str:
    return f"{{{_label(value)}}}" if isinstance(value, Mapping) else str(_label(value))
