import numpy as np
import pandas as pd
import pytest

import statsurv as ss


def test_survival_follows_the_model_across_a_change_of_covariates():
    data = ss.simulate.cox_aalen(
        20_000,
        effects={"z": np.log(2)},
        additive={"Intercept": 0.2, "x": lambda t: t**2 / 10},
        transformation="po",
        covariates=lambda rng, n: {"z": np.zeros(n), "x": np.ones(n)},
        change=lambda rng, n: {"start": np.ones(n), "z": np.ones(n), "x": np.full(n, 2.0)},
        censoring=lambda rng, n: 3.0,
        seed=1,
    )
    time = data.groupby("id")["time"].first()
    for t, total in [(1, 0.3), (2, 0.3 + 2 * (0.2 + 2 * 0.3))]:
        assert (time > t).mean() == pytest.approx(1 / (1 + total), abs=0.014)
    assert len(data) == len(time) + (time > 1).sum()


def test_a_bounded_hazard_leaves_some_without_an_event():
    cure = {"Intercept": lambda t: -np.expm1(-t)}
    data = ss.simulate.cox_aalen(5000, effects={}, additive=cure, censoring=400, visits=2, seed=1)
    assert data["right"].isna().mean() == pytest.approx(np.exp(-1), abs=0.03)


def test_a_seed_repeats_and_a_negative_hazard_is_refused():
    pd.testing.assert_frame_equal(*(ss.simulate.cox_aalen(20, seed=1) for _ in range(2)))
    with pytest.raises(ValueError, match="negative"):
        ss.simulate.cox_aalen(50, additive={"Intercept": 0.1, "x": -0.5}, seed=1)
