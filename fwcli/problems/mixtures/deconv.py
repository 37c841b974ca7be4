"""Gaussian deconvolution: Yu, Henderson and Pasupathy (2024), section 4.7."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from fwcli.core.arrays import Array, Points, Values
from fwcli.core.errors import require
from fwcli.core.settings import logger
from fwcli.problems.mixtures.family import Family, as_floats, check_rows
from fwcli.problems.mixtures.gaussian import Correlated, Gaussian
from fwcli.problems.mixtures.mixture import Mixture, MixtureSettings

THREE_ATOMS = (-1.0, 1.0, 10.0)
# Outside this range, the square of a standard error or of its inverse is not a float.
LEAST_SE, MOST_SE = 1e-70, 1e70


class Deconvolution(Mixture):
    """The distribution of x from rows y_i ~ N(x_i, Σ_i), with y of shape (n,) or (n, dim).

    Give the noise in one of three ways: `sigma`, one number or one per coordinate (default 1);
    `se`, shaped like y; or `covariance`, of shape (n, dim, dim) or (dim, dim). `weights` count
    the rows, and `bounds` confine the atoms.
    """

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
        check_rows("y", np.isfinite(points), "it must be finite")
        require(
            sum(noise is not None for noise in (sigma, se, covariance)) <= 1,
            "The noise is given twice. Keep one of sigma, standard errors and covariances.",
        )
        points = points.reshape(len(points), -1)
        rows: Family
        if covariance is not None:
            rows = _correlated(points, as_floats("covariance", covariance))
        elif se is not None:
            rows = Gaussian(points, _standard_errors(as_floats("se", se), points))
        else:
            rows = Gaussian(points, _sigma(1.0 if sigma is None else sigma, points.shape[1]))
        super().__init__(rows, weights, bounds)


def _sigma(sigma: ArrayLike, dim: int) -> Points:
    shared = as_floats("sigma (one number, or one per coordinate)", sigma, (1, dim))
    require(
        ((shared >= LEAST_SE) & (shared <= MOST_SE)).all(),
        f"sigma is {sigma!s}. Give a positive, finite standard deviation of the noise.",
    )
    return shared


def _standard_errors(se: Array, points: Points) -> Points:
    reason = "a standard error must be positive, or the likelihood has no maximum. Correct the row"
    check_rows("se", se >= LEAST_SE, reason)
    se = as_floats("se", se[:, None] if se.ndim == 1 else se, points.shape)
    return se if se.max() <= MOST_SE else np.where(se > MOST_SE, np.inf, se)


def _correlated(points: Points, covariance: Array) -> Family:
    count, dim = points.shape
    covariance = as_floats("covariance", covariance, (count, dim, dim))
    reason = "the row's covariance matrix must be finite, symmetric and positive definite"
    variances = np.einsum("njj->nj", covariance)
    valid = np.isfinite(covariance).all(axis=(1, 2)) & (variances > LEAST_SE**2).all(axis=1)
    check_rows("covariance", valid, reason)
    spreads = np.sqrt(variances)
    correlation = covariance / spreads[:, None] / spreads[:, :, None]
    symmetric = np.abs(correlation - correlation.transpose(0, 2, 1)).max(axis=(1, 2)) < 1e-9
    check_rows("covariance", symmetric & (np.linalg.eigvalsh(correlation)[:, 0] > 1e-12), reason)
    if dim == 1:
        return Gaussian(points, spreads)
    return Correlated(points, (covariance + covariance.transpose(0, 2, 1)) / 2)


@dataclass(frozen=True)
class DeconvSettings(MixtureSettings):
    problem = Deconvolution

    sigma: float | list[float] | None = None  # 1 if no noise is given
    se_columns: list[str] | None = None  # one per coordinate, or one for all
    covariance_columns: list[str] | None = None  # the upper triangle by rows: s11, s12, s22
    truth: Literal["three_atoms", "gaussian"] = "three_atoms"
    dim: int = 1

    def noise_columns(self) -> dict[str, Sequence[str]]:
        return {"se": self.se_columns or (), "covariance": self.covariance_columns or ()}

    def simulate(self, rng: np.random.Generator) -> dict[str, Values]:
        require(self.dim >= 1, f"problem.dim is {self.dim}. Give at least 1.")
        shape = (self.n, self.dim)
        gaussian = self.truth == "gaussian"
        x = rng.standard_normal(shape) if gaussian else rng.choice(THREE_ATOMS, (self.n, 1))
        sigma = _sigma(1.0 if self.sigma is None else self.sigma, self.dim)
        return {"y": x + sigma * rng.standard_normal(shape)}

    def mixture(self, y: Values, weights: Values | None, **noise: Values) -> Mixture:
        dim = y.shape[1]
        if self.data is not None and self.sigma is None and not noise:
            logger.warning(
                "The noise is not given, so its standard deviation is taken to be 1. If that is "
                "wrong, so is the fit: set problem.se_columns or problem.sigma."
            )
        if "se" in noise:
            require(
                noise["se"].shape[1] in (1, dim),
                f"problem.se_columns names {noise['se'].shape[1]} columns for {dim} coordinates. "
                "Give one for each of problem.columns, or one for all.",
            )
        if "covariance" in noise:
            first, second = np.triu_indices(dim)
            require(
                noise["covariance"].shape[1] == len(first),
                f"problem.covariance_columns needs {len(first)} columns for {dim} coordinates: "
                "the upper triangle, row by row.",
            )
            full = np.empty((len(y), dim, dim))
            full[:, first, second] = full[:, second, first] = noise["covariance"]
            noise["covariance"] = full
        return Deconvolution(y, self.sigma, weights=weights, bounds=self.bounds, **noise)
