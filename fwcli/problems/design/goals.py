"""The criteria by name, each as the combinations K of the coefficients that it cares about."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from fwcli.core.arrays import Array
from fwcli.core.errors import InputError, require, unknown
from fwcli.core.measure import Measure
from fwcli.core.settings import logger
from fwcli.formulas import Definitions, compile_formula
from fwcli.problems.design.criteria.eigenvalue import Eigenvalue
from fwcli.problems.design.criteria.smooth import Criterion, Determinant, Trace
from fwcli.problems.design.models.basis import Basis
from fwcli.problems.design.models.terms import position
from fwcli.problems.design.quadrature import mean_information

# The I criterion's average where no Gauss rule is small enough: good to about three digits.
SAMPLED_POINTS = 1 << 16
# Eigenvalues of a scaled B, and singular values of a scaled c, below these are rounding error.
ROUNDED_MATRIX = 1e-13
ROUNDED_COLUMNS = 1e-14
# A matrix typed to a few digits may be this far from symmetric and positive.
TYPED = 1e-6
# A target dose is sought among so many, and again between two of them: to twelve digits in all.
DOSES, REFINEMENTS = 1025, 4


@dataclass(frozen=True)
class Goal:
    """A criterion, and how its value is shown."""

    criterion: Criterion
    value_name: str
    value_of: Callable[[float], float]  # from J
    sampled: bool = False  # whether the criterion itself is a sample average
    # The combinations in problem.c that are no single coefficient: each for every scenario.
    quantities: Mapping[str, Array] = field(default_factory=dict)

    def given(self, information: Array, ratio: float) -> Goal:
        """The goal for new runs beside `ratio` times as many that have this information."""
        return replace(self, criterion=self.criterion.given(information, ratio))


@dataclass(frozen=True)
class GoalSettings:
    criterion: Literal["D", "Ds", "A", "I", "L", "c", "E"] = "D"
    c: list[float] | str | list[list[float]] | list[str] | None = None
    interest: list[str] | None = None  # for Ds
    matrix: list[list[float]] | None = None  # B, for L
    target_effect: float | None = None  # makes c the least dose with this effect over the lowest

    def goal(self, basis: Basis, definitions: Definitions, logged: bool, mean: str | None) -> Goal:
        """With `logged`, the scenarios' variances are averaged on a log scale.

        `mean` is the model, if that is one formula.
        """
        if self.target_effect is not None:
            targets = basis.targets(_target_dose(basis, mean, self.target_effect)[:, :, None])
            criterion, dose = _variance(Trace, basis, targets, logged), targets[:, :, 0]
            return Goal(criterion, "c'M^-c", _exp, quantities={"target dose": dose})
        if self.criterion == "D":
            return d_optimal(basis)
        if self.criterion == "Ds":
            labels = ", ".join(basis.model.labels)
            require(self.interest, f"Criterion Ds needs problem.interest: list some of {labels}.")
            return ds_optimal(basis, self.interest or [])
        if self.matrix is not None:
            return l_optimal(basis, self.matrix, logged)
        if self.criterion in ("c", "L"):
            other = ", or problem.matrix" * (self.criterion == "L")
            require(
                self.c,
                f"Criterion {self.criterion} needs problem.c (a list of numbers, or a formula in "
                f"the parameters){other}. Set it.",
            )
            return c_optimal(basis, self.c, self.criterion == "L", definitions, logged)
        return {"A": a_optimal, "I": i_optimal, "E": e_optimal}[self.criterion](basis, logged)


def _exp(value: float) -> float:
    with np.errstate(over="ignore"):
        return float(np.exp(value))


def _negative(value: float) -> float:
    return 0.0 - value  # never −0


def _of_reciprocal(value: float) -> float:
    return _exp(-value)


def _each(basis: Basis, matrix: Array) -> Array:
    return np.broadcast_to(matrix, (len(basis.shares), *matrix.shape))


def _variance(kind: type[Criterion], basis: Basis, targets: Array, logged: bool) -> Criterion:
    sizes = np.abs(targets).max(axis=(1, 2))
    require(
        sizes.max() < math.inf, "The criterion is too large to compute with. Rescale the factors."
    )
    sizes = sizes if logged else np.full(len(sizes), sizes.max())
    return kind(targets / sizes[:, None, None], basis.shares, 2 * np.log(sizes), logged=logged)


def d_optimal(basis: Basis) -> Goal:
    criterion = Determinant(_each(basis, np.eye(basis.size)), basis.shares, 2 * basis.log_volumes)
    return Goal(criterion, "log det M", _negative)


def ds_optimal(basis: Basis, interest: Sequence[str]) -> Goal:
    rows = []
    for name in interest:
        if (row := position(name, basis.model.labels)) is None:
            raise unknown("name in problem.interest:", name, basis.model.labels)
        rows.append(row)
    if len(set(rows)) == basis.size:
        return d_optimal(basis)
    chosen = _each(basis, np.eye(basis.size)[:, sorted(set(rows))])
    span, triangle = np.linalg.qr(basis.targets(chosen, volume_only=True))
    criterion = Determinant(span, basis.shares, 2 * np.linalg.slogdet(triangle)[1])
    return Goal(criterion, "log det (K'M^-K)^-1", _negative)


def a_optimal(basis: Basis, logged: bool) -> Goal:
    targets = basis.targets(_each(basis, np.eye(basis.size)))
    return Goal(_variance(Trace, basis, targets, logged), "tr(M^-1)", _exp)


def e_optimal(basis: Basis, logged: bool) -> Goal:
    targets = basis.targets(_each(basis, np.eye(basis.size)))
    criterion = _variance(Eigenvalue, basis, targets, logged)
    return Goal(criterion, "lambda_min(M)", _of_reciprocal)


def i_optimal(basis: Basis, logged: bool) -> Goal:
    if (found := mean_information(basis)) is None:
        logger.warning("No exact rule averages over this region, so criterion I samples it.")
        sample = Measure(basis.region.sample(SAMPLED_POINTS, np.random.default_rng(0)))
        found = basis.information(sample), False
    elif not found[1]:
        logger.warning("The model is too rough to average exactly, so the bound is estimated.")
    spectrum, axes = np.linalg.eigh(found[0])
    targets = axes * np.sqrt(np.maximum(spectrum, 0))[:, None]
    return Goal(_variance(Trace, basis, targets, logged), "tr(B M^-1)", _exp, sampled=not found[1])


def l_optimal(basis: Basis, matrix: Sequence[Sequence[float]], logged: bool) -> Goal:
    size, order = basis.size, ", ".join(basis.model.labels)
    require(
        len(matrix) == size
        and all(len(row) == size for row in matrix)
        and np.isfinite(matrix).all(),
        f"problem.matrix must have {size} rows of {size} finite numbers, in the order {order}.",
    )
    scales = np.sqrt(np.abs(np.diag(matrix)))
    scales[scales == 0] = 1
    scaled = np.array(matrix) / scales / scales[:, None]
    spectrum, axes = np.linalg.eigh((scaled + scaled.T) / 2)
    require(
        np.abs(scaled - scaled.T).max() <= TYPED and spectrum[0] >= -TYPED and spectrum[-1] > 0,
        "problem.matrix must be symmetric, positive semi-definite and not zero. "
        "Correct it, or list the combinations that matter in problem.c.",
    )
    kept = spectrum > ROUNDED_MATRIX * spectrum[-1]
    columns = scales[:, None] * axes[:, kept] * np.sqrt(spectrum[kept])
    targets = basis.targets(_each(basis, columns))
    return Goal(_variance(Trace, basis, targets, logged), "tr(B M^-1)", _exp)


def c_optimal(basis: Basis, c: Any, several: bool, definitions: Definitions, logged: bool) -> Goal:
    """One combination, or with `several` the sum of the variances of a list of them."""
    entries = [c] if isinstance(c, str) or all(isinstance(entry, float) for entry in c) else c
    require(
        several or len(entries) == 1,
        "problem.c lists several quantities. Give one, or set problem.criterion=L for their sum.",
    )
    columns = np.stack([_combination(basis, entry, definitions) for entry in entries], axis=2)
    targets = basis.targets(columns)
    names = [
        e if isinstance(e, str) else f"c{n}" if several else "c" for n, e in enumerate(entries, 1)
    ]
    quantities = {
        name: targets[:, :, place]
        for place, (name, entry) in enumerate(zip(names, entries, strict=True))
        if not isinstance(entry, str) or position(name, basis.model.labels) is None
    }
    if len(entries) > 1:  # only K·Kᵀ matters, and the criteria need independent columns
        axes, spectrum, _ = np.linalg.svd(targets, full_matrices=False)
        rank = (spectrum > ROUNDED_COLUMNS * spectrum[:, :1]).sum(axis=1).max()
        targets = (axes * spectrum[:, None])[:, :, :rank]
    name = "tr(B M^-1)" if several else "c'M^-c"
    return Goal(_variance(Trace, basis, targets, logged), name, _exp, quantities=quantities)


def _combination(basis: Basis, entry: str | Sequence[float], definitions: Definitions) -> Array:
    """c for each scenario: as given, picking one coefficient, or the gradient of a formula."""
    labels, scenarios = basis.model.labels, basis.model.scenarios
    if not isinstance(entry, str):
        require(
            len(entry) == basis.size,
            f"problem.c has {len(entry)} numbers. Give one for each of: {', '.join(labels)}.",
        )
        vectors = _each(basis, np.array(entry))
    elif (row := position(entry, labels)) is not None:
        vectors = _each(basis, np.eye(basis.size)[row])
    elif basis.model.of_parameters:
        formula = compile_formula(definitions.written_out(entry), scenarios.names, "problem.c")
        vectors = formula.gradient(scenarios.values)[1]
    else:
        raise unknown("regressor in problem.c:", entry, labels)
    for scenario in np.flatnonzero(~(np.isfinite(vectors).all(axis=1) & vectors.any(axis=1)))[:1]:
        raise InputError(
            f"problem.c gives c = {vectors[scenario].tolist()}{scenarios.describe(scenario)}. "
            "It must be finite and not all zero."
        )
    return vectors


def _target_dose(basis: Basis, mean: str | None, effect: float) -> Array:
    """The gradient of the least d with f(d) − f(lowest dose) = effect, found implicitly."""
    region, scenarios = basis.region, basis.model.scenarios
    if mean is None or region.dim > 1 or not 0 < abs(effect) < math.inf:
        raise InputError(
            "problem.target_effect needs one factor, a formula for the mean in problem.model, and "
            "an effect that is not zero. Otherwise give the quantity in problem.c."
        )
    formula, gradients = (
        compile_formula(mean, [*region.names, *scenarios.names], "problem.model"),
        [],
    )
    # Just above the lowest dose, so that d^h·log(d) has its limit at zero.
    doses = np.linspace(
        max(np.nextafter(region.lower[0], np.inf), region.lower[0] + 1e-100), region.upper[0], DOSES
    )
    for scenario, theta in enumerate(scenarios.values):
        rows = np.column_stack([doses, np.tile(theta, (DOSES, 1))])
        (placebo,), (shift,) = formula.gradient(rows[:1])
        for _ in range(REFINEMENTS):
            first = int(((formula(rows) - placebo) / effect >= 1).argmax())
            require(
                first,
                f"The model never has an effect of {effect:g} over the lowest dose"
                f"{scenarios.describe(scenario)}. Give a problem.target_effect that it reaches, "
                "with its sign, or widen the range.",
            )
            rows[:, 0] = np.linspace(rows[first - 1, 0], rows[first, 0], DOSES)
        slopes = formula.gradient(rows[-1:])[1][0]
        gradients.append((shift[1:] - slopes[1:]) / slopes[0])
    return np.array(gradients)
