"""How Hydra reads fwcli's files: as config sources that lead its search path.

They give it each file with paths anchored and text protected, and a study file as a config whose
defaults list picks the options that it names.
"""

from __future__ import annotations

import copy
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar

from hydra import initialize_config_dir
from hydra.core.config_search_path import ConfigSearchPath, SearchPathQuery
from hydra.core.config_store import ConfigStore
from hydra.core.object_type import ObjectType
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigResult, ConfigSource
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import OmegaConf

from fwcli.cli.interpolation import protected
from fwcli.cli.keys import setting
from fwcli.cli.study import REQUIRED, Study, place, read_study
from fwcli.core.errors import InputError, require
from fwcli.registry import catalogue
from fwcli.registry.catalogue import EXPERIMENT, GLOBAL, GROUPS
from fwcli.registry.yaml_files import package_header, read_yaml

ROOT = "fwcli"  # the primary config, which only lists the groups and the files in their order
# Each study adds its path under this key, so the composed config tells in what order they came.
STUDIES = "_studies_"
# fwcli has no use for these groups of Hydra's, and loading them takes a third of a composition.
_UNUSED = ("output", "help", "hydra_help")


def is_known(group: str, name: Any) -> bool:
    """Whether Hydra has this launcher or sweeper."""
    file = f"hydra/{group}/{name}.yaml"
    stored = ConfigStore.instance().get_type(file) == ObjectType.CONFIG
    return stored or any((folder / file).is_file() for folder in catalogue.search_path())


class Layers:
    """The files of one command, from the lowest: the bases, an experiment, the study files."""

    active: ClassVar[Layers | None] = None  # Hydra makes its sources itself, with no arguments

    def __init__(self, bases: Sequence[Path], files: Sequence[Path]) -> None:
        self.bases = [path.absolute() for path in bases]
        self.studies: dict[str, Study] = {}  # by path
        self.configs: dict[str, dict[str, Any]] = {}  # those that are in no folder, by name
        self._names: dict[Path, str] = {}
        Plugins.instance()  # finding the plugins stores their options
        preset = None
        for study in (self._study(path, hydras=True) for path in self.bases):
            preset = study.choices.pop(EXPERIMENT, preset)
        usual = self._study(self.bases[0]).choices
        for path in files:
            study = self._study(path.absolute())
            require(
                study.choices or study.included or study.settings or study.params,
                f"{path} holds no settings. Write some, such as 'problem: deconv'.",
            )
        self.configs[ROOT] = {
            "defaults": [
                # An entry can override only those before it: a problem its algo, and that its lmo.
                *({group: usual.get(group)} for group in reversed(GROUPS)),
                *map(self._named, self.bases),
                {EXPERIMENT: preset},
                *dict.fromkeys(self._named(path.absolute()) for path in files),
                "_self_",
                *({f"override hydra/{group}": None} for group in _UNUSED),
            ]
        }

    @contextmanager
    def initialized(self) -> Iterator[None]:
        """Only while composing: a user's objective may want Hydra for itself."""
        for plugin in (FolderSource, StudySource, LeadingSources):
            Plugins.instance().register(plugin)
        Layers.active = self
        try:
            with initialize_config_dir(str(catalogue.CONF), job_name="fwcli", version_base="1.3"):
                yield
        finally:
            Layers.active = None

    @contextmanager
    def named_in_errors(self) -> Iterator[None]:
        """Hydra knows a study file only by the name that it has here."""
        try:
            yield
        except InputError as error:
            said = str(error)
            for path, name in self._names.items():
                said = said.replace(f"In '{name}':", f"In {path}:").replace(
                    f"In {name}:", f"In {path}:"
                )
            raise InputError(said) from None

    def config(self, path: Path, hydras: bool = False) -> dict[str, Any]:
        """A study as a config of the global package."""
        study = self._study(path, hydras)
        listed = [entry for entry in study.included if not self._is_ours(entry, path)]
        if path in self._names:
            listed = [self._beside(entry, path) for entry in listed]
        if keys := study.replaced():
            emptied: dict[str, Any] = {}
            for key in keys:
                place(emptied, key, None)
            name = f"before_{list(self.studies).index(str(path))}_{_plain(path)}"
            self.configs[name] = emptied
            listed = [f"/{name}"]
        in_root = GROUPS if path == self.bases[0] else ()
        listed += [
            {f"override /{g}": name} for g, name in study.choices.items() if g not in in_root
        ]
        return {"defaults": listed, **study.body(), STUDIES: {str(path): None}}

    def _study(self, path: Path, hydras: bool = False) -> Study:
        if str(path) not in self.studies:
            self.studies[str(path)] = read_study(path, is_known, hydras)
        return self.studies[str(path)]

    def _named(self, path: Path) -> str:
        """The name by which a defaults list reaches a file that may be anywhere."""
        if path not in self._names:
            name = _plain(path)
            while name in self._names.values():
                name += "_"
            self._names[path] = name
            self.configs[name] = self.config(path)
        return self._names[path]

    def _is_ours(self, entry: Any, path: Path) -> bool:
        """Whether the entry asks for fwcli's config.yaml, which lies under everything anyway."""
        beside = path.with_name("config.yaml")
        theirs = entry == "config" and beside.is_file() and beside not in (path, *self.bases)
        return entry in ("config", "/config", "config.yaml") and not theirs

    def _beside(self, entry: Any, path: Path) -> Any:
        """An entry that names a file beside this one. Any other is for the search path."""
        other = path.parent / f"{str(entry).removesuffix('.yaml')}.yaml"
        plain = isinstance(entry, str) and re.fullmatch(r"[\w.-]+", entry)
        return self._named(other) if plain and other.is_file() else entry


def _plain(path: Path) -> str:
    return re.sub(r"\W", "_", path.name, flags=re.ASCII)


def _active() -> Layers:
    assert Layers.active is not None
    return Layers.active


class _Source(ConfigSource):
    def available(self) -> bool:
        return True

    def result(self, document: dict[str, Any], package: str | None) -> ConfigResult:
        config = OmegaConf.create(document)
        return ConfigResult(self.provider, self.full_path(), config, {"package": package})


class StudySource(_Source):
    @staticmethod
    def scheme() -> str:
        return "study"

    def load_config(self, config_path: str) -> ConfigResult:
        return self.result(copy.deepcopy(_active().configs[config_path]), GLOBAL)

    def is_group(self, config_path: str) -> bool:
        return False

    def is_config(self, config_path: str) -> bool:
        return config_path in _active().configs

    def list(self, config_path: str, results_filter: ObjectType | None) -> list[str]:
        return []


class FolderSource(_Source):
    @staticmethod
    def scheme() -> str:
        return "folder"

    def load_config(self, config_path: str) -> ConfigResult:
        path, (group, _, name) = self._file(config_path), config_path.rpartition("/")
        package = package_header(path)
        is_preset = config_path.startswith(f"{EXPERIMENT}/") and package is None
        if package == GLOBAL or is_preset or not (group or package):
            return self.result(_active().config(path, hydras=not is_preset), GLOBAL)
        document = read_yaml(path, switches=True)
        for key, value in list(document.items()) if group in GROUPS else ():
            if key.startswith("_") or key == "name":  # the catalogue reads these
                del document[key]
            elif key != "defaults":
                kind = setting((group, key), [name])
                value = (
                    REQUIRED if value == "???" else protected(value, kind, [path.parent, Path()])
                )
                document[key] = value
        return self.result(document, package)

    def is_group(self, config_path: str) -> bool:
        return Path(self.path, config_path).is_dir()

    def is_config(self, config_path: str) -> bool:
        return self._file(config_path).is_file()

    def list(self, config_path: str, results_filter: ObjectType | None) -> list[str]:
        inside = sorted(Path(self.path, config_path).iterdir())
        if results_filter == ObjectType.GROUP:
            return [path.name for path in inside if path.is_dir()]
        return [path.stem for path in inside if path.suffix == ".yaml"]

    def _file(self, config_path: str) -> Path:
        return Path(self.path, f"{config_path.removesuffix('.yaml')}.yaml")


class LeadingSources(SearchPathPlugin):
    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        if Layers.active is not None:
            main = SearchPathQuery(provider="main")
            search_path.prepend("fwcli", "study://", main)
            for folder in catalogue.search_path():
                search_path.prepend("fwcli", f"folder://{folder}", main)
