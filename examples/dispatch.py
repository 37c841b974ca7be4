"""A simulation: where should the idle ambulances of a 10 km square town wait?

An ambulance that comes free waits at a post drawn from the measure. Each call goes to the nearest
free one, and is left to a neighbouring town if there is none.
"""

import numpy as np

CALLS = 500
AMBULANCES = 6
MINUTES_BETWEEN_CALLS = 20.0
MINUTES_PER_JOB = 45.0
MINUTES_PER_KM = 1.5
MINUTES_FROM_NEXT_TOWN = 20.0
DISTRICTS = np.array([[2.5, 3.0], [7.5, 7.0], [8.0, 2.0]])
SHARES = [0.5, 0.35, 0.15]


def free_ambulances(rng):
    """How many are free as each call comes in."""
    times = np.cumsum(rng.exponential(MINUTES_BETWEEN_CALLS, CALLS))
    jobs = rng.exponential(MINUTES_PER_JOB, CALLS)
    busy_until, free = [], []
    for time, job in zip(times.tolist(), jobs.tolist(), strict=True):
        busy_until = [end for end in busy_until if end > time]
        free.append(AMBULANCES - len(busy_until))
        if free[-1]:
            busy_until.append(time + job)
    return np.array(free)


def call_places(rng, count):
    return DISTRICTS[rng.choice(len(SHARES), count, p=SHARES)] + rng.normal(0, 0.8, (count, 2))


def response_time(atoms, weights, seed):
    """The mean minutes from a call to an ambulance's arrival, over about a simulated week."""
    rng = np.random.default_rng(seed)
    free = free_ambulances(rng)
    places = call_places(rng, CALLS)
    posts = atoms[rng.choice(len(weights), (CALLS, AMBULANCES), p=weights)]
    minutes = MINUTES_PER_KM * np.linalg.norm(posts - places[:, None], axis=2)
    minutes[np.arange(AMBULANCES) >= free[:, None]] = MINUTES_FROM_NEXT_TOWN
    return minutes.min(axis=1).mean()
