"""The one loop, and the drivers that take it from a problem to a result."""

from fwcli.solver.preliminary import solved_first
from fwcli.solver.record import Observer
from fwcli.solver.run import Solver
from fwcli.solver.stopwatch import setting_up
from fwcli.solver.streams import CLOSING, DATA, DIAGNOSTIC, stream

__all__ = [
    "CLOSING",
    "DATA",
    "DIAGNOSTIC",
    "Observer",
    "Solver",
    "setting_up",
    "solved_first",
    "stream",
]
