"""Write the simulated tables that the study files in this folder read."""

from pathlib import Path

import numpy as np
import pandas as pd

rng = np.random.default_rng(0)


def save(name, digits, **columns):
    pd.DataFrame(columns).round(digits).to_csv(Path(__file__).with_name(name), index=False)


wavelength = np.linspace(500, 560, 241)
lines = {515: 3.0, 519: 1.5, 533: -1.0, 548: 2.0}
intensity = 4 + sum(a / (1 + ((wavelength - at) / 1.5) ** 2) for at, a in lines.items())
save("lines.csv", 3, wavelength=wavelength, intensity=rng.normal(intensity, 0.05))

time = np.linspace(0, 8, 81)
save("decays.csv", 4, time=time, signal=rng.normal(2 * np.exp(-3 * time) + np.exp(-time / 2), 1e-3))

line, column = np.indices((24, 24)).reshape(2, -1)
stars = {(5.3, 6.1): 1.0, (9.0, 7.9): 0.7, (17.2, 15.9): 1.5, (4.0, 19.4): 0.5}
light = sum(a * np.exp(-((column - x) ** 2 + (line - y) ** 2) / 4.5) for (x, y), a in stars.items())
save("stars.csv", 3, line=line, column=column, brightness=rng.normal(light, 0.03))
