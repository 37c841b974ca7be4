"""Users' files, as problems reach them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from fwcli.core.settings import Table


class Files:
    """Reads tables and functions, and keeps the SHA-256 of each file read."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng
        self.digests: dict[str, str] = {}

    def table(self, path: str) -> Table:
        from fwcli.tables.read import read_table  # pandas is slow to import

        table = read_table(path)
        self.digests[path] = table.sha256
        return table

    def function(self, reference: str) -> Callable[..., Any]:
        from fwcli.tables.functions import load_function

        function, digests = load_function(reference)
        self.digests |= digests
        return function
