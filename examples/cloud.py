"""Particles that match a cloud of 500 points in 20 dimensions, written in PyTorch.

The cloud has two clusters. J is the energy distance to it, which is zero only for the cloud itself.
"""

import torch

generator = torch.Generator().manual_seed(0)
CLOUD = torch.randn(500, 20, generator=generator, dtype=torch.float64)
CLOUD[:150] += 3
WITHIN = torch.cdist(CLOUD, CLOUD).mean()


def energy(atoms, weights):
    across = weights @ torch.cdist(atoms, CLOUD).mean(dim=1)
    among = weights @ torch.cdist(atoms, atoms) @ weights
    return 2 * across - among - WITHIN
