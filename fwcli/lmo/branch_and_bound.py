"""The problem's own branch and bound, at every iteration."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fwcli.core.measure import Measure
from fwcli.core.parts import Estimate, Step, Target
from fwcli.core.problem import HasProof, offers
from fwcli.lmo.auto import Auto


@dataclass(frozen=True)
class BranchAndBound(Auto):
    """A search for the local minima, with a proof that adds any lower one and bounds the gap."""

    needs = ("bounded", "prove")

    def minimize(self, step: Step, measure: Measure, influence: Estimate) -> Target:
        found = super().minimize(step, measure, influence)
        assert offers(influence.problem, HasProof)
        certificate = influence.problem.prove(measure, step.tolerance)
        if certificate.points is not None and len(certificate.points):
            points = np.concatenate([found.points, certificate.points])
            values = np.concatenate([found.values, influence.value(certificate.points)])
            found = Target.best_first(points, values, influence.kind)
        kind = certificate.kind if influence.kind == "searched" else influence.kind
        return replace(found, gap=max(found.gap, certificate.gap), kind=kind)
