"""Grid-free Frank-Wolfe over probability measures. The names in __all__ are the public library."""

import importlib
from typing import Any

__version__ = "0.1.0"

# Imported on first use, so that the command line starts fast.
_HOMES = {
    "BinomialMixture": "fwcli.problems.mixtures.binomial",
    "Box": "fwcli.core.domain",
    "Deconvolution": "fwcli.problems.mixtures.deconv",
    "InputError": "fwcli.core.errors",
    "Measure": "fwcli.core.measure",
    "Mixture": "fwcli.problems.mixtures.user.problem",
    "PoissonMixture": "fwcli.problems.mixtures.poisson",
    "Problem": "fwcli.core.problem",
    "Result": "fwcli.report.result",
    "RunError": "fwcli.core.errors",
    "Shrinkage": "fwcli.problems.shrinkage.problem",
    "load": "fwcli.api",
    "minimize": "fwcli.api",
    "solve": "fwcli.api",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'fwcli' has no attribute '{name}'")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
