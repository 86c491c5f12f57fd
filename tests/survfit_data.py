"""Small, heavily tied data for survfit's tests, and its estimators by definition."""

import numpy as np
import pandas as pd


def first_events(n=80, seed=0):
    rng = np.random.default_rng(seed)
    time, cause = rng.integers(1, 60, n), rng.integers(0, 3, n)
    entry = np.floor(time * rng.uniform(size=n)) * (np.arange(n) % 3 == 0)
    return pd.DataFrame(
        {"id": range(n), "start": entry, "stop": time, "to": cause, "state": 0}
        | _design(rng, np.arange(n))
    )


def histories(n=60, seed=0):
    """States 1 and 2 lead to each other and to 3. Subjects begin in either."""
    rng, rows = np.random.default_rng(seed), []
    for subject in range(n):
        now, state = 0, rng.integers(1, 3)
        while state in (1, 2):
            later, to = now + rng.integers(1, 25), rng.choice([0, 3 - state, 3 - state, 3])
            rows.append((subject, now, later, to, state))
            now, state = later, to
    data = pd.DataFrame(rows, columns=["id", "start", "stop", "to", "state"])
    return data.assign(**_design(rng, data["id"].to_numpy()))


def recurrences(n=70, seed=0):
    """Status 1 recurs, and 2 is death."""
    data = histories(n, seed)
    return data.assign(to=data["to"].map({0: 0, 1: 1, 2: 1, 3: 2}), state=0)


def _design(rng, subject):
    n = subject.max() + 1
    each = {"arm": np.arange(n) % 2, "w": rng.uniform(0.7, 1.5, n), "count": rng.integers(1, 4, n)}
    each |= {"site": np.arange(n) // 2 % 3, "pair": np.arange(n) // 2}
    return {name: values[subject] for name, values in each.items()}


def product_integral(data, weights, times, recurrent=False):
    """Multiply the matrices I + dA over the times up to each of `times`: (times, 4 states)."""
    start, stop, to, state = (data[name].to_numpy() for name in ("start", "stop", "to", "state"))
    opens = start == 0
    value = np.bincount(state[opens], weights[opens], 4) / weights[opens].sum()
    found = {0: value}
    for time in range(1, max(times) + 1):
        step, at_risk = np.eye(4), weights * ((start < time) & (time <= stop))
        for row in np.flatnonzero((stop == time) & (to > 0)):
            share = weights[row] / at_risk[state == state[row]].sum()
            step[state[row], to[row]] += share
            step[state[row], state[row]] -= 0 if recurrent and to[row] == 1 else share
        found[time] = value = value @ step
    return np.array([found[time] for time in times])
