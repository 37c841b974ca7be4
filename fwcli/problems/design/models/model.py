"""What the design problem needs of a model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Array, Points, Values, blocks
from fwcli.core.errors import InputError
from fwcli.formulas import Expression
from fwcli.problems.regions.region import Region, describe

# A basis worse than this would cost the sensitivity more than five of its sixteen digits.
WELL_CONDITIONED = 1e5
# A regressor with a smaller part than this in a dependence is there by rounding.
INVOLVED = 1e-6
# What a formula for the variance calls the response's mean.
MEAN = "mean"
# What each kind of noise forbids, for the refusal of a point where the model is undefined.
FORBIDDEN = {
    "binary": "a probability outside (0, 1)",
    "count": "a mean count that is not positive",
    "weighted": "a variance that is not positive",
}


class Unprovable(Exception):
    """The sensitivity cannot be bounded, for the reason given as a clause."""


@dataclass(frozen=True)
class Scenarios:
    """The parameter values that a criterion is averaged over, one row each."""

    names: Sequence[str]
    values: Array  # (scenarios, parameters)
    shares: Values
    symbols: Sequence[str] = ()  # by which formulas know the parameters, if not by their names
    drawn: bool = False  # whether they were taken from ranges

    @property
    def inputs(self) -> Sequence[str]:
        return self.symbols or self.names

    def __len__(self) -> int:
        return len(self.shares)

    def describe(self, scenario: int) -> str:
        """' with a = 1, b = 2' for messages, unless it is the user's one guess."""
        pairs = zip(self.names, self.values[scenario], strict=True)
        return (
            " with " + ", ".join(f"{n} = {v:g}" for n, v in pairs)
            if len(self) > 1 or self.drawn
            else ""
        )


class Model(ABC):
    """Regressors f_r(x) for each response r: a run at x carries the information Σ_r f_r·f_rᵀ.

    A model may work in a basis of its own, f·T, that is better conditioned than the user's.
    Arrays are indexed (scenario, point, …, response, regressor).
    """

    region: Region
    scenarios: Scenarios
    labels: Sequence[str]  # the user's regressors or parameters
    responses = 1
    noise = "normal"  # or a key of FORBIDDEN
    degrees: Array | None = None  # of a polynomial: a row of powers for each of its terms
    differenced = False  # whether f is itself a numerical derivative
    unproved = "a Python function cannot be bounded between the points tried"

    @abstractmethod
    def values(self, points: Points) -> Array:
        """Shape (scenarios, m, q, p)."""

    @abstractmethod
    def jet(self, points: Points) -> Array:
        """f, its n slopes and its n² curvatures, along the region's moving axes in the unit box.

        Shape (scenarios, m, 1 + n + n², q, p).
        """

    @abstractmethod
    def condition(self, points: Points, values: Array) -> Array | None:
        """Choose a basis that is well conditioned on these points, and return the values in it.

        None if only another kind of model can; InputError if the regressors are dependent.
        """

    @property
    def of_parameters(self) -> bool:
        """Whether the regressors are derivatives in the parameters, and named after them."""
        return list(self.labels) == list(self.scenarios.names)

    def cost(self, points: Points) -> float:
        """Of a regressor at points like these, in operations on arrays, roughly."""
        return 1.0

    def doubt(self, points: Points) -> Array:
        """How much cancellation in a formula may have changed each of the `values`."""
        return np.zeros((len(self.scenarios), len(points), self.responses, len(self.labels)))

    def formulas(self) -> list[list[Expression]]:
        """Each response's regressors, in the model's own basis."""
        raise Unprovable(self.unproved)

    def parts(self, roots: Array) -> tuple[list[tuple[Model, Array]], float]:
        """Σ‖f·root‖² as a sum of the same for models that have formulas, and a constant."""
        return [(self, roots)], 0.0

    def recode(self, columns: Array, scenario: int) -> Array:
        """Tᵀ·columns: linear combinations of the user's coefficients, in the model's own basis."""
        return columns

    def log_volumes(self) -> Values:
        """log |det T| for each scenario."""
        return np.zeros(len(self.scenarios))

    def undefined(self, point: Values, scenario: int, reason: str = "") -> InputError:
        if not reason and self.noise in FORBIDDEN:
            reason = f"is undefined, or gives {FORBIDDEN[self.noise]},"
        reason = reason or "is undefined or has no finite limit"
        return InputError(
            f"The model {reason} at {describe(self.region, point)}"
            f"{self.scenarios.describe(scenario)}. Narrow the region, or change the model."
        )

    def dependent(self, parts: Values, scenario: int) -> InputError:
        """The refusal of regressors that add up to zero, each with a part of the given size."""
        involved = np.abs(parts) >= INVOLVED * np.abs(parts).max()
        named = [repr(label) for label, yes in zip(self.labels, involved, strict=True) if yes]
        where = f"on this region{self.scenarios.describe(scenario)}"
        if self.of_parameters:
            subject, fix = "The derivatives in", "Replace one of these parameters by a number"
            alone = f"The model does not depend on {named[0]} {where}. Remove that parameter"
        else:
            subject, fix = "The regressors", "Drop one of them"
            alone = f"The regressor {named[0]} is zero everywhere {where}. Drop it"
        several = f"{subject} {', '.join(named)} are linearly dependent {where}, so no design "
        several += f"can tell them apart. {fix}"
        return InputError((alone if len(named) == 1 else several) + ", or widen the region.")


def stacked(values: Array) -> Array:
    """With a row for each response at each point: shape (scenarios, rows, p)."""
    return values.reshape(len(values), -1, values.shape[-1])


def column_sizes(values: Array) -> Array:
    """The largest magnitude of each regressor, or 1 if it is zero; shape (scenarios, 1, p)."""
    rows = stacked(values)
    runs = blocks(rows.shape[1], rows.shape[2])  # transposed, since NumPy is slow across short rows
    sizes = np.max([np.abs(rows[:, run].mT, order="C").max(axis=2) for run in runs], axis=0)[
        :, None
    ]
    return np.where(sizes > 0, sizes, 1.0)


def ill_conditioned(values: Array) -> Array:
    """For each scenario, whether the columns are worse than WELL_CONDITIONED."""
    spectrum = np.linalg.eigvalsh(stacked(values).mT @ stacked(values))
    return spectrum[:, 0] * WELL_CONDITIONED**2 <= spectrum[:, -1]


def orthogonalised(columns: Array) -> tuple[Array, Array]:
    """Orthogonal columns, and the unit upper triangle T that makes them as columns·T.

    Gram–Schmidt with no square root, so it keeps the precision of fractions and mpmath numbers.
    """
    columns, triangle = columns.copy(), np.eye(columns.shape[1], dtype=int).astype(columns.dtype)
    for index in range(columns.shape[1] - 1):
        clock.check()
        column, later = columns[:, index], slice(index + 1, None)
        if length := column @ column:
            parts = column @ columns[:, later] / length
            columns[:, later] -= np.outer(column, parts)
            triangle[:, later] -= np.outer(triangle[:, index], parts)
    return columns, triangle
