"""The one loop, with its start, its stopping rules and its result."""

from fwcli.solver.loop import Observer, Solver
from fwcli.solver.streams import CLOSING, DATA, DIAGNOSTIC, stream

__all__ = ["CLOSING", "DATA", "DIAGNOSTIC", "Observer", "Solver", "stream"]
