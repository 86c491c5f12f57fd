"""ContinuousMarkModel, which has no peer: time, growth and memory."""

import statsurv as ss
from benchmarks.harness import Figure, best, growth, peak_memory


def trial(n):
    """A treatment whose effect wanes and a normal covariate; four visits; a sixth have an event."""
    effects = {"trt": lambda x: x - 1, "age": 0.2}
    return ss.simulate.continuous_mark(n, effects=effects, incidence=0.25, unmarked=0.1, seed=1)


def fit(data):
    formula = "Interval(left, right, mark) ~ trt + age"
    res = ss.ContinuousMarkModel.from_formula(formula, data).fit()
    assert res.mle_retvals["converged"]
    return res


def measure():
    data = trial(10_000)
    yield Figure("Continuous mark: 10,000 subjects", f"{best(lambda: fit(data)).seconds:.3f} s")
    yield Figure("Continuous mark: time for ten times the rows", f"{growth(trial, fit):.1f}×")
    code = "from benchmarks.continuous_mark import fit, trial\nfit(trial(10_000))"
    yield Figure("Continuous mark: peak memory, 10,000 subjects", peak_memory(code))
