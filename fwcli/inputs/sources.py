"""Users' files, as problems reach them."""

from __future__ import annotations

import os
import shutil
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from fwcli.core.calls import Caller
from fwcli.core.errors import require
from fwcli.core.settings import Solve, Table


class Files:
    """Reads tables and functions, and keeps the SHA-256 of each file read.

    `given` holds the functions and tables that the caller already has, under their references.
    """

    solve: Solve  # the registry supplies it

    applying = False  # whether the problem's table is to be predicted by an earlier fit

    def __init__(self, rng: np.random.Generator, given: Mapping[str, Any] | None = None) -> None:
        self.rng = rng
        self.given = given or {}
        self.digests: dict[str, str] = {}

    def table(self, path: str, sheet: str | None = None) -> Table:
        from fwcli.inputs.frames import FrameTable  # pandas is slow to import
        from fwcli.inputs.read import read_table

        if path in self.given:
            return FrameTable(path, self.given[path])
        table = read_table(path, sheet)
        self.digests[path] = table.sha256
        return table

    def function(self, reference: str) -> Callable[..., Any]:
        from fwcli.inputs.functions import load_function

        if reference in self.given:
            return self.given[reference]
        function, digests = load_function(reference)
        self.digests |= digests
        return function

    def workers(self, reference: str, batch: bool, count: int, timeout: float | None) -> Caller:
        from fwcli.inputs.program import Pool, Worker, greeting

        message = greeting(self.given.get(reference, reference), batch)
        return Pool(lambda: Worker(message), count, timeout)

    def remote(
        self, scheduler: str, objective: str | list[str], batch: bool, timeout: float | None
    ) -> Caller:
        from fwcli.inputs.functions import digests
        from fwcli.inputs.remote import remote

        if isinstance(objective, str):
            objective = self.given.get(objective, objective)
        else:
            for word in filter(os.path.isfile, objective):
                self.digests |= digests(word)
        return remote(self.given.get(scheduler, scheduler), objective, batch, timeout)

    def program(self, command: Sequence[str], count: int, timeout: float) -> Caller:
        from fwcli.inputs.functions import digests
        from fwcli.inputs.program import Pool, Program

        require(
            shutil.which(command[0]),
            f"problem.command starts with '{command[0]}', which is not a program that can be run. "
            "No shell is used: give the program and its arguments as a list, such as "
            "[python3, sim.py].",
        )
        for word in filter(os.path.isfile, command):
            self.digests |= digests(word)
        return Pool(lambda: Program(command), count, timeout)
