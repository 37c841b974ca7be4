"""A run's contents, written as a new run folder."""

from __future__ import annotations

from pathlib import Path

from fwcli.runs import folder as names
from fwcli.runs.checkpoint import write_checkpoint
from fwcli.runs.contents import Contents
from fwcli.runs.documents import write_yaml
from fwcli.runs.folder import claim
from fwcli.runs.journal import log_warnings
from fwcli.runs.sheets import write_csv
from fwcli.runs.write import write_description, write_summary


def save(run: Contents, place: Path) -> None:
    """Like a run, it refuses a folder that holds one, and replaces no file of the user's."""
    with claim(place, "") as folder:
        write_yaml(folder / names.CONFIG, run.config)
        log_warnings(folder / names.LOG, run.warnings)
        for name, table in ((names.ATOMS, run.atoms), (names.TRACE, run.trace)):
            if table:
                write_csv(folder / name, table)
        if run.checkpoint is not None:
            write_checkpoint(folder / names.CHECKPOINT, run.checkpoint)
        write_summary(folder, run.summary | {"tables": write_description(folder, run)})
