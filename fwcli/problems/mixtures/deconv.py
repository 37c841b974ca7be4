"""Gaussian deconvolution: Yu, Henderson and Pasupathy (2024), section 4.7."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from fwcli.core.arrays import Array, Points, Values
from fwcli.core.errors import require
from fwcli.engine.rows.family import Family
from fwcli.problems.mixtures.checks import RowError, as_floats, check_rows
from fwcli.problems.mixtures.correlated import Correlated
from fwcli.problems.mixtures.errors import LEAST_SE, EstimateSettings, shared_sigma, standard_errors
from fwcli.problems.mixtures.gaussian import Gaussian
from fwcli.problems.mixtures.mixture import Mixture
from fwcli.problems.mixtures.tabulated import by_rows

THREE_ATOMS = (-1.0, 1.0, 10.0)


class Deconvolution(Mixture):
    """The distribution of x from rows y_i ~ N(x_i, Σ_i), with y of shape (n,) or (n, dim).

    Give the noise in one of three ways: `sigma`, one number or one per coordinate (default 1);
    `se`, shaped like y; or `covariance`, of shape (n, dim, dim) or (dim, dim). `weights` count
    the rows, and `bounds` confine the atoms. In several dimensions, NaN in y marks a coordinate
    that was not measured.
    """

    @by_rows("y", "se", "covariance", "weights")
    def __init__(
        self,
        y: ArrayLike,
        sigma: ArrayLike | None = None,
        *,
        se: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        bounds: ArrayLike | None = None,
    ) -> None:
        points = as_floats("y", y)
        require(
            points.ndim <= 2 and points.size, f"y has shape {points.shape}. Give (n,) or (n, dim)."
        )
        absent = np.isnan(points) if points[0].size > 1 else np.zeros(points.shape, bool)
        check_rows("y", np.isfinite(points) | absent, "it must be finite")
        require(
            sum(noise is not None for noise in (sigma, se, covariance)) <= 1,
            "The noise is given twice. Keep one of sigma, standard errors and covariances.",
        )
        points, absent = points.reshape(len(points), -1), absent.reshape(len(points), -1)
        if absent.any():  # any value will do where the error is infinite
            points = np.where(absent, points[absent.argmin(axis=0), range(len(absent.T))], points)
            points = np.nan_to_num(points)
        rows: Family
        if covariance is not None:
            rows = _correlated(points, as_floats("covariance", covariance), absent)
        else:
            given = None if se is None else as_floats("se", se)
            if given is None:
                errors = shared_sigma(1.0 if sigma is None else sigma, points.shape[1])
            else:
                idle = absent if given.shape == absent.shape else False
                errors = standard_errors(np.where(idle, np.inf, given), points.shape)
            rows = Gaussian(points, np.where(absent, np.inf, errors) if absent.any() else errors)
        super().__init__(rows, weights, bounds)


def _correlated(points: Points, covariance: Array, absent: Array) -> Family:
    count, dim = points.shape
    diagonal, idle = np.eye(dim, dtype=bool), absent[:, None] | absent[:, :, None]
    covariance = np.where(idle, diagonal, as_floats("covariance", covariance, (count, dim, dim)))

    def check(valid: Array, reason: str) -> None:
        check_rows("covariance", valid, f"{reason}, for the matrix to be positive definite")

    check_rows("covariance", np.isfinite(covariance), "a covariance must be finite")
    check((covariance > 0) | ~diagonal, "a variance must be above 0")
    reason = f"a variance below {LEAST_SE**2:g} is too small to work with. Use smaller units"
    check_rows("covariance", (covariance > LEAST_SE**2) | ~diagonal, reason)
    spreads = np.sqrt(np.einsum("njj->nj", covariance))
    correlation = covariance / spreads[:, None] / spreads[:, :, None]
    mirrored = np.abs(correlation - correlation.transpose(0, 2, 1)) < 1e-9
    check_rows("covariance", mirrored, "the matrix must be symmetric")
    reason = "a covariance must be smaller in size than the root of its two variances' product"
    check((np.abs(correlation) < 1 - 1e-12) | diagonal, reason)
    definite = np.linalg.eigvalsh(correlation)[:, :1, None] > 1e-12
    check(definite | diagonal, "this row's covariances must be possible together")
    if dim == 1:
        return Gaussian(points, spreads)
    covariance = (covariance + covariance.transpose(0, 2, 1)) / 2
    return Correlated(points, np.where(idle & diagonal, np.inf, covariance))


@dataclass(frozen=True)
class DeconvSettings(EstimateSettings):
    problem = Deconvolution

    covariance_columns: list[str] | None = None  # the upper triangle by rows: s11, s12, s22
    truth: Literal["three_atoms", "gaussian"] = "three_atoms"
    dim: int = 1

    def _ways(self) -> dict[str, Sequence[str]]:
        columns = self.covariance_columns
        return super()._ways() | ({"covariance": columns} if columns else {})

    def _usable(self, filled: Array, dim: int) -> Array:
        """A row counts for those of its coordinates that have both a value and an error."""
        noise = sum(map(len, self._ways().values()))
        weighted = filled[:, dim + noise :].all(axis=1)
        measured = self._measured(filled[:, :dim], filled[:, dim : dim + noise])
        return np.asarray(weighted & measured.any(axis=1))

    def _measured(self, y: Array, noise: Array) -> Array:
        """Which coordinates count, given which cells are filled."""
        count, dim = y.shape
        first, second = np.triu_indices(dim)
        if self.covariance_columns and noise.shape[1] == len(first):
            y = y & noise[:, first == second]
            return y & (noise | ~y[:, first] | ~y[:, second]).all(axis=1, keepdims=True)
        return y & noise.reshape(count, 1 if noise.shape[1] % dim else dim, -1).all(axis=2)

    def simulate(self, rng: np.random.Generator) -> dict[str, Values]:
        require(self.dim >= 1, f"problem.dim is {self.dim}. Give at least 1.")
        shape = (self.n, self.dim)
        gaussian = self.truth == "gaussian"
        x = rng.standard_normal(shape) if gaussian else rng.choice(THREE_ATOMS, (self.n, 1))
        sigma = shared_sigma(1.0 if self.sigma is None else self.sigma, self.dim)
        return {"y": x + sigma * rng.standard_normal(shape)}

    def mixture(self, y: Values, weights: Values | None, **noise: Values) -> Mixture:
        given, dim = noise.get("se"), y.shape[1]
        if given is not None and dim > 1:
            y = np.where(self._measured(~np.isnan(y), ~np.isnan(given)), y, np.nan)
        if given is None or not self.covariance_columns:
            y, se = self.estimates(y, given)
            return Deconvolution(y, self.sigma, se=se, weights=weights, bounds=self.bounds)
        first, second = np.triu_indices(dim)
        require(
            given.shape[1] == len(first),
            f"problem.covariance_columns needs {len(first)} columns for {dim} coordinates: "
            "the upper triangle, row by row.",
        )
        full, y = np.empty((len(y), dim, dim)), self.estimates(y, None)[0]
        full[:, first, second] = full[:, second, first] = given
        try:
            return Deconvolution(y, covariance=full, weights=weights, bounds=self.bounds)
        except RowError as error:
            raise RowError("se", error.valid[:, first, second], error.reason) from None
