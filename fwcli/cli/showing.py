"""`fwcli run --cfg` and `--info`, which run nothing."""

from __future__ import annotations

from typing import Any

from omegaconf import OmegaConf

from fwcli.cli import section
from fwcli.cli.composition import quoted
from fwcli.cli.interpolation import escaped, explained
from fwcli.cli.keys import is_group, setting
from fwcli.cli.plan import Plan
from fwcli.cli.settings import Draft
from fwcli.cli.values import parsed
from fwcli.core.errors import require
from fwcli.runs.documents import yaml_text
from fwcli.runs.execute import opened


def show_config(plan: Plan, kind: str, resolve: bool, package: str | None) -> None:
    """A job's own settings are always resolved, so that they are a study file."""
    documents = []
    for draft in _drafts(plan)[: 1 if kind == "hydra" else None]:
        document: Any = {}
        if kind != "hydra":
            with opened(draft.finished()) as (job, _):
                document = job.config
        if kind != "job":
            document = document | {"hydra": _hydras(draft, document, resolve)}
        for name in package.split(".") if package and package != "_global_" else ():
            found = isinstance(document, dict) and name in document
            require(found, f"--package {package} is not in this config. See --cfg {kind} alone.")
            document = document[name]
        documents.append(yaml_text(document).removesuffix("...\n"))
    print("---\n".join(documents), end="")


def show_info(plan: Plan, kind: str) -> None:
    """Hydra is also given the single values that were typed, where its grammar can carry them."""
    values = []
    for entry in plan.typed:
        if isinstance(entry.text, str) and not is_group(entry.key) and entry not in plan.searched():
            is_text = setting(entry.key).takes_text or parsed(entry.text) is None
            values.append(
                f"++{entry.name}={quoted(escaped(entry.text)) if is_text else entry.text}"
            )
    plan.composer.show_info(kind, plan.choices, values)


def _drafts(plan: Plan) -> list[Draft]:
    if not plan.is_sweep:
        return [plan.single()]
    return [plan.trial(())] if plan.has_sweeper else plan.grid()


def _hydras(draft: Draft, config: dict[str, Any], resolve: bool) -> Any:
    cfg = section.publish(section.whole(draft.whole(), escaped(config)))
    for part in ("run", "sweep"):
        if "\0" in section.raw(cfg, part)["dir"]:
            cfg.hydra[part].dir = escaped(str(section.folder(cfg, part)))
    with explained():
        if resolve:
            OmegaConf.resolve(cfg.hydra)
        shown: Any = OmegaConf.to_container(cfg.hydra, enum_to_str=True)
    return {name: part for name, part in shown.items() if "help" not in name}
