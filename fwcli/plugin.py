"""What a plugin builds on. These names are public, like those of the package itself."""

from fwcli.core.linear import LinearLoss, SmoothLinearLoss
from fwcli.core.parts import Estimate, InfluencePart, Oracle, Step, Target, Update
from fwcli.core.settings import PATH, Settings, Sources, TableSettings
from fwcli.core.unknowns import Fit, Shared
from fwcli.core.view import Excerpt, Layer, View
from fwcli.influence.exact import Exact
from fwcli.updates.corrective import Corrective
from fwcli.updates.sliding import Sliding
from fwcli.updates.step import ConvexStep

__all__ = [
    "PATH",
    "ConvexStep",
    "Corrective",
    "Estimate",
    "Exact",
    "Excerpt",
    "Fit",
    "InfluencePart",
    "Layer",
    "LinearLoss",
    "Oracle",
    "Settings",
    "Shared",
    "Sliding",
    "SmoothLinearLoss",
    "Sources",
    "Step",
    "TableSettings",
    "Target",
    "Update",
    "View",
]
