"""The bootstrap, and the cost of intervals for curves."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import pandas as pd

import statsurv as ss
from benchmarks.harness import TERMS, Figure, best, in_turn, peak_memory, speed_data

OUTCOMES = {"Cox": "Surv(time, status)", "interval-censored Cox": "Interval(left, right)"}
INTERVALS = """
data = speed_data(100_000)
res = ss.TransformationModel.from_formula("{outcome} ~ " + TERMS, data).fit(cov_type={cov_type!r})
res.get_prediction(data[:100], times=np.linspace(0.04, 4, 100)).summary_frame()
"""


def fit(outcome: str, data: pd.DataFrame, **options: Any) -> Any:
    return ss.TransformationModel.from_formula(f"{outcome} ~ {TERMS}", data).fit(**options)


def measure() -> Iterator[Figure]:
    small, large = map(speed_data, (1000, 100_000))
    for name, outcome in OUTCOMES.items():
        resample = partial(fit, outcome, cov_type="bootstrap", n_boot=200, seed=1)
        many, single = in_turn(partial(resample, small), partial(fit, outcome, small))
        fits = many.seconds / single.seconds
        yield Figure(f"{name}: 200 bootstrap replicates, 1,000 rows", f"{fits:.0f} single fits")

        # The quickest of several runs leaves out the start of the workers, which are then reused.
        one, two = in_turn(*(partial(resample, large, n_jobs=cores) for cores in (1, 2)))
        if not one.value.bse.equals(two.value.bse):
            raise AssertionError("The bootstrap depends on the number of workers.")
        gain = f"{one.seconds / two.seconds:.2f}× faster ({two.seconds:.2f} s)"
        yield Figure(f"{name}: bootstrap on two running workers, 100,000 rows", gain)

        for cov_type in ("nonrobust", "HC0"):
            what = f"{name}: peak memory, {cov_type} intervals for 100 × 100 points, 100,000 rows"
            yield Figure(what, peak_memory(INTERVALS.format(outcome=outcome, cov_type=cov_type)))

        averaged = best(partial(fit(outcome, large).standardize, {"x1": [0, 1]}, [1, 2, 3]))
        what = f"{name}: two standardized curves at three times, 100,000 rows"
        yield Figure(what, f"{averaged.seconds:.2f} s")
