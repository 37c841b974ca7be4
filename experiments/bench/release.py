"""Today's code timed side by side with a release, which is unpacked from the project's history.

Each side has a process of its own, with the same interpreter and libraries, and they take turns.
"""

from __future__ import annotations

import atexit
import compileall
import contextlib
import functools
import io
import math
import os
import pickle
import shutil
import subprocess
import sys
import tarfile
import tempfile
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from experiments.bench.harness import Row, timed

RELEASE = "6fa399c"
PEER = f"release {RELEASE}"
# The most that today's code may take, in the release's times, unless a row has its own target.
LIMIT = 1.2
# A turn this long is not repeated if the target is met: a pause of the machine is small beside it.
LONG_SECONDS = 2.0
PROJECT = Path(__file__).resolve().parents[2]
NO_HISTORY = f"skipped: this copy of the project has no git history that holds {RELEASE}"
COMMAND = "import sys; from fwcli.cli.main import main; sys.exit(main())"
SERVE = "from experiments.bench.release import serve; serve()"

only = ""  # rows whose work does not contain this text are left out
checking = False  # in a side's process: whether this turn's answer should be recomputed

Turn = tuple[float, float]  # the seconds, and J or NaN


def beside_release(
    work: str,
    function: Callable[..., Any],
    *arguments: Any,
    limit: float | None = LIMIT,
    rounds: int = 2,
    theirs: Sequence[Any] | None = None,
    tolerance: float = 1e-6,
) -> Row:
    """Time `function(*arguments)`, which returns its seconds, or its seconds and its J.

    Its module must import under the release too, unless `theirs`, a function and its arguments,
    gives the release other work. Our J may be above the release's by `tolerance`, relative or
    absolute, and an infinite one marks a wrong answer.
    """
    other, *its = theirs or (function, *arguments)
    return _compared(
        work,
        lambda first: _call(PROJECT, function, arguments, first),
        lambda tree: _call(tree, other, its, False),
        limit,
        rounds,
        tolerance,
    )


def command_beside_release(
    work: str,
    words: Sequence[str],
    folder: Path,
    limit: float | None = LIMIT,
    rounds: int = 2,
    theirs: Sequence[str] | None = None,
    check: Callable[[Path], bool] | None = None,
) -> Row:
    """Time `fwcli WORDS`, run in a folder. `check` judges the run folder that ours writes."""

    def turn(tree: Path, words: Sequence[str], judged: bool = False) -> Turn:
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            run = Path(scratch, "run").absolute()
            place = [f"hydra.run.dir='{run}'"] * (words[0] == "run")
            seconds = python_seconds(tree, ["-c", COMMAND, *words, *place], folder)
            return seconds, math.inf if judged and check and not check(run) else math.nan

    return _compared(
        work,
        lambda first: turn(PROJECT, words, first),
        lambda tree: turn(tree, theirs or words),
        limit,
        rounds,
    )


def python_seconds(tree: Path, arguments: Sequence[str], folder: Path) -> float:
    """The time of a whole process that imports fwcli from this tree."""
    options: dict[str, Any] = {"cwd": folder, "env": _environment(tree), "capture_output": True}
    seconds, done = timed(lambda: subprocess.run([sys.executable, "-P", *arguments], **options), 1)
    if done.returncode:
        raise RuntimeError(done.stderr.decode(errors="replace"))
    return seconds


def _compared(
    work: str,
    ours: Callable[[bool], Turn],
    theirs: Callable[[Path], Turn],
    limit: float | None,
    rounds: int,
    tolerance: float = 0.0,
) -> Row:
    """The least time of each side."""
    if only not in work:
        return Row(work, PEER, math.nan, None, limit, detail="left out")
    if (tree := release_tree()) is None:
        return Row(work, PEER, math.nan, None, limit, detail=NO_HISTORY)
    turns: list[tuple[Turn, Turn]] = []
    for _ in range(rounds):
        turns.append((ours(not turns), theirs(tree)))
        mine, other = (min(turn[side][0] for turn in turns) for side in (0, 1))
        if other > LONG_SECONDS and (limit is None or mine <= limit * other):
            break
    (_, value), (_, their_value) = turns[0]
    worse = value - their_value > tolerance * max(1, abs(their_value))
    detail = f"J {value - their_value:+.0e} from theirs" if math.isfinite(value) else ""
    if value == math.inf:
        detail = "our answer failed its check"
    return Row(work, PEER, mine, other, limit, sound=value != math.inf and not worse, detail=detail)


@functools.cache
def release_tree() -> Path | None:
    """The release's package and its conf/, in a folder that goes when this process ends."""
    command = ["git", "-C", str(PROJECT), "archive", RELEASE, "fwcli", "conf"]
    try:
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return None
    tree = Path(tempfile.mkdtemp(prefix=f"fwcli-{RELEASE}-"))
    atexit.register(shutil.rmtree, tree, ignore_errors=True)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(tree, filter="data")
    return tree


@functools.cache
def _environment(tree: Path) -> dict[str, str]:
    """fwcli comes from the tree, with its bytecode as if installed, the benchmarks from here."""
    compileall.compile_dir(tree / "fwcli", quiet=2)
    return os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (tree, PROJECT)))}


@functools.cache
def _side(tree: Path) -> subprocess.Popen[bytes]:
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    process = subprocess.Popen([sys.executable, "-P", "-c", SERVE], env=_environment(tree), **pipes)
    atexit.register(process.communicate)  # it ends with its input
    return process


def _call(tree: Path, function: Callable[..., Any], arguments: Sequence[Any], check: bool) -> Turn:
    process = _side(tree)
    assert process.stdin and process.stdout
    # Pickled twice, so that a module which does not import there leaves the stream in order.
    pickle.dump((tree, check, pickle.dumps((function, arguments))), process.stdin)
    process.stdin.flush()
    if isinstance(answer := pickle.load(process.stdout), str):
        raise RuntimeError(f"With the fwcli of {tree}:\n{answer}")
    return answer if isinstance(answer, tuple) else (answer, math.nan)


def serve() -> None:
    """One side: answer each request on standard input, with its result or its traceback."""
    global checking
    import fwcli

    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what the work prints stays out of the answers
    with contextlib.suppress(EOFError):
        while True:
            tree, checking, request = pickle.load(sys.stdin.buffer)
            try:
                assert Path(fwcli.__file__).is_relative_to(tree), fwcli.__file__
                function, arguments = pickle.loads(request)
                answer = function(*arguments)
            except Exception:
                answer = traceback.format_exc()
            pickle.dump(answer, answers)
            answers.flush()
