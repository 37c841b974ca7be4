"""Hydra's own section of the config: what is typed for it, what it says, and what is kept of it."""

from __future__ import annotations

import copy
import dataclasses
import logging
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf, open_dict

from fwcli.cli.interpolation import anchored, escaped, explained, resolved
from fwcli.cli.keys import FOLDER_KEYS, Setting
from fwcli.cli.overrides import UNSET, Override
from fwcli.cli.search_path import SEARCHPATH
from fwcli.cli.study import PARAMS, Study, as_text
from fwcli.cli.values import choices
from fwcli.core.errors import require, unknown
from fwcli.core.settings import PATH
from fwcli.runs.folder import Folder

_UNHEEDED = ("help", "hydra_help", "runtime", "overrides")
_AS_TYPED = (*FOLDER_KEYS, ("hydra", "sweep", "subdir"))

logger = logging.getLogger("fwcli")


def raw_item(node: DictConfig, name: str) -> Any:
    """An entry in plain lists and dicts, unresolved."""
    value = dict(node.items_ex(resolve=False, keys=[name]))[name]
    return OmegaConf.to_container(value) if OmegaConf.is_config(value) else value


def raw(cfg: DictConfig, part: str) -> Any:
    return raw_item(cfg.hydra, part)


def amend(
    cfg: DictConfig, restored: Mapping[str, Any], typed: Sequence[Override], read: Sequence[Study]
) -> None:
    for part in restored.keys() - {"searchpath"}:
        for name, value in restored[part].items():
            OmegaConf.update(cfg, f"hydra.{part}.{name}", value, force_add=True)
    for entry in typed:
        if entry.key != SEARCHPATH:
            _set(cfg, entry)
    for key in (*(e.key for e in typed), *(key for study in read for key in study.settings)):
        if key[0] == "hydra" and set(key[1:2]) & set(_UNHEEDED):
            logger.warning("%s has no effect: fwcli does not leave that to Hydra.", ".".join(key))
    for name in cfg.hydra.job.env_copy:
        require(name in os.environ, f"hydra.job.env_copy names {name}, which is not set.")
        OmegaConf.update(cfg.hydra.job.env_set, name, escaped(os.environ[name]), force_add=True)
    if (record := cfg.hydra.output_subdir) is not None:
        require(
            re.fullmatch(r"\.?\w[\w.-]*", record) and Folder(Path()).is_free(record),
            f"hydra.output_subdir is '{record}'. Give a name of its own, such as .hydra.",
        )


def _set(cfg: DictConfig, entry: Override) -> None:
    key, node = entry.key, cfg
    require(key[1:], "Give Hydra's settings one by one, as in hydra.run.dir=out.")
    if key[:3] == PARAMS and (key[3:] or entry.text not in (UNSET, "null")):
        params = (raw(cfg, "sweeper").get("params") or {}) | _params(entry)
        cfg.hydra.sweeper.params = {name: v for name, v in params.items() if v is not UNSET}
        return
    for depth, name in enumerate(key):
        closed = dataclasses.is_dataclass(OmegaConf.get_type(node))
        if name not in node.keys():  # noqa: SIM118 (`in` alone passes over a missing value)
            # A launcher or sweeper may take more than its schema lists.
            if closed and not (entry.prefix and depth > 1 and key[1] in ("launcher", "sweeper")):
                known = [".".join((*key[:depth], str(k))) for k in node if k != "_target_"]
                raise unknown("key", entry.name, known)
            break
        if depth == len(key) - 1 and entry.text is UNSET:
            with open_dict(node):
                if not closed:
                    del node[name]
                elif key in FOLDER_KEYS:
                    node[name] = ""
                else:
                    node[name] = raw_item(OmegaConf.structured(OmegaConf.get_type(node)), name)
        elif OmegaConf.is_missing(node, name) or not isinstance(raw_item(node, name), dict):
            break
        else:
            node = node[name]
    if entry.text is UNSET:
        return
    if key in _AS_TYPED:
        value = _as_typed(entry) or ""
    else:
        (value,) = choices(entry.name, entry.text, Setting(), sweep=False)
    value = str(value).upper() if key == ("hydra", "mode") and value else value
    OmegaConf.update(cfg, entry.name, value, force_add=True)


def _params(entry: Override) -> dict[str, Any]:
    """One entry of hydra.sweeper.params, or a mapping. Keys have dots, and values stay text."""
    if name := ".".join(entry.key[3:]):
        return {name: entry.text if entry.text is UNSET else _as_typed(entry)}
    (given,) = choices(entry.name, entry.text, Setting(), sweep=False)
    require(
        isinstance(given, dict) and None not in given.values(),
        f'{entry.word} must map keys to their values, as in {{seed: "0,1"}}.',
    )
    return {str(name): as_text(values) for name, values in given.items()}


def _as_typed(entry: Override) -> Any:
    return choices(entry.name, entry.text, Setting(str), sweep=False)[0]


def whole(cfg: DictConfig, values: Mapping[str, Any], words: Sequence[str] = ()) -> DictConfig:
    """A copy of the config with a job's values, in OmegaConf's form, and its overrides."""
    cfg = copy.deepcopy(cfg)
    OmegaConf.set_readonly(cfg.hydra, False)
    with explained(), open_dict(cfg):
        for name in values.keys() - {"hydra"}:
            cfg[name] = values[name]
        if words:
            cfg.hydra.overrides.task = escaped(words)
            cfg.hydra.job.override_dirname = escaped(_dirname(cfg, words))
    return cfg


def publish(cfg: DictConfig) -> DictConfig:
    """Let ${hydra:…} reach this config."""
    HydraConfig.instance().set_config(cfg)
    OmegaConf.set_readonly(cfg.hydra, False)
    return cfg


def _dirname(cfg: DictConfig, words: Sequence[str]) -> str:
    """As Hydra names it, except that a slash in a value makes no folder."""
    style = cfg.hydra.job.config.override_dirname
    kept = sorted(w for w in words if w.partition("=")[0].lstrip("+~") not in style.exclude_keys)
    return re.sub(r"[/\\]", "_", style.item_sep.join(kept)).replace("=", style.kv_sep)


def folder(cfg: DictConfig, part: str) -> Path | None:
    """hydra.run.dir or hydra.sweep.dir, if it is given."""
    if "${" in str(raw(cfg, part)["dir"]):
        publish(cfg)
    place = anchored(resolved(cfg, f"hydra.{part}.dir"), Setting(str, PATH))
    return Path(place).expanduser() if place else None


def kept(cfg: DictConfig, key: str) -> dict[str, Any]:
    """A mapping as a folder can keep it: resolved, but for what a later command must look up.

    That includes the environment, which may hold secrets.
    """

    def settled(node: DictConfig) -> dict[str, Any]:
        entries = {}
        for name in map(str, node):
            value = raw_item(node, name)
            if isinstance(value, dict):
                value = settled(node[name])
            elif "${" in str(value) and not re.search(r"\$\{(hydra|oc\.env|now)\b", str(value)):
                value = escaped(resolved(node, name))
            entries[name] = value
        return entries

    return settled(OmegaConf.select(cfg, f"hydra.{key}"))


def surroundings(cfg: DictConfig) -> dict[str, Any]:
    """What of hydra.job the objective can notice, and so a resumed run needs."""
    copied = list(cfg.hydra.job.env_copy)
    variables = {name: v for name, v in kept(cfg, "job.env_set").items() if name not in copied}
    job = {"env_set": variables, "env_copy": copied, "chdir": cfg.hydra.job.chdir}
    return {"job": job} if (job := {name: v for name, v in job.items() if v}) else {}
