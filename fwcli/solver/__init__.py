"""The one loop, and the driver that takes it through a problem's stages to a result."""

from fwcli.solver.driver import Solver
from fwcli.solver.record import Observer
from fwcli.solver.stopwatch import setting_up
from fwcli.solver.streams import CLOSING, DATA, DIAGNOSTIC, stream

__all__ = ["CLOSING", "DATA", "DIAGNOSTIC", "Observer", "Solver", "setting_up", "stream"]
