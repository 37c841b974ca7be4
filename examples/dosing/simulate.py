"""Write the simulated study that study.yaml reads, in NONMEM's layout."""

from pathlib import Path

import numpy as np
import pandas as pd

rng = np.random.default_rng(0)
KA, INTERVAL, DOSES, TIMES = 1.2, 12, 4, np.array([1, 3, 11.5, 37, 39, 42, 48, 60])
rows = []
for subject in range(1, 21):
    weight = round(rng.uniform(50, 95))
    clearance = (2 if subject % 3 == 0 else 6) * rng.lognormal(0, 0.12)  # a third clear it slowly
    volume = 0.6 * rng.lognormal(0, 0.12) * weight
    ke, since = clearance / volume, np.maximum(TIMES[:, None] - INTERVAL * np.arange(DOSES), 0)
    amounts = 300 * KA / (KA - ke) * (np.exp(-ke * since) - np.exp(-KA * since)).sum(axis=1)
    levels = (amounts / volume * rng.lognormal(0, 0.1, len(TIMES))).round(2)
    rows.append((subject, 0, 300, DOSES - 1, INTERVAL, None, weight))
    rows += [(subject, t, *[None] * 3, y, weight) for t, y in zip(TIMES, levels, strict=True)]
table = pd.DataFrame(rows, columns=["ID", "TIME", "AMT", "ADDL", "II", "DV", "WT"])
table.to_csv(Path(__file__).with_name("study.csv"), index=False, na_rep=".", float_format="%g")
