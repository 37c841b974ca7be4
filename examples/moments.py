"""A function: the distribution on [0, 1] that has a given mean and the most spread."""


def objective(atoms, weights):
    """Minus the variance, plus a penalty for a mean other than 0.3. atoms has shape (k, 1)."""
    x = atoms[:, 0]
    mean = weights @ x
    return 10 * (mean - 0.3) ** 2 - (weights @ x**2 - mean**2)


def influence(atoms, weights, points):
    """Optional: the derivative of the objective in the mass at each point, up to a constant."""
    mean = weights @ atoms[:, 0]
    x = points[:, 0]
    return 20 * (mean - 0.3) * x - x**2 + 2 * mean * x
