"""Small Cox-Aalen samples of every shape, and the model that suits each."""

import numpy as np

import statsurv as ss

# One kind of data for each estimator: its additive part, and how it is simulated.
KINDS = {
    "equations": ("x", {}),
    "binned": ("x", {"visits": 3, "exact": 0.4}),
    "stratified": ("arm", {"visits": 3, "exact": 0.4}),
}


def sample(kind, n=120, *, long=False, seed=1):
    def change(rng, n):
        return {"start": rng.uniform(0.1, 2, n), "z2": rng.normal(size=n), "x": rng.random(n)}

    data = ss.simulate.cox_aalen(
        n,
        additive={"Intercept": 0.3, "x": 0.3, "arm": 0.2},
        covariates=lambda rng, n: {
            "z1": rng.integers(0, 2, n) * 1.0,
            "z2": rng.normal(size=n),
            "x": rng.random(n),
            "arm": rng.integers(0, 2, n) * 1.0,
        },
        change=change if long else None,
        censoring=lambda rng, n: rng.uniform(1, 5, n).clip(max=3),
        seed=seed,
        **KINDS[kind][1],
    )
    return data if long else data.assign(id=np.arange(n))


def model(data, additive="x", transformation="po", terms="z1 + z2", **options):
    outcome = "Surv(time, status)" if "time" in data else "Interval(left, right)"
    if "start" in data:
        options |= {"subject": "id", "start": "start"}
    return ss.CoxAalenModel.from_formula(
        f"{outcome} ~ {terms}", data, additive=additive, transformation=transformation, **options
    )


def fit(kind, data=None, **options):
    data = sample(kind) if data is None else data
    return model(data, KINDS[kind][0], **options).fit(n_boot=8, seed=1)
