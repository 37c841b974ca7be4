"""Design criteria, as functions of the information matrix M.

Each is a function of C = Kᵀ M⁻ K, the covariance of the estimates that matter, averaged over
scenarios, and on a log scale so that a gap means the same in any units:

    Determinant (D, Ds)     J = mean log det C
    Trace (A, I, L, c)      J = log mean tr C
    Eigenvalue (E)          J = log mean λ_max(C)

With `logged`, the last two are means of logarithms too. That suits scenarios whose variances are
in different units, as those of rival models are, or that are each judged against their own optimum.

A design's efficiency is exp((J* − J)/order), where `order` is C's size for a determinant and
otherwise 1. The equivalence theorem bounds it below by order/(order + gap).

Two things make J non-smooth at its optimum: a singular M, and a repeated λ_max. Both are met by
the method of multipliers, whose stand-ins have the true optimum as their limit with no need for
the smoothing ε to vanish. M⁻K becomes (M + εI)⁻¹(K + εY₀), where Y₀ is the previous stand-in's
M⁻K; `eigenvalue` does the like for λ_max.

Runs already made add a fixed matrix to M. Then every point carries that information beside its
own, the sensitivity is higher by a constant, and the bounds hold as they stand.
"""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np
import scipy

from fwcli.core.arrays import Array, Memory, Values, blocks
from fwcli.problems.design.models.model import stacked

# A pivot of M this small beside the largest is rounding error.
SINGULAR = 1e-14
# Eigenvalues of M up to these shares of the largest are tried as zero: both give a valid variance.
RANK_CUTS = (1e-13, 1e-9)
# Rounded points never estimate c exactly. They may miss it by this share, and are charged for it.
ESTIMABLE = 1e-3


@dataclass(frozen=True)
class Local:
    """A criterion near one M, where h(x) = level − Σ_s ‖f_s(x)·root_s‖²."""

    root: Array  # (scenarios, p, r)
    level: float
    inverse_root: Array  # L⁻ᵀ, where M + εI = L·Lᵀ
    solved: Array  # Y = M⁻K
    spectrum: Array  # for the E criterion: the eigenvalues of W,
    axes: Array  # and its eigenvectors


@dataclass(frozen=True)
class Dual:
    """A sensitivity ‖f(x)·root‖², whose maximum bounds J* whatever design it came from."""

    root: Array
    constant: float  # what the existing runs add to it
    base: float  # the bound if the two together peak at 1
    order: float

    def floor(self, peak: float) -> float:
        return self.base - self.order * math.log(peak + self.constant)


_NOTHING = np.empty(0)


@dataclass(frozen=True)
class Criterion(ABC):
    targets: Array  # K, shape (scenarios, p, r)
    shares: Values  # of the scenarios
    offsets: Values | float = 0.0  # restore the user's units to each scenario's J
    stage: Memory = field(default_factory=dict)  # ε, Y₀ and W₀; empty for the criterion itself
    held: Array | float = 0.0  # the existing runs' information per new run, which is added to M
    logged: bool = False

    kinked: ClassVar[bool] = False
    # K's singular values are raised to this share of the largest. That overstates J by about
    # 1e-9 at most, and keeps the optimum's weights above where doubles would lose them.
    faintest: ClassVar[float] = 0.0

    @property
    def degree(self) -> int:
        """Doubling a scenario's M lowers its J by this many times log 2."""
        return 1

    @functools.cached_property
    def order(self) -> float:
        """The same for J. A determinant's shares need not add up to one."""
        return round(self.degree * float(self.shares.sum()), 12)

    @functools.cached_property
    def offset(self) -> float:
        return float((self.shares * self.offsets).sum())

    @property
    def partial(self) -> bool:
        """Whether so few combinations matter that the best M may be singular."""
        return self.targets.shape[2] < self.targets.shape[1]

    @property
    def smooth(self) -> bool:
        return not (self.partial or self.kinked)

    @functools.cached_property
    def _raised(self) -> Array:
        if self.partial or not self.faintest:
            return self.targets
        left, spectrum, right = np.linalg.svd(self.targets)
        lack = np.maximum(self.faintest * spectrum.max() - spectrum, 0)
        return self.targets + left * lack[:, None] @ right

    @abstractmethod
    def _each(self, factor: Array) -> Values:
        """Each scenario's own J − offset, from Z with C = ZᵀZ."""

    def _pooled(self, variances: Values) -> Values:
        """For each scenario, the variance whose logarithm it adds to J."""
        return variances if self.logged else np.full(len(variances), self.shares @ variances)

    def _true(self, factor: Array) -> float:
        return float(self.shares @ self._each(factor))

    def _smoothed(self, factor: Array) -> float:
        return self._true(factor)

    @abstractmethod
    def _weighing(self, factor: Array) -> tuple[Array, Array, Array]:
        """Z·√(∂J/∂C), and the last two fields of Local."""

    @abstractmethod
    def _outer_curvature(self, local: Local, left: Array, right: Array) -> Array:
        """The part of `curvature` that is due to the curvature of J in C."""

    @abstractmethod
    def _base(self, local: Local) -> float:
        """Dual.base − offset."""

    def _factored(self, information: Array, least: float = 0) -> tuple[Array, Array] | None:
        """L⁻ᵀ and Z = L⁻¹K; None if M is singular."""
        targets, information = self._raised, information + self.held
        if self.stage and self.partial:
            information = information + self.stage["epsilon"] * np.eye(targets.shape[1])
            targets = targets + self.stage["epsilon"] * self.stage["solved"]
        inverse = np.empty(information.shape)
        for scenario, matrix in enumerate(information):  # NumPy's wrappers cost more than the work
            lower, failed = scipy.linalg.lapack.dpotrf(matrix, lower=True)
            if failed or (least and not lower.diagonal().min() ** 2 > least * matrix.trace()):
                return None
            inverse[scenario] = scipy.linalg.lapack.dtrtri(lower, lower=True)[0]
        return inverse.mT, inverse @ targets

    def value(self, information: Array) -> float:
        """J, or the stand-in's value if there is a stage."""
        if self.partial and not self.stage:
            return min(self._deficient(information, cut) for cut in RANK_CUTS) + self.offset
        if (factored := self._factored(information, SINGULAR)) is None:
            return math.inf
        return (self._smoothed if self.stage else self._true)(factored[1]) + self.offset

    def only(self, scenario: int) -> Criterion:
        """The criterion for one scenario."""
        one = slice(scenario, scenario + 1)
        offsets, held = (part[one] if np.ndim(part) else part for part in (self.offsets, self.held))  # type: ignore[index]
        return type(self)(self.targets[one], np.ones(1), offsets, {}, held, self.logged)

    def each(self, information: Array) -> Values:
        """J for each scenario by itself, if it is `logged`."""
        if not self.partial and (factored := self._factored(information, SINGULAR)) is not None:
            return self._each(factored[1]) + self.offsets
        return np.array([self.only(s).value(matrix[None]) for s, matrix in enumerate(information)])

    def _deficient(self, information: Array, cut: float) -> float:
        """J with a generalised inverse.

        If K lies outside M's range by a share δ, the covariance is multiplied by (1 + δ)², which
        is what moving a share δ of the weight to the survey achieves.
        """
        spectrum, axes = np.linalg.eigh(information + self.held)
        kept = (spectrum > cut * spectrum[:, -1:])[:, :, None]
        turned = axes.mT @ self.targets
        factor = turned * kept / np.sqrt(np.where(kept, spectrum[:, :, None], 1))
        try:
            outside = turned * ~kept @ np.linalg.inv(np.linalg.qr(factor, mode="r"))
        except np.linalg.LinAlgError:
            return math.inf
        if not np.abs(outside).max() <= ESTIMABLE:
            return math.inf
        return self._true(factor * (1 + np.linalg.norm(outside, axis=(1, 2), keepdims=True)))

    def local(self, information: Array) -> Local | None:
        if (factored := self._factored(information)) is None:
            return None
        inverse_root, factor = factored
        weighed, spectrum, axes = self._weighing(factor)
        root = inverse_root @ weighed
        level = float(np.vdot(root, information @ root))
        return Local(root, level, inverse_root, inverse_root @ factor, spectrum, axes)

    def curvature(self, local: Local, left: Array, right: Array) -> Array:
        """The Hessian of J along the directions dM_a = (left_aᵀ·right_a + right_aᵀ·left_a)/2.

        Both have shape (scenarios, directions, q, p).
        """
        count, responses = left.shape[1:3]
        rows = stacked(left)
        each = self._curvature(local, rows, rows if right is left else stacked(right))
        return each if responses == 1 else each.reshape((count, responses) * 2).sum(axis=(1, 3))

    def _curvature(self, local: Local, left: Array, right: Array) -> Array:
        through = _traces(left, right, local.root, local.inverse_root)
        return 2 * through + self._outer_curvature(local, left, right)

    def dual(self, local: Local) -> Dual:
        """Any stand-in gives one that holds for the criterion itself."""
        root = local.root
        constant = float(np.vdot(root, np.broadcast_to(self.held, local.inverse_root.shape) @ root))
        return Dual(root, constant, self._base(local) + self.offset, self.order)

    def given(self, information: Array, ratio: float) -> Criterion:
        """J of new runs pooled with `ratio` times as many that have this information."""
        offsets = self.offsets + self.degree * math.log1p(ratio)
        return replace(self, held=ratio * information, offsets=offsets)

    def staged(self, epsilon: float, information: Array | None = None) -> Criterion:
        """The first stand-in, or the one that follows this one at the given M."""
        stage = {"epsilon": np.array(epsilon), "solved": np.zeros_like(self.targets)}
        if information is not None and (local := self.local(information)) is not None:
            stage["solved"] = local.solved
        return replace(self, stage=stage)


def _traces(left: Array, right: Array, first: Array, second: Array) -> Array:
    """Σ_s tr(P·dM_a·Q·dM_b), where P = first·firstᵀ and Q = second·secondᵀ."""
    total = np.zeros((left.shape[1],) * 2)
    for block in blocks(len(left), total.size):
        pu, qu = left[block] @ first[block], left[block] @ second[block]
        if right is left:
            total += ((pu @ pu.mT) * (qu @ qu.mT)).sum(axis=0)
            continue
        pv, qv = right[block] @ first[block], right[block] @ second[block]
        crossed = (pu @ pv.mT) * (qv @ qu.mT)
        straight = (pu @ pu.mT) * (qv @ qv.mT) + (pv @ pv.mT) * (qu @ qu.mT)
        total += (straight + crossed + crossed.mT).sum(axis=0) / 4
    return total


def squares(array: Array) -> Array:
    return np.einsum("...i,...i->...", array, array)


class Determinant(Criterion):
    """Unless it is partial, K must be the identity."""

    @property
    def degree(self) -> int:
        return self.targets.shape[2]

    def _each(self, factor: Array) -> Values:
        triangle = np.linalg.qr(factor)[1] if self.partial else factor
        logarithms = np.log(np.abs(triangle.diagonal(axis1=1, axis2=2)))
        return 2 * logarithms.sum(axis=1)

    def _span(self, factor: Array) -> Array:
        return np.linalg.qr(factor)[0] if self.partial else np.eye(self.degree)

    def _weighing(self, factor: Array) -> tuple[Array, Array, Array]:
        return self._span(factor) * np.sqrt(self.shares)[:, None, None], _NOTHING, _NOTHING

    def _curvature(self, local: Local, left: Array, right: Array) -> Array:
        if self.partial:
            return super()._curvature(local, left, right)
        return _traces(
            left, right, local.root, local.inverse_root
        )  # _outer_curvature would take one of two away

    def _unshared(self, local: Local) -> Array:
        return local.root / np.sqrt(self.shares)[:, None, None]

    def _outer_curvature(self, local: Local, left: Array, right: Array) -> Array:
        return -_traces(left, right, local.root, self._unshared(local))

    def _base(self, local: Local) -> float:
        """Gauss–Markov, C ⪰ KᵀY(YᵀMY)⁻¹YᵀK, and then the inequality of the means."""
        volumes = np.linalg.slogdet(self.targets.mT @ self._unshared(local))[1]
        return 2 * float(self.shares @ volumes) + self.order * math.log(self.order)


class Trace(Criterion):
    faintest = 1e-9

    def _variances(self, factor: Array) -> Values:
        return self._pooled(squares(factor).sum(axis=1))

    def _each(self, factor: Array) -> Values:
        return np.log(self._variances(factor))

    def _weighing(self, factor: Array) -> tuple[Array, Array, Array]:
        scale = np.sqrt(self.shares / self._variances(factor))
        return factor * scale[:, None, None], _NOTHING, _NOTHING

    def _outer_curvature(self, local: Local, left: Array, right: Array) -> Array:
        slopes = np.einsum("smr,smr->sm", left @ local.root, right @ local.root)
        slopes = slopes / np.sqrt(self.shares)[:, None] if self.logged else slopes.sum(axis=0)[None]
        return -slopes.T @ slopes

    def _base(self, local: Local) -> float:
        return elfving_bound(self, self.targets, local.root)


def elfving_bound(criterion: Criterion, targets: Array, root: Array) -> float:
    """tr(KᵀM⁻K) ≥ tr(KᵀY)²/tr(YᵀMY) for any Y, and tr(YᵀMY) is at most the peak."""
    reaches = np.einsum("spr,spr->s", targets, root) / np.sqrt(criterion.shares)
    return 2 * float(criterion.shares @ np.log(np.abs(criterion._pooled(reaches))))
