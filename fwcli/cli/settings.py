"""One job's settings, from what Hydra has composed and the values that were typed over it."""

from __future__ import annotations

import copy
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from fwcli.cli import section
from fwcli.cli.composition import Composition
from fwcli.cli.interpolation import anchored, escaped, protected, resolved
from fwcli.cli.keys import Key, entries, setting
from fwcli.cli.overrides import UNSET
from fwcli.cli.study import REQUIRED, place
from fwcli.core.errors import require
from fwcli.core.parts import Stop
from fwcli.registry.catalogue import DEFAULTS, GROUPS, Option, option, options, own_folders
from fwcli.registry.job import ASKED, KEYS, General
from fwcli.registry.schema import defaults, is_schedule


def picked(config: Mapping[str, Any], group: str) -> Option:
    """The option named, or else the one that is usual for the problem."""
    name = config.get(group, {}).get("name")
    if name is None and group == "algo":
        name = picked(config, "problem").document.get("_algo_")
    return option(group, name or DEFAULTS[group])


@dataclass
class Draft:
    composition: Composition
    values: dict[str, Any]  # in OmegaConf's form
    asked: set[str] = field(default_factory=set)  # the sections that the user has had a say in
    assigned: set[Key] = field(default_factory=set)  # over the files
    lost: list[str] = field(default_factory=list)  # to a change of option
    words: list[str] = field(default_factory=list)  # its overrides
    varied: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def composed(cls, composition: Composition) -> Draft:
        usual = {"stop": defaults(Stop)} | defaults(General)
        draft = cls(composition, usual | copy.deepcopy(composition.values))
        for study in composition.studies[composition.bases :]:
            if not study.saved:
                draft.asked |= {*study.choices, *(key[0] for key in study.settings)}
        for group in GROUPS:
            draft._fit(group)
        return draft

    def _fit(self, group: str) -> None:
        """Name the group's option. Of another's settings, those that it also has carry over."""
        given = self.values.setdefault(group, {})
        if (name := self.composition.chosen[group]) is None and group == "algo":
            return  # the problem chooses, once it is built
        new = option(group, name or DEFAULTS[group])
        usual = escaped(new.defaults())
        for key in given.keys() - new.types.keys():
            setters = [s for s in self.composition.studies if (group, key) in s.settings]
            if key in new.document and not setters:  # from an option that it builds on
                del given[key]
        setter = {k[1]: s for s in self.composition.studies for k in s.settings if k[0] == group}
        for key, study in setter.items():
            old = options(group).get(str(study.choices.get(group)), new)
            if old is new or key not in old.types or key not in given:
                continue
            untouched = study.settings.get((group, key), UNSET) in (None, old.defaults()[key])
            if key not in new.types and not untouched:
                self.lost.append(f"{group}.{key}")
            if key not in new.types or (study.saved and untouched):
                del given[key]
        self.values[group] = {"name": new.name} | usual | given

    def assign(self, key: Key, value: Any, folder: Path) -> None:
        """Set one key. Hydra has already dealt with the choice of an option."""
        group = key[0]
        self.asked.add(group)
        self.assigned.add(key)
        if key in [(name,) for name in (*GROUPS, "stop")]:
            if value is UNSET:
                self.values[group] = {}
            elif group == "stop" or isinstance(value, Mapping):
                given = value or {}
                require(isinstance(given, Mapping), f"stop is {value!r}. Give a mapping of limits.")
                for name in given.keys() - {"name"} if group in GROUPS else given:
                    self.assign((group, name), given[name], folder)
            return
        parent = self._parent(key)
        if value is not UNSET:
            parent[key[-1]] = protected(value, setting(key, [parent.get("name")]), [folder])
        elif key[-1] in (usual := self._defaults(key[:-1])):
            parent[key[-1]] = usual[key[-1]]
        else:
            parent.pop(key[-1], None)

    def _defaults(self, key: Key) -> dict[str, Any]:
        """What the mapping at a key holds by default."""
        usual = {"stop": defaults(Stop)} | defaults(General)
        if key and key[0] in GROUPS:
            usual[key[0]] = escaped(picked(self.values, key[0]).defaults())
        for name in key:
            usual = inner if isinstance(inner := usual.get(name), dict) else {}
        return usual

    def _parent(self, key: Key) -> dict[str, Any]:
        """The mapping that holds a key. Inside a group's setting it starts as that setting."""
        if key[0] in GROUPS and key[2:]:
            entry = picked(self.values, key[0])
            value = self.values.setdefault(key[0], {}).get(key[1])
            value = escaped(entry.defaults().get(key[1])) if value is None else value
            constant = is_schedule(entry.types.get(key[1])) and isinstance(value, int | float | str)
            self.values[key[0]][key[1]] = {"scale": value} if constant else value
        node = self.values
        for name in key[:-1]:
            if not isinstance(node.get(name), dict):
                node[name] = {}
            node = node[name]
        return node

    def drop(self, key: Key) -> None:
        (self.values if len(key) == 1 else self.values.get(key[0], {})).pop(key[-1], None)
        for name in self.varied:
            if tuple(name.split("."))[: len(key)] == key:
                self.varied[name] = None

    def whole(self) -> DictConfig:
        """Hydra's config of this job, with the likely option in a group that names none."""
        filled = {}
        for group in GROUPS:
            if "name" not in (given := self.values.get(group, {})):
                entry = picked(self.values, group)
                filled[group] = {"name": entry.name} | escaped(entry.defaults()) | given
        return section.whole(self.composition.hydra, self.values | filled, self.words)

    def finished(self) -> dict[str, Any]:
        """The settings as the registry takes them."""
        config, hydra = copy.deepcopy(self.values), self.composition.hydra
        for name in config.keys() - KEYS:  # a key of the user's own is good if something uses it
            if re.search(rf"\$\{{([^}}]*[:,])?\s*{re.escape(name)}\b", f"{self.values}{hydra}"):
                del config[name]
        if "${" in str(self.values):
            hydra = section.publish(self.whole())
            for key, value, kind in entries(config):
                if "${" in str(value):
                    place(config, key, anchored(resolved(hydra, ".".join(key)), kind))
        for key, value, _ in entries(config) if REQUIRED in str(config) else ():
            require(value != REQUIRED, f"{'.'.join(key)} is ??? in a file, so give it a value.")
        if "${" in str(section.raw(hydra, "job")["env_set"]):
            hydra = self.whole()
        remembered = section.surroundings(hydra)
        base = config.get("problem", {}).get("base")
        inner = options("problem").get(str(base.get("name"))) if isinstance(base, dict) else None
        if any(
            entry.is_own for entry in filter(None, (inner, *(picked(config, g) for g in GROUPS)))
        ):
            remembered["searchpath"] = [str(folder) for folder in own_folders()]
        config[ASKED] = sorted(self.asked.intersection(GROUPS))
        return config | ({"hydra": remembered} if remembered else {})
