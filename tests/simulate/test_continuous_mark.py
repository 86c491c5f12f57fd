import numpy as np
import pytest
from scipy.stats import kstest

import statsurv as ss


def test_marks_and_incidence_follow_the_model():
    # The density 0.2 exp(x) holds 0.2 (e - 1) of subjects, of whom 1 - 1/e fail by time 1.
    data = ss.simulate.continuous_mark(
        20_000,
        effects={"z": lambda x: x / 2},
        covariates=lambda rng, n: {"z": np.full(n, 2.0)},
        censoring=lambda rng, n: 1.0,
        visits=None,
        unmarked=0.25,
        seed=1,
    )
    events = data.dropna(subset="right")
    assert len(events) / len(data) == pytest.approx(0.2 * (np.e - 1) * (1 - 1 / np.e), abs=0.012)
    assert events["mark"].isna().mean() == pytest.approx(0.25, abs=0.026)
    assert (events["left"] == events["right"]).all()
    assert kstest(data["mark"].dropna(), lambda x: np.expm1(x) / (np.e - 1)).pvalue > 0.001


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"incidence": 1.2}, "over 1"),
        ({"incidence": -1}, "negative"),
        ({"unmarked": 2}, "unmarked"),
    ],
)
def test_impossible_designs_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ss.simulate.continuous_mark(50, seed=1, **options)
