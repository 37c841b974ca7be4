"""Hydra's part: its own section of the settings, interpolation, and the launchers."""

from __future__ import annotations

import copy
import logging
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from hydra._internal.callbacks import Callbacks
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.core.plugins import Plugins
from hydra.errors import HydraException
from hydra.types import HydraContext
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException

from fwcli.cli.keys import interpolated
from fwcli.cli.study import picked
from fwcli.core.errors import InputError, require, unknown
from fwcli.core.parts import Stop
from fwcli.registry.catalogue import CONF, GROUPS, Option
from fwcli.registry.job import General
from fwcli.registry.schema import defaults
from fwcli.runs.manifest import amended

_HEEDED = {"run": {"dir"}, "sweep": {"dir"}}

logger = logging.getLogger("fwcli")


def resolved(config: Mapping[str, Any]) -> dict[str, Any]:
    """The settings with Hydra's section checked and every interpolation replaced by its value."""
    section = config.get("hydra", {})
    chosen = {group: picked(config, group) for group in GROUPS}
    usual = {group: {"name": entry.name} | entry.defaults() for group, entry in chosen.items()}
    settings = amended(usual | {"stop": defaults(Stop)} | defaults(General), config)
    with _composed(section, list(chosen.values())) as cfg:
        with open_dict(cfg):
            for name in settings.keys() - {"hydra"}:
                cfg[name] = _escaped(settings[name])
        values = {name: dict(v) if isinstance(v, dict) else v for name, v in config.items()}
        for key, text in interpolated(config):
            OmegaConf.update(cfg, ".".join(key), text, force_add=True)
        for key, _ in interpolated(config):
            value = OmegaConf.select(cfg, ".".join(key), throw_on_missing=True)
            value = OmegaConf.to_object(value) if OmegaConf.is_config(value) else value
            (values[key[0]] if key[1:] else values)[key[-1]] = value
        values["hydra"] = {
            "dirs": {part: cfg.hydra[part].dir for part in _HEEDED},
            "launcher": section.get("launcher", {}),
        }
    return values


def launch(
    task: Callable[[int], None], jobs: Sequence[int], launcher: Mapping[str, Any], folder: Path
) -> None:
    """Call the task with each job's number, wherever the launcher runs things."""
    with _composed({"launcher": launcher}) as cfg:
        cfg.hydra.sweep.dir = _escaped(str(folder))
        context = HydraContext(GlobalHydra.instance().config_loader(), Callbacks(cfg))
        runner = Plugins.instance().instantiate_launcher(context, lambda job: task(job.job), cfg)
    for ended in runner.launch([[f"+job={number}"] for number in jobs], initial_job_idx=0):
        ended.return_value  # noqa: B018 (raises what the task raised)


@contextmanager
def _composed(section: Mapping[str, Any], chosen: Sequence[Option] = ()) -> Iterator[DictConfig]:
    """Hydra's composition of the options and the launcher, with its own section laid over it."""
    section = copy.deepcopy(section)
    launcher = section.get("launcher", {}).pop("name", "basic")
    folders = {f"file://{entry.path.parents[1]}" for entry in chosen if entry.plugin}
    searchpath = ",".join(QuotedString(folder, Quote.single).with_quotes() for folder in folders)
    overrides = [f"{entry.group}={entry.name}" for entry in chosen]
    overrides += [f"hydra/launcher={launcher}", f"hydra.searchpath=[{searchpath}]"]
    try:
        with initialize_config_dir(str(CONF), job_name="fwcli", version_base="1.3"):
            _check_launcher(launcher)
            cfg = compose("config", overrides, return_hydra_config=True)
            _lay_over(cfg, section)
            HydraConfig.instance().set_config(cfg)
            OmegaConf.set_readonly(cfg.hydra, False)
            yield cfg
    except (HydraException, OmegaConfBaseException) as error:
        key = getattr(error, "full_key", None)
        place = f"Bad setting {key}" if key else "Hydra refuses the settings"
        raise InputError(f"{place}: {str(error).splitlines()[0]}.") from None


def _check_launcher(name: Any) -> None:
    known = GlobalHydra.instance().config_loader().get_group_options("hydra/launcher")
    require(
        "submitit_slurm" in known or name not in ("slurm", "submitit_slurm", "submitit_local"),
        f"hydra/launcher={name} needs submitit. In fwcli's folder, run: pip install '.[slurm]'",
    )
    if name not in known:
        raise unknown("hydra/launcher", name, known)


def _lay_over(cfg: DictConfig, section: Mapping[str, Any]) -> None:
    for part, given in section.items():
        for name, value in given.items() if isinstance(given, Mapping) else [("", given)]:
            key = f"hydra.{part}.{name}".rstrip(".")
            if part not in cfg.hydra:
                raise unknown("key", key, ["hydra.run.dir", "hydra.sweep.dir", "hydra.launcher"])
            if part in ("launcher", *_HEEDED) and name not in (known := list(cfg.hydra[part])):
                listed = [f"hydra.{part}.{k}" for k in known if k != "_target_"]
                raise unknown("key", key, listed)
            if part == "launcher" or name in _HEEDED.get(part, ()):
                OmegaConf.update(cfg, key, value)
            else:
                logger.warning("%s has no effect: fwcli does not leave that to Hydra.", key)


def _escaped(value: Any) -> Any:
    """So that OmegaConf takes ${…} in a user's text for text."""
    if isinstance(value, Mapping):
        return {key: _escaped(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_escaped(item) for item in value]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value
