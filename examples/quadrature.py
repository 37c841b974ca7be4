"""A few weighted points that stand in for a random demand Y, which is N(0.5, 0.15²).

J is their squared kernel distance (MMD²) from the distribution of Y.
"""

import numpy as np

MEAN, SD, WIDTH = 0.5, 0.15, 0.3


def kernel(x, y, variance=0.0):
    """A Gaussian kernel, or its mean when noise of this variance is added to y."""
    total = WIDTH**2 + variance
    return WIDTH / np.sqrt(total) * np.exp(-((x - y) ** 2) / (2 * total))


def objective(atoms, weights):
    among = weights @ kernel(atoms, atoms.T) @ weights
    across = weights @ kernel(atoms[:, 0], MEAN, SD**2)
    return among - 2 * across + kernel(MEAN, MEAN, 2 * SD**2)


def influence(atoms, weights, points, seed=None):
    """With a seed, from one simulated demand. Without one, exactly."""
    if seed is None:
        pull = kernel(points[:, 0], MEAN, SD**2)
    else:
        pull = kernel(points[:, 0], np.random.default_rng(seed).normal(MEAN, SD))
    return 2 * (kernel(points, atoms.T) @ weights - pull)
