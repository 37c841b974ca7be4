"""Hydra composes the files for one choice of options.

A sweep's jobs mostly differ in values alone, and composing takes longer than a small job. So each
choice is composed once, and the values that were typed are laid over it job by job.
"""

from __future__ import annotations

import copy
import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra import compose
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import MissingConfigException
from omegaconf import DictConfig, OmegaConf

from fwcli.cli import section
from fwcli.cli.interpolation import explained
from fwcli.cli.keys import parse_key
from fwcli.cli.overrides import UNSET, Override, Request
from fwcli.cli.sources import ROOT, STUDIES, Layers, is_known
from fwcli.cli.study import Study, as_text
from fwcli.core.errors import InputError, unknown
from fwcli.registry.catalogue import GROUPS, option

# The extra that brings each of Hydra's plugins.
_EXTRAS = {"submitit_slurm": "slurm", "submitit_local": "slurm", "optuna": "optuna"}


@dataclass(frozen=True)
class Composition:
    hydra: DictConfig  # a config of Hydra's section alone, with what was typed for it
    values: dict[str, Any]  # the other sections, in OmegaConf's form
    chosen: dict[str, str | None]  # for each group; None leaves it to its default
    studies: list[Study]  # that went into it, from the lowest
    bases: int  # how many of them only set defaults

    def params(self) -> list[Override]:
        """hydra.sweeper.params, but for the keys that a later file fixes."""
        found = []
        for name, text in (section.raw(self.hydra, "sweeper").get("params") or {}).items():
            entry, key = Override.parse(f"{name}={text}"), parse_key(name)
            for study in self.studies:
                if name in study.params and as_text(study.params[name]) == text:
                    entry = Override(key, study.params[name], entry.prefix, study.path.parent)
                elif entry.folder != Path() and (key in study.settings or name in study.choices):
                    break
            else:
                found.append(entry)
        return found


class Composer:
    def __init__(
        self, request: Request, bases: Sequence[Path], restored: Mapping[str, Any] = {}
    ) -> None:
        """`restored` is what a folder has kept of Hydra's section."""
        self._layers, self._files = Layers(bases, request.studies), request.studies
        self._name, self._restored = request.primary or "config", restored
        self._choices: dict[str, Any] = {}
        self.typed: list[Override] = []  # the settings of Hydra's own
        for entry in filter(lambda entry: entry.is_hydras, request.overrides):
            if group := self._picks(entry):
                self._choices[group] = "basic" if entry.text is UNSET else entry.text
            else:
                self.typed.append(entry)
        self._composed: dict[tuple[str, ...], Composition] = {}

    def _picks(self, entry: Override) -> str | None:
        """The group of Hydra's whose option the override names, as a study file would."""
        if "/" in entry.key[0]:
            return entry.name
        group = f"hydra/{entry.key[1]}" if entry.key[1:] else ""
        named = entry.key[2:] in ((), ("name",)) and group in ("hydra/launcher", "hydra/sweeper")
        known = named and group not in self._choices and is_known(entry.key[1], entry.text)
        return group if known else None

    def compose(self, choices: Mapping[str, Any]) -> Composition:
        words = self._words(choices)
        if words not in self._composed:
            with self._hydra():
                cfg = compose(ROOT, list(words), return_hydra_config=True)
                OmegaConf.set_struct(cfg, False)
                values: dict[str, Any] = {}
                for name in [str(name) for name in cfg if name != "hydra"]:
                    values[name] = section.raw_item(cfg, name)
                    del cfg[name]
                studies = [self._layers.studies[path] for path in values.pop(STUDIES)]
                cfg.hydra.job.config_name = self._name
                section.amend(cfg, self._restored, self.typed, studies)
            chosen = {group: cfg.hydra.runtime.choices.get(group) for group in GROUPS}
            bases = 1 + max(i for i, s in enumerate(studies) if s.path in self._layers.bases)
            self._composed[words] = Composition(cfg, values, chosen, studies, bases)
        return self._composed[words]

    def written(self) -> list[Override]:
        """What the study files say, as if it had been typed."""
        studies = [self._layers.studies[str(path.absolute())] for path in self._files]
        return [
            Override(key, [value], folder=study.path.parent)
            for study in studies
            for key, value in ({(g,): n for g, n in study.choices.items()} | study.settings).items()
        ]

    def show_info(self, kind: str, choices: Mapping[str, Any], values: Sequence[str]) -> None:
        root = logging.getLogger()
        handlers, level = copy.copy(root.handlers), root.level
        try:
            with self._hydra():
                hydra = GlobalHydra.instance().hydra
                assert hydra is not None
                hydra.show_info(kind, ROOT, [*self._words(choices), *values])
        finally:  # it prints through the root logger
            root.handlers = handlers
            root.setLevel(level)

    def _words(self, choices: Mapping[str, Any]) -> tuple[str, ...]:
        words = []
        for group, name in (self._choices | dict(choices)).items():
            if name in (None, UNSET):
                words.append(f"~{group.lstrip('+~')}")
                continue
            if group in GROUPS:
                option(group, name)
            if isinstance(name, str) and name.startswith("["):  # of Hydra's, as it was typed
                name = [item.strip() for item in name.strip("[]").split(",")]
            names = [quoted(str(item)) for item in (name if isinstance(name, list) else [name])]
            listed = f"[{','.join(names)}]" if isinstance(name, list) else names[0]
            words.append(f"{group}={listed}")
        return tuple(words)

    @contextmanager
    def _hydra(self) -> Iterator[None]:
        with self._layers.named_in_errors(), explained(), self._layers.initialized():
            try:
                yield
            except MissingConfigException as error:
                group, _, name = (error.missing_cfg_file or "").rpartition("/")
                if group.startswith("hydra/") and name in _EXTRAS:
                    raise InputError(
                        f"This {group} needs {name.partition('_')[0]}. "
                        f"In fwcli's folder, run: pip install '.[{_EXTRAS[name]}]'"
                    ) from None
                if error.options:
                    raise unknown(group, name, error.options) from None
                raise
            except RecursionError:
                raise InputError(
                    "A defaults list leads back to itself. Break the circle."
                ) from None
            except (KeyError, ValueError) as error:  # Hydra's words for a malformed defaults list
                if type(error) in (KeyError, ValueError):
                    raise InputError(f"Hydra refuses the settings: {error}.") from None
                raise


def quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()
