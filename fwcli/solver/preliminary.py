"""A solve that a problem needs before it can be posed."""

from __future__ import annotations

import math

from fwcli.core import clock
from fwcli.core.measure import Measure
from fwcli.core.parts import Stop
from fwcli.core.problem import Problem
from fwcli.core.unknowns import Fit
from fwcli.solver.drivers.staged import Staged
from fwcli.solver.drivers.trials import MOST_ITERATIONS, PRECISE
from fwcli.solver.record import Observer, Record
from fwcli.solver.stopwatch import Stopwatch


def solved_first(problem: Problem, start: Measure, gap: float) -> Fit:
    """With no proof, and within the time that is left. Its calls of J are not counted."""
    watch = Stopwatch(left if (left := clock.left()) < math.inf else None, 0.0)
    record = Record(watch, 0, False, Observer(), summarises=False)
    staged = Staged(problem, PRECISE, Stop(gap, MOST_ITERATIONS), record)
    return staged.trial(start, {"objective_calls": 0})
