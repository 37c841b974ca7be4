"""The far end of `program.Worker`: evaluates a Python objective for the process that started it."""

from __future__ import annotations

import os
import pickle
import sys
import threading
import traceback
from collections.abc import Callable
from typing import IO, Any

from fwcli.core.calls import InProcess
from fwcli.core.errors import RunError
from fwcli.inputs.functions import load_function
from fwcli.inputs.process_groups import Family, wait_for_end


def serve() -> None:
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # whatever the function prints must stay out of the answers
    threading.Thread(target=_die_with, args=(os.getppid(),), daemon=True).start()
    sys.path[:], packed, batch = pickle.load(requests)
    function = pickle.loads(packed)
    caller = InProcess(load_function(function)[0] if isinstance(function, str) else function, batch)
    _reply(answers, lambda: None)
    while requests.peek(1):
        _reply(answers, lambda: caller.answer([pickle.load(requests)])[0])


def _reply(answers: IO[bytes], work: Callable[[], Any]) -> None:
    try:
        answer = work()
    except RunError as error:
        error.add_note(traceback.format_exc())  # a pickled exception loses its traceback
        answer = error
    pickle.dump(answer, answers)
    answers.flush()


def _die_with(parent: int) -> None:
    """A parent that was killed outright cannot stop a call that hangs."""
    wait_for_end(parent)
    Family(os.getpid()).kill()


if __name__ == "__main__":
    serve()
