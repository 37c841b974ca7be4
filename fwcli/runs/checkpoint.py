"""A solver's state on disk: NumPy arrays and one JSON header, with no pickle."""

from __future__ import annotations

import json
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fwcli.core.errors import InputError
from fwcli.core.measure import Measure
from fwcli.core.result import Row, State
from fwcli.runs.documents import FORMAT_VERSION, plain, replacing, versioned


@dataclass(frozen=True)
class Checkpoint:
    state: State
    trace: Sequence[Row]  # the rows before the state's iteration
    inputs: dict[str, str]  # the SHA-256 of each file that the problem read


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    state = checkpoint.state
    header = {
        "format_version": FORMAT_VERSION,
        "iteration": state.iteration,
        "objective": state.objective,
        "seconds": state.seconds,
        "counts": state.counts,
        "inputs": checkpoint.inputs,
        "trace": checkpoint.trace,
    }
    arrays: dict[str, Any] = {
        "header": np.frombuffer(json.dumps(header, default=plain).encode(), np.uint8),
        "atoms": state.measure.atoms,
        "weights": state.measure.weights,
        **{f"memory:{name}": array for name, array in state.memory.items()},
        **{f"stage:{name}": array for name, array in state.stage.items()},
    }
    if state.integral is not None:
        arrays["integral"] = state.integral
    if any(np.asarray(array).dtype.hasobject for array in arrays.values()):
        raise TypeError("A part or problem keeps Python objects in its memory. Keep arrays only.")
    with replacing(path) as stream:
        np.savez(stream, **arrays)


def read_checkpoint(path: Path) -> Checkpoint:
    try:
        with np.load(path, allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(arrays["header"].tobytes())
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        raise InputError(
            f"{path} is damaged. Restore it, or delete it to run again from the beginning."
        ) from None
    versioned(header, path)
    memory, stage = (
        {name.removeprefix(kind): a for name, a in arrays.items() if name.startswith(kind)}
        for kind in ("memory:", "stage:")
    )
    state = State(
        header["iteration"],
        Measure.unchecked(arrays["atoms"], arrays["weights"]),
        header["objective"],
        header["seconds"],
        header["counts"],
        memory,
        stage,
        arrays.get("integral"),
    )
    return Checkpoint(state, header["trace"], header["inputs"])
