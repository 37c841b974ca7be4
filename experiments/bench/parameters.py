"""Mixtures in four to six parameters, beside release 6fa399c."""

from __future__ import annotations

import csv
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import fwcli
from experiments.bench.harness import Row, timed
from experiments.bench.release import Turn, beside_release

PMETRICS = Path(__file__).resolve().parents[3] / "shared" / "data" / "pmetrics_ex.csv"
# The best −2 log-likelihood known for it, with the noise's scale fixed.
BEST_DEVIANCE = 436.082
# The release is given so long for the panel, in which it does not converge; we must reach this gap.
PANEL_SECONDS, PANEL_GAP = 65.0, 1e-4


def six_doses(path: Path = PMETRICS) -> fwcli.Mixture:
    """Pmetrics' example as one closed formula: a dose a day, absorbed after a lag."""
    with path.open() as file:
        rows = list(csv.DictReader(file))
    dose = {row["ID"]: float(row["DOSE"]) for row in rows if row["DOSE"] != "."}
    rows = [row for row in rows if row["OUT"] != "."]
    data = {name: [float(row[name]) for row in rows] for name in ("TIME", "OUT")}
    data["DOSE"] = [dose[row["ID"]] for row in rows]
    since = [f"(TIME - {24 * day} - lag)" for day in range(6)]
    doses = " + ".join(f"({t} > 0)*(exp(-ke*{t}) - exp(-ka*{t}))" for t in since)
    level, sd = f"DOSE*ka/(v*(ka - ke))*({doses})", "(0.131516*OUT)"
    return fwcli.Mixture(
        data,
        {"ka": [0.1, 0.9], "ke": [0.001, 0.1], "v": [30, 120], "lag": [0, 4]},
        log_likelihood=f"-((OUT - {level})/{sd})^2/2 - log({sd}*sqrt(2*pi))",
        groups=[row["ID"] for row in rows],
    )


def panel_logit(people: int = 360, seed: int = 0) -> fwcli.Mixture:
    """Twelve choices each among four offers, with six tastes that are normal over people."""
    rng, tastes = np.random.default_rng(seed), range(6)
    own = rng.normal([-1, -0.3, 1, 0.8, -0.5, 0.5], 0.7, (people, 6))
    offers = rng.standard_normal((people, 12, 4, 6))
    utilities = np.einsum("ptjk,pk->ptj", offers, own) + rng.gumbel(size=(people, 12, 4))
    # The chosen offer comes first.
    offers = np.take_along_axis(offers, np.argsort(-utilities)[..., None], axis=2)
    data = {f"x{j}{k}": offers[:, :, j, k].ravel() for j in range(4) for k in tastes}
    utility = [" + ".join(f"b{k}*x{j}{k}" for k in tastes) for j in range(4)]
    return fwcli.Mixture(
        data,
        {f"b{k}": [-4, 4] for k in tastes},
        log_likelihood=f"{utility[0]} - log({' + '.join(f'exp({u})' for u in utility)})",
        groups=np.repeat(np.arange(people), 12),
    )


def dosed() -> Turn:
    seconds, result = timed(lambda: fwcli.solve(six_doses()), 1)
    best = result.status == "converged" and -2 * result.details["log_likelihood"] <= BEST_DEVIANCE
    return seconds, result.objective if best else math.inf


def chosen(limit: float | None) -> Turn:
    """With no limit, it must converge."""
    stop = {"gap": PANEL_GAP, "seconds": limit}
    seconds, result = timed(lambda: fwcli.solve(panel_logit(), stop=stop), 1)
    return seconds, result.objective if limit or result.status == "converged" else math.inf


def run(folder: Path) -> Iterator[Row]:
    if PMETRICS.exists():
        yield beside_release("Pmetrics' example as one formula", dosed, limit=1 / 5, rounds=1)
    work = f"panel logit in 6 parameters to a gap of {PANEL_GAP:g}; the release is stopped"
    yield beside_release(work, chosen, None, theirs=(chosen, PANEL_SECONDS), limit=1, rounds=1)
