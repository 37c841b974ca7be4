"""A drug whose elimination saturates, so that its level has no formula."""

import numpy as np

STEP = 0.25  # hours; every time in the table is a multiple


def log_likelihood(dose, time, level, ka, most):
    """By Runge and Kutta's method, in operations that take numbers and arrays alike."""

    def slope(t, c):
        return dose * ka * np.exp(-ka * t) - most * c / (20 + c)

    c = found = 0.0
    for t in np.arange(0, time.max(), STEP):
        k1 = slope(t, c)
        k2 = slope(t + STEP / 2, c + STEP / 2 * k1)
        k3 = slope(t + STEP / 2, c + STEP / 2 * k2)
        c = c + STEP / 6 * (k1 + 2 * k2 + 2 * k3 + slope(t + STEP, c + STEP * k3))
        found = np.where(time == t + STEP, c, found)
    return -(((level - found) / 0.5) ** 2) / 2 - np.log(0.5 * np.sqrt(2 * np.pi))
