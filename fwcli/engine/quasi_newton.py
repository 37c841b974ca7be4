"""The BFGS update and the line search of every quasi-Newton method here.

Nocedal and Wright, Numerical Optimization (2006), chapters 3, 6 and 7. A `step` is the change in
the variables, and its `change` is that in the gradient.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from fwcli.core.arrays import Array, Values

# A step and its change that are this near to orthogonal say nothing of the curvature.
LEAST_COSINE = 1e-10
# Armijo's condition: a step must gain this share of what the slope promises. The usual value.
SUFFICIENT = 1e-4
# Enough halvings to make a step vanish beside the first, to nine digits.
MOST_TRIALS = 30


def curves_upward(step: Array, change: Array) -> Array:
    """The curvature condition, without which an update would not stay positive definite."""
    size = np.abs(step).max(axis=-1) * np.abs(change).max(axis=-1)
    return np.asarray(np.vecdot(step, change) > LEAST_COSINE * size + 1e-150)


def bfgs_factor(step: Array, change: Array, image: Array) -> Array:
    """u such that BFGS adds step·uᵀ + u·stepᵀ to the inverse Hessian H. `image` is H·change.

    It is zero where the curvature condition fails. Leading axes are a batch.
    """
    curvature = np.where(curves_upward(step, change), np.vecdot(step, change), np.inf)[..., None]
    return ((1 + np.vecdot(change, image)[..., None] / curvature) * step / 2 - image) / curvature


def bfgs(inverse: Array, step: Array, change: Array) -> Array:
    """The updated inverse Hessian, or a batch of them."""
    factor = bfgs_factor(step, change, (inverse @ change[..., None])[..., 0])
    half = step[..., :, None] * factor[..., None, :]
    return inverse + half + half.mT


def lbfgs(
    gradient: Values,
    pairs: Iterable[tuple[Values, Values]],
    metric: Values | float = 1.0,
    rescaled: bool = False,
) -> Values:
    """H·gradient, where H is the identity updated by each (step, change), oldest first.

    Inner products are weighted by `metric`. If `rescaled`, the identity is first scaled to the
    curvature of the last pair.
    """
    kept = [(s, y, 1 / product) for s, y in pairs if (product := s @ (metric * y)) > 0]
    shares = []
    for step, change, scale in reversed(kept):
        shares.append(scale * step @ (metric * gradient))
        gradient = gradient - shares[-1] * change
    if rescaled and kept:
        _, change, scale = kept[-1]
        gradient = gradient / (scale * change @ (metric * change))
    for (step, change, scale), share in zip(kept, reversed(shares), strict=True):
        gradient = gradient + (share - scale * change @ (metric * gradient)) * step
    return gradient


class Accepted(NamedTuple):
    share: float  # of the full step
    value: float


def line_search(
    value: Callable[[float], float],
    height: float,
    promise: float,
    *,
    sufficient: float = SUFFICIENT,
    noise: float = 0.0,
    shortest: float = 0.0,
    steep: Callable[[Accepted], bool] | None = None,
) -> Accepted | None:
    """A share of a step that meets Armijo's condition, from 1 down by halves; None if none does.

    `value(t)` is the function at share t, and may be infinite or NaN. It is `height` at 0, where
    its slope is −`promise`. A rise within the `noise` is forgiven. Given `steep`, which says that
    the function still falls steeply at an accepted share, the search goes on by doubling and
    bisection until the weak Wolfe conditions hold. Without it, the last call of `value` was at
    the share returned.
    """
    low, high, share, found = 0.0, math.inf, 1.0, None
    for _ in range(MOST_TRIALS):
        if share < shortest:
            break
        if (lower := value(share)) <= height - sufficient * share * promise + noise:
            low, found = share, Accepted(share, lower)
            if steep is None or not steep(found):
                break
        else:
            high = share
        share = (low + high) / 2 if high < math.inf else 2 * low
    return found
