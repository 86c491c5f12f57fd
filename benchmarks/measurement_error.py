"""The marker's mixed model against MixedLM, and the time and memory of whole fits."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import statsmodels.formula.api as smf

import statsurv as ss
from benchmarks.harness import Figure, Race, Timed, best, peak_memory, same
from statsurv.data.measurements import MarkerTable
from statsurv.data.source import Source

ROWS = 10_000


def fit(subjects, visits, **options):
    outcome = "Interval(left, right)" if "left" in subjects else "Surv(time, status)"
    options |= {"subject": "id", "measurements": visits, "marker": "w ~ t", "time": "t"}
    return ss.MeasurementErrorCox.from_formula(f"{outcome} ~ z", subjects, **options).fit()


def mixed_model(subjects, visits):
    """Go from the frames to the mixed model's maximum and influence, as the whole model does."""
    n, source = len(subjects), Source(subjects)
    table = MarkerTable(source, "id", visits, "w ~ t", "t", "drop")
    data = table.learn(table.positions().to_numpy(np.intp), np.zeros(n, dtype=np.intp))[2]
    (found,) = data.fit(np.ones(n))
    data.models[0].influence(np.ones(n), found.population)
    return found.loglike


def measure() -> Iterator[Race | Figure]:
    subjects, visits = ss.simulate.measurement_error(2000, seed=1)
    ours = best(partial(mixed_model, subjects, visits))
    # MixedLM's default optimizer stalls on these data before it turns to this one.
    build = partial(smf.mixedlm, "w ~ t", visits, groups="id", re_formula="t")
    peer = best(lambda: build().fit(reml=False, method="lbfgs"))
    agreement = same(ours.value, Timed(peer.seconds, peer.value.llf), 0.01)
    job = "Marker's mixed model, 2,000 subjects"
    yield Race(job, len(visits), ours, "statsmodels MixedLM", peer, f"log-likelihood {agreement}")

    for name, seen in (("exact times", None), ("interval-censored", 4)):
        data = ss.simulate.measurement_error(ROWS, visits=seen, seed=1)
        fine, coarse = best(partial(fit, *data), 1), best(partial(fit, *data, grid=200))
        moved = (abs(coarse.value.params - fine.value.params) / fine.value.bse).max()
        job = f"Mismeasured marker, {name}, {ROWS:,} subjects"
        yield Figure(f"{job}: time", f"{fine.seconds:.1f} s")
        yield Figure(f"{job}, `grid=200`: time", f"{coarse.seconds:.2f} s; moves by {moved:.2f} se")
    code = (
        "from benchmarks.measurement_error import fit\n"
        f"fit(*ss.simulate.measurement_error({ROWS}, visits=4, seed=1))"
    )
    yield Figure(f"{job}: peak memory", peak_memory(code))
