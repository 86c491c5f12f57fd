import numpy as np
import pytest
from scipy import stats

import statsurv as ss


@pytest.mark.parametrize(
    ("error", "law"),
    [
        ("normal", stats.norm),
        ("extreme", stats.gumbel_l),
        ("logistic", stats.logistic),
        (lambda rng, n: rng.random(n), stats.uniform),
    ],
)
def test_errors_follow_their_law(error, law):
    data = ss.simulate.location_scale(
        3000,
        location={"arm": 0.7},
        scale={"arm": -0.4, "age": 0.3},
        error=error,
        reference_time=30,
        censoring=lambda rng, n: np.inf,
        seed=1,
    )
    e = np.exp(0.3 * data["age"] - 0.4 * data["arm"]) * (
        np.log(data["time"] / 30) + 0.7 * data["arm"]
    )
    assert data["status"].all()
    assert stats.kstest(e, law.cdf).pvalue > 0.001


def test_an_unknown_error_is_refused():
    with pytest.raises(ValueError, match="error must be one of"):
        ss.simulate.location_scale(10, error="weibull")
