"""Two things that Hydra's plugins leave undone."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from fwcli.inputs.process_groups import wait_for_end


def tie_workers(launcher: Any) -> None:
    """Let joblib's workers end with this process, even if it is killed outright."""
    if isinstance(getattr(launcher, "joblib", None), dict):
        launcher.joblib |= {"initializer": _end_with, "initargs": (os.getpid(),)}


def _end_with(parent: int) -> None:
    def watch() -> None:
        wait_for_end(parent)
        os._exit(1)  # as the parent did: the last checkpoint is intact, and the folder is free

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def optuna_storage(wanted: bool) -> Iterator[None]:
    """Hydra's sweeper needs Optuna 2, which never commits a new database's schema version.

    SQLAlchemy did that for it until its own version 2.
    """
    manager: Any = None
    if wanted:
        from optuna.storages._rdb import storage

        manager = storage._VersionManager if storage.version.__version__ < "3" else None
    if manager is None:
        yield
        return

    def stamp(self: Any, revision: str) -> None:
        with self.engine.begin() as connection:
            context = storage.alembic.migration.MigrationContext.configure(connection)
            context.stamp(self._create_alembic_script(), revision)

    usual, manager._set_alembic_revision = manager._set_alembic_revision, stamp
    try:
        yield
    finally:
        manager._set_alembic_revision = usual
