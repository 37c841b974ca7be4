"""Write the simulated tables that the study files in this folder read."""

from pathlib import Path

import numpy as np
import pandas as pd

rng = np.random.default_rng(0)


def save(name, **columns):
    pd.DataFrame(columns).round(3).to_csv(Path(__file__).with_name(name), index=False)


# A drug given by mouth to 24 people, of whom a third clear it slowly.
subject, time = np.repeat(np.arange(24), 6), np.tile([0.5, 1, 2, 4, 8, 12], 24)
ka = rng.lognormal(np.log(1.5), 0.25, 24)[subject]
ke = (np.where(np.arange(24) % 3, 0.3, 0.08) * rng.lognormal(0, 0.1, 24))[subject]
level = 10 * ka / (ka - ke) * (np.exp(-ke * time) - np.exp(-ka * time))
save("drug.csv", subject=subject + 1, dose=10, time=time, level=rng.normal(level, 0.5))

# Events that are only known to lie between two visits, or after the last.
event, visits = 20 * rng.weibull(1.5, (80, 1)), rng.integers(2, 9, (80, 6)).cumsum(axis=1)
left = np.where(visits < event, visits, 0).max(axis=1)
save("visits.csv", left=left, right=np.where(visits >= event, visits, np.inf).min(axis=1))

# Points on either of two lines.
x, steep = rng.uniform(-1, 1, 100), rng.random(100) < 0.4
save("lines.csv", x=x, y=rng.normal(np.where(steep, 2 * x, 1 - 0.5 * x), 0.25))

# How many species were caught once, twice, and so on. Those never caught are unknown.
caught = rng.poisson(rng.gamma(0.7, 6, 600))
times, species = np.unique(caught[caught > 0], return_counts=True)
save("catches.csv", times=times, species=species)

# The mean and the variance of six measurements of each unit.
samples = rng.normal(rng.choice([0, 3], (60, 1)), rng.choice([1, 2], (60, 1)), (60, 6))
save("samples.csv", mean=samples.mean(axis=1), var=samples.var(axis=1, ddof=1), m=6)

# Deaths in the two arms of a trial at 30 centres, of which a third have sicker patients.
centre, treated = np.repeat(np.arange(30), 2), np.tile([0, 1], 30)
baseline = np.where(np.arange(30) % 3, -2.6, -1.4) + rng.normal(0, 0.15, 30)
patients = rng.integers(80, 400, 60)
deaths = rng.binomial(patients, 1 / (1 + np.exp(0.3 * treated - baseline[centre])))
save("trials.csv", centre=centre + 1, treated=treated, patients=patients, deaths=deaths)
