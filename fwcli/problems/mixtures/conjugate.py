"""The Newton equations of a crowd of atoms, solved by conjugate gradients.

Coordinates are in units of σ. Each atom has 1 + dim variables: its weight, and weight times shift.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fwcli.core.arrays import Array, Points, Values, squared_distances

# Per solve. A step that is only roughly Newton's still descends, and the next one corrects it.
CONJUGATE_STEPS = 40
# Solves per step; after each, the atoms that it would overdraw are emptied.
MOST_SOLVES = 3


def centred(triangles: Array, left: Points, right: Points) -> Array:
    """From upper triangles of sums of (1, y)(1, y)ᵀ to sums of (1, y − left)(1, y − right)ᵀ."""
    size = 1 + left.shape[1]
    first, second = np.triu_indices(size)
    moments = np.empty((len(left), size, size))
    moments[:, first, second] = moments[:, second, first] = triangles
    moments[:, 1:] -= left[:, :, None] * moments[:, :1]
    moments[:, :, 1:] -= right[:, None] * moments[:, :, :1]
    return moments


def _couples(x: Points) -> Array:
    """Disjoint pairs of atoms, shape (pairs, 2), the nearest paired first. One may be left over."""
    single, pairs = np.arange(len(x)), [np.empty((0, 2), dtype=int)]
    while len(single) > 1:
        distances = squared_distances(x[single], x[single])
        np.fill_diagonal(distances, np.inf)
        nearest, own = distances.argmin(axis=1), np.arange(len(single))
        mutual = nearest[nearest] == own
        if not mutual.any():  # rounding has broken the symmetry
            break
        first = mutual & (own < nearest)
        pairs.append(np.column_stack([single[first], single[nearest[first]]]))
        single = single[~mutual]
    return np.concatenate(pairs)


class System:
    """The Hessian as products with K, plus a block per atom.

    Its worst conditioning is between near neighbours, so the preconditioner inverts a block for
    each couple of atoms.
    """

    def __init__(
        self,
        kernel: Array,
        x: Points,
        mass: Values,
        weights: Values,
        density: Values,
        lifted: Array,
        products: Array,
    ) -> None:
        self.x, self.mass = x, mass
        root, products = np.sqrt(weights), products.astype(np.float32)
        # BLAS is faster on a multiple of eight columns.
        self.lifted = np.pad(lifted, ((0, 0), (0, -lifted.shape[1] % 8))).astype(np.float32)
        self.kernel = (kernel * (root / density)).astype(np.float32)
        np.maximum(self.kernel, 1e-18, out=self.kernel)  # smaller squares are slow subnormals
        moments = centred(self.kernel @ (products * root.astype(np.float32)[:, None]), x, x)
        self.gram = centred(np.square(self.kernel) @ products, x, x)
        self.couples = _couples(x)
        left, right = self.couples.T
        self.cross = centred((self.kernel[left] * self.kernel[right]) @ products, x[left], x[right])
        # −∇²D / w. Mirroring its negative part keeps the system positive definite.
        bend = moments[:, :1, :1] * np.eye(x.shape[1]) - moments[:, 1:, 1:]
        try:
            np.linalg.cholesky(bend)
        except np.linalg.LinAlgError:
            values, vectors = np.linalg.eigh(bend)
            bend = (vectors * np.abs(values)[:, None]) @ vectors.transpose(0, 2, 1)
        self.bend = np.zeros_like(self.gram)
        self.bend[:, 1:, 1:] = bend / mass[:, None, None]

    def _gram_times(self, step: Array) -> Array:
        scale, size = np.abs(step).max() + 1e-300, step.shape[1]
        spread = np.zeros((len(step), self.lifted.shape[1]), dtype=np.float32)
        spread[:, 0] = (step[:, 0] - np.einsum("jc,jc->j", step[:, 1:], self.x)) / scale
        spread[:, 1:size] = step[:, 1:] / scale
        change = np.einsum("ic,ic->i", self.kernel.T @ spread, self.lifted)
        sums = (self.kernel @ (self.lifted * change[:, None]))[:, :size].astype(float) * scale
        sums[:, 1:] -= sums[:, :1] * self.x
        return sums

    def _preconditioner(self, own: Array, free: Array) -> Callable[[Array], Array]:
        size = own.shape[1]
        left, right = self.couples.T
        blocks = np.block([[own[left], self.cross], [self.cross.transpose(0, 2, 1), own[right]]])
        used = free[self.couples].reshape(-1, 2 * size)
        inverse = np.linalg.inv(
            np.where(used[:, None] & used[:, :, None], blocks, np.eye(2 * size))
        )
        single = np.setdiff1d(np.arange(len(own)), self.couples)
        alone = np.linalg.inv(own[single])

        def apply(residual: Array) -> Array:
            guess = np.empty_like(residual)
            coupled = inverse @ residual[self.couples].reshape(-1, 2 * size, 1)
            guess[self.couples] = coupled.reshape(-1, 2, size)
            guess[single] = (alone @ residual[single, :, None])[:, :, 0]
            return guess * free

        return apply

    def solve(self, slope: Array, free: Array, damping: float) -> Array:
        """A truncated Newton step in the free variables."""
        metric = np.einsum("jcc->jc", self.gram) + self.gram[:, :1, 0]
        metric[:, 1:] += 1 / self.mass[:, None]
        local = self.bend + (damping + 1e-5) * metric[:, :, None] * np.eye(slope.shape[1])

        def times(step: Array) -> Array:
            return self._gram_times(step) + (local @ step[:, :, None])[:, :, 0]

        step, free = np.zeros(slope.shape), free.copy()
        steepest = np.abs(slope).max()
        accuracy = 0.1 if steepest > 1e-3 else 0.02
        for _ in range(MOST_SOLVES):
            precondition = self._preconditioner(self.gram + local, free)
            step = _conjugate_gradients(times, precondition, -slope, step, free, accuracy)
            overdrawn = self.mass + step[:, 0] < 0
            if not overdrawn.any():
                break
            step[overdrawn], free[overdrawn] = 0, False
            step[overdrawn, 0] = -self.mass[overdrawn]
        return step


def _conjugate_gradients(
    times: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    goal: Array,
    step: Array,
    free: Array,
    accuracy: float,
) -> Array:
    """Improve the free entries of the step towards times(step) = goal."""
    enough = accuracy**2 * np.vdot(goal * free, precondition(goal * free))
    residual = (goal - times(step) if step.any() else goal) * free
    direction = precondition(residual)
    size = np.vdot(residual, direction)
    for _ in range(CONJUGATE_STEPS):
        if size <= enough:
            break
        image = times(direction) * free
        curvature = np.vdot(direction, image)
        if curvature <= 0:
            break
        step, residual = step + size / curvature * direction, residual - size / curvature * image
        guess = precondition(residual)
        size, last = np.vdot(residual, guess), size
        direction = guess + size / last * direction
    return step
