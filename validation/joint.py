"""JointModel: bias and coverage of coefficients, variances and a new subject's outlook."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import exprel, roots_hermitenorm

import statsurv as ss
from validation.study import Study, accuracy, estimates, watch

MEAN, COV, ERROR = np.array([0.0, 0.2]), np.diag([1.0, 0.09]), 0.5
MARKER = {
    "mean slope": ("mean", "t"),
    "intercept's variance": ("variance", "Intercept"),
    "slope's variance": ("variance", "t"),
    "error's variance": ("variance", "error"),
}
SEEN = pd.DataFrame({"id": 0, "t": [0, 0.5, 1], "w": [0, 0.3, 0.2]})
# Changes to the simulator's defaults, the subjects, and the replicates.
SETTINGS = {
    "exact, 100": ({}, 100, 300),
    "exact, 800": ({}, 800, 200),
    "intervals, 150": ({"visits": 8}, 150, 200),
    "half exact, 400": ({"visits": 8, "exact": 0.5}, 400, 150),
    "delayed entry, 200": ({"entry": lambda rng, n: rng.uniform(-0.5, 1.5, n).clip(0)}, 200, 150),
}


def true_outlook():
    """Give survival from time 1 to 2 for z = 0, given the measurements `SEEN`."""
    f, (z, weights) = np.vander(SEEN["t"], 2, increasing=True), roots_hermitenorm(40)
    cov = np.linalg.inv(np.linalg.inv(COV) + f.T @ f / ERROR**2)
    mean = MEAN + cov @ f.T @ (SEEN["w"] - f @ MEAN) / ERROR**2
    a, b = mean[:, None] + np.linalg.cholesky(cov) @ np.reshape(np.meshgrid(z, z), (2, -1))
    hazards = [t / 5 * np.exp(1.5 * a) * exprel(1.5 * b * t) for t in (1, 2)]
    alive, later = np.exp(-np.array(hazards)) @ np.outer(weights, weights).ravel()
    return later / alive


def one(changes, n, rng):
    subjects, visits = ss.simulate.joint(n, **changes, seed=rng)
    outcome = "Interval(left, right)" if "left" in subjects else "Surv(time, status)"
    options = {"subject": "id", "measurements": visits, "marker": "w ~ t", "time": "t"}
    options["entry"] = "entry" if "entry" in subjects else None
    res, warned = watch(ss.JointModel.from_formula(f"{outcome} ~ z", subjects, **options).fit)
    if not res.mle_retvals["converged"]:
        return None
    marker = res.marker_model.summary().join(res.marker_model.conf_int())
    rows = {name: marker.loc[key] for name, key in MARKER.items()}
    outlook = res.get_prediction({"id": 0, "z": 0}, measurements=SEEN, times=[2])
    rows["outlook"] = outlook.summary_frame().iloc[0]
    found = estimates(res.params, res.bse) | {"warned": warned}
    for name, row in rows.items():
        found |= {name: row["estimate"], f"{name} se": row["se"]}
        found |= {f"{name} lower": row["ci_lower"], f"{name} upper": row["ci_upper"]}
    return found


def main():
    study = Study("joint", "The joint model", replicates=300)
    of_marker = dict(zip(MARKER, [MEAN[1], *COV.diagonal(), ERROR**2], strict=True))
    truth = {"w": 1.5, "z": -0.5, **of_marker, "outlook": true_outlook()}
    about = """The defaults of `simulate.joint`: a strong effect, and common events that end the
        measurements. "outlook" is survival from time 1 to 2, for z = 0 and the measurements 0, 0.3
        and 0.2 at times 0, 0.5 and 1. Intervals come from 8 examinations."""
    for name, (changes, n, replicates) in SETTINGS.items():
        drawn = study.run(partial(one, changes, n), replicates)
        counts = f"Replicates: {len(drawn)}, of which {drawn['warned'].sum()} warned."
        study.add(f"{name.capitalize()} subjects", accuracy(drawn, truth), f"{about} {counts}")
        about = ""
    study.save()


if __name__ == "__main__":
    main()
