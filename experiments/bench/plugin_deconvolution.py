"""Gaussian deconvolution as a plugin would write it: features, a loss, and nothing else."""

from __future__ import annotations

import numpy as np

import fwcli
from fwcli.plugin import SmoothLinearLoss


class PluginDeconvolution(SmoothLinearLoss):
    def __init__(self, y: np.ndarray) -> None:
        self.y, self.domain = y, fwcli.Box(y.min(), y.max())

    @property
    def width(self) -> int:
        return len(self.y)

    def features(self, points: np.ndarray) -> np.ndarray:
        return np.exp(-0.5 * (self.y - points) ** 2) / np.sqrt(2 * np.pi)

    def pullback(self, points: np.ndarray, slope: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        features = self.features(points)
        return features @ slope, (features * (self.y - points)) @ slope[:, None]

    def loss(self, mean: np.ndarray) -> float:
        return -float(np.log(mean).mean())

    def loss_slope(self, mean: np.ndarray) -> np.ndarray:
        return -1 / (len(mean) * mean)

    def loss_curvature(self, mean: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return (columns / mean) @ (columns / mean).T / len(mean)
