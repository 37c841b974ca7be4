"""The spikes that a measure stands for, and their fit, as tables and pictures."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from fwcli.core.arrays import Values
from fwcli.core.domain import lattice
from fwcli.core.measure import Measure
from fwcli.core.view import Layer, View
from fwcli.problems.spikes.signal import Signal

# Spikes whose kernels correlate more than this may be twins.
ALIKE = 0.99
# A spike below this share of the signal is a zero that rounding has left.
NEGLIGIBLE = 1e-10
# Points per axis: smooth at the width of a page.
CURVE, FIELD = 601, 61


class Answer:
    def __init__(self, signal: Signal, measure: Measure, signed: bool, name: str) -> None:
        self.signal, self.signed, self.name = signal, signed, name
        places, group = np.unique(measure.atoms[:, :-1], return_inverse=True, axis=0)
        amplitudes = np.bincount(group.ravel(), measure.weights * measure.atoms[:, -1])
        shapes = signal.shapes(places)
        parts = np.abs(amplitudes) * np.linalg.norm(signal.whitened(shapes), axis=1)
        real = parts > NEGLIGIBLE * np.linalg.norm(signal.target)
        self.places, self.amplitudes, self.shapes = places[real], amplitudes[real], shapes[real]
        self._atoms = len(self.places)
        while self._joined():
            pass
        left = signal.y - self.amplitudes @ self.shapes
        self.baseline = float(np.average(left, weights=signal.weights)) * signal.baseline
        self.residuals = left - self.baseline

    def _joined(self) -> bool:
        """Join some twins at their centre, where the squares rise by less than one row's share.

        Under noise the exact optimum often splits a spike in two, which the data cannot tell.
        """
        signal, sizes = self.signal, self.amplitudes
        parts = signal.whitened(sizes[:, None] * self.shapes)
        left = signal.target - parts.sum(axis=0)
        units = parts / (np.linalg.norm(parts, axis=1, keepdims=True) + 1e-300)
        likeness = np.triu(units @ units.T, 1) * (np.outer(sizes, sizes) > 0)
        kept, free = np.ones((2, len(sizes)), bool)
        for one in np.argsort(-likeness.max(axis=1, initial=0)):
            pair = [one, other := int(likeness[one].argmax())]
            if likeness[one, other] < ALIKE or not free[pair].all():
                continue
            centre = sizes[pair] @ self.places[pair] / (size := sizes[pair].sum())
            shape = signal.shapes(signal.box.project(centre[None]))[0]
            after = left + parts[pair].sum(axis=0) - signal.whitened(size * shape)
            if after @ after <= left @ left * (1 + 1 / np.count_nonzero(signal.weights)):
                left, free[pair], kept[other] = after, False, False
                self.places[one], sizes[one], self.shapes[one] = centre, size, shape
        self.places, self.amplitudes, self.shapes = (
            self.places[kept],
            sizes[kept],
            self.shapes[kept],
        )
        return not kept.all()

    def _refitted(self) -> Values:
        """Least squares at the same places, which undoes the penalty's pull towards zero."""
        if not len(self.places):
            return np.empty(0)
        system = self.signal.whitened(self.shapes).T, self.signal.target
        return np.asarray((np.linalg.lstsq if self.signed else scipy.optimize.nnls)(*system)[0])

    def spikes(self) -> dict[str, Values]:
        names = [n + "_" * n.endswith("amplitude") for n in self.signal.box.names]
        found = {"amplitude": self.amplitudes, "refitted_amplitude": self._refitted()}
        return dict(zip(names, self.places.T, strict=True)) | found

    def rows(self) -> dict[str, Values]:
        return {"fitted": self.signal.y - self.residuals, "residual": self.residuals}

    def summary(self) -> dict[str, Any]:
        count, weights = len(self.places), self.signal.weights
        spread = float(np.sqrt(weights @ self.residuals**2 / np.count_nonzero(weights)))
        found = {
            "title": f"Spikes in {self.name}",
            "headline": f"{count or 'No'} spike{'s' * (count != 1)}, with residuals whose root "
            f"mean square is {spread:.3g}.",
            "spikes": count,
            "total_amplitude": float(np.abs(self.amplitudes).sum()),
            "residual_rms": spread,
        }
        if self.signal.baseline:
            found["baseline"] = self.baseline
        if count < self._atoms:
            found["caution"] = (
                f"J and the gap are those of the {self._atoms} spikes in atoms.csv. Some are twins "
                "that the data cannot tell from one spike, and spikes.csv has them joined."
            )
        return found

    def correlation(self, penalty: float) -> View:
        """What stands for h: at the optimum it touches the penalty at each spike."""
        signal, box = self.signal, self.signal.box
        product = signal.product(signal.whitened(self.residuals)).value
        if box.dim == 1:
            line, levels = lattice(box, CURVE), np.array([1, -1][: 1 + self.signed]) * penalty
            layers = [
                Layer("line", line[:, 0], product(line)),
                Layer("level", line[:0, 0], levels, label="penalty"),
                Layer("points", self.places[:, 0], product(self.places), None, "spikes", "red"),
            ]
        else:  # any further parameters are as at the first spike
            xs, ys = np.linspace(box.lower[:2], box.upper[:2], FIELD).T
            points = np.tile(np.r_[self.places, box.lower[None]][0], (FIELD**2, 1))
            points[:, 0], points[:, 1] = np.tile(xs, FIELD), np.repeat(ys, FIELD)
            layers = [
                Layer("field", xs, ys, product(points).reshape(FIELD, FIELD), "correlation"),
                Layer("points", self.places[:, 0], self.places[:, 1], None, "spikes", "red"),
            ]
        axes = (*box.names, "correlation")[:2]
        caption = "At the optimum it is greatest at the spikes, so that no new one would pay."
        return View(
            "influence",
            "The residuals' correlation with a spike",
            axes[0],
            axes[1],
            layers,
            caption=caption,
        )

    def views(self) -> list[View]:
        signal = self.signal
        varying = np.flatnonzero(np.ptp(signal.columns, axis=1))
        names = [signal.kernel.names[signal.box.dim + axis] for axis in varying]
        axes = [np.unique(column, return_inverse=True) for column in signal.columns[varying]]
        if len(axes) == 2 and len(axes[0][0]) * len(axes[1][0]) <= 2 * len(signal.y):
            return [self._images(names, axes), self._spikes()]
        x = signal.columns[varying[0]] if len(axes) == 1 else np.arange(1.0, len(signal.y) + 1)
        label, order = names[0] if len(axes) == 1 else "row", np.argsort(x, kind="stable")
        fit = [
            Layer("points", x, signal.y, None, "signal", "grey"),
            Layer("line", x[order], (signal.y - self.residuals)[order], None, "fit", "blue"),
        ]
        left = [
            Layer("points", x, self.residuals, None, "", "grey"),
            Layer("level", x[:0], np.zeros(1)),
        ]
        panels = [
            View("fit", "The fit", label, self.name, fit),
            View("left", "Residuals", label, "residual", left),
        ]
        return [View("signal", "The signal and its fit", "", "", [], panels=panels), self._spikes()]

    def _images(self, names: list[str], axes: list[tuple[Values, Values]]) -> View:
        (xs, across), (ys, up), y, panels = *axes, self.signal.y, []
        limits = float(y.min()), float(y.max())
        for title, values in (
            ("Signal", y),
            ("Fit", y - self.residuals),
            ("Residuals", self.residuals),
        ):
            image = np.full((len(ys), len(xs)), np.nan)
            image[up, across] = values
            layers = [
                Layer("image", xs, ys, image, z_limits=None if title == "Residuals" else limits)
            ]
            panels.append(View(title.lower(), title, names[0], names[1], layers, equal_axes=True))
        return View("signal", "The signal and its fit", "", "", [], panels=panels)

    def _spikes(self) -> View:
        box, first = self.signal.box, self.places[:, 0]
        limits = [
            (low, high) if low < high else None
            for low, high in zip(box.lower, box.upper, strict=True)
        ]
        if box.dim == 1:
            layers = [
                Layer("stems", first, self.amplitudes),
                Layer("level", first[:0], np.zeros(1)),
            ]
            return View(
                "spikes", "The spikes", box.names[0], "amplitude", layers, x_limits=limits[0]
            )
        layers = [
            Layer("points", first[own], self.places[own, 1], np.abs(self.amplitudes[own]), label)
            for label, own in (("positive", self.amplitudes > 0), ("negative", self.amplitudes < 0))
            if own.any() or label == "positive"
        ]
        caption = "A dot's area is its amplitude."
        return View(
            "atoms",
            "The spikes",
            box.names[0],
            box.names[1],
            layers,
            x_limits=limits[0],
            y_limits=limits[1],
            caption=caption,
        )
