"""Pictures in the manual that show more than a run's own plots can."""

from __future__ import annotations

import importlib

import numpy as np
from matplotlib.figure import Figure

import fwcli
from experiments.figures.lab import Lab
from fwcli.report.style import BLUE, GREY, panels

CALLS = 1500  # drawn to show where the districts are
AREA_PER_SHARE = 1200  # of a post's marker, in square points
KEY = (0.02, 0.05, 0.1)


def figure_dispatch(lab: Lab, figure: Figure) -> list[str]:
    """The ambulance posts of examples/dispatch.py, over the districts that they serve."""
    dispatch = importlib.import_module("examples.dispatch")
    stop = {"objective_calls": 400 if lab.quick else 4000}
    result = fwcli.minimize(dispatch.response_time, [[0, 10], [0, 10]], stop=stop)
    (axes,) = panels(figure, scale=1.15)
    axes.plot(
        *dispatch.call_places(np.random.default_rng(0), CALLS).T,
        ".",
        color=GREY,
        ms=2,
        alpha=0.5,
        label="calls",
    )
    for (x, y), share in zip(dispatch.DISTRICTS, dispatch.SHARES, strict=True):
        axes.text(x, y + (2.2 if y > 2.5 else -1.9), f"{share:.0%} of calls", ha="center")
    east, north = result.atoms.T
    axes.scatter(east, north, AREA_PER_SHARE * result.weights, BLUE, ec="white", zorder=3)
    for share in KEY:
        axes.scatter([], [], AREA_PER_SHARE * share, BLUE, label=f"a post with {share:.0%}")
    axes.set(title="Where idle ambulances wait", xlabel="km east", ylabel="km north")
    axes.set(xlim=(0, 10), ylim=(0, 10), aspect="equal")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), labelspacing=1)
    return [f"{len(result.weights)} posts; {result.objective:.2f} minutes"]
