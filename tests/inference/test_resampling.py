"""The weighted bootstrap."""

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import statsurv as ss
from statsurv.estimation.cox.solution import PartialEstimate
from statsurv.inference.resampling import Resampling, run_replicates

FORMULA = "Surv(time, status) ~ x1 + x2"


@pytest.fixture(scope="module")
def data():
    return ss.simulate.transformation(200, seed=1)


@pytest.fixture(scope="module")
def model(data):
    return ss.TransformationModel.from_formula(FORMULA, data)


def bootstrap(model, **options):
    return model.fit(**{"cov_type": "bootstrap", "n_boot": 20, "seed": 5} | options)


def test_a_replicate_is_a_weighted_fit(model, data):
    weights = Resampling.of(2, 5, 1, None).generator(1).standard_gamma(np.ones(len(data)))
    expected = ss.TransformationModel.from_formula(FORMULA, data, weights=weights).fit().params
    assert_allclose(model.fit().bootstrap(2, seed=5)[2][1], expected, rtol=1e-5)


def test_a_seed_gives_the_same_numbers_on_any_workers(model):
    alone = bootstrap(model)
    assert_array_equal(bootstrap(model, n_jobs=2).cov_params(), alone.cov_params())
    with joblib.parallel_config(backend="threading"):
        assert_array_equal(bootstrap(model, n_jobs=3).cov_params(), alone.cov_params())
    assert_allclose(model.fit().bootstrap(20, seed=5)[1], alone.bse)
    assert not np.allclose(bootstrap(model, seed=6).bse, alone.bse)
    assert not np.allclose(bootstrap(model, seed=None).bse, bootstrap(model, seed=None).bse)
    generated = [bootstrap(model, seed=np.random.default_rng(1)).bse for _ in range(2)]
    assert_array_equal(*generated)


def test_a_dask_cluster_gives_the_same_numbers(model):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        spread = bootstrap(model)
        ran = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(ran.values()) > 1
    assert_array_equal(spread.cov_params(), bootstrap(model).cov_params())


def test_subjects_counts_and_clusters_are_the_units(model, data):
    halves = pd.concat(
        [
            data.assign(start=0.0, time=data["time"] / 2, status=0),
            data.assign(start=data["time"] / 2),
        ]
    ).reset_index(names="id")
    long = ss.TransformationModel.from_formula(
        "Surv(start, time, status) ~ x1 + x2", halves, subject="id"
    )
    assert_allclose(bootstrap(long).bse, bootstrap(model).bse, rtol=1e-4)

    copies = ss.TransformationModel.from_formula(FORMULA, pd.concat([data] * 4).reset_index())
    assert_allclose(
        bootstrap(copies, groups="index", n_boot=300).bse, model.fit(cov_type="HC0").bse, rtol=0.15
    )
    counted = ss.TransformationModel.from_formula(FORMULA, data.assign(n=4), freq_weights="n")
    assert_allclose(bootstrap(counted, n_boot=300).bse, copies.fit(cov_type="HC0").bse, rtol=0.15)


def test_a_task_fails_by_returning_nothing_or_by_a_singular_matrix():
    def task(rng):
        draw = rng.random(1)
        if draw < 0.25:
            raise np.linalg.LinAlgError
        return None if draw < 0.5 else draw

    plan = Resampling.of(40, 1, 1, None)
    draws = np.array([plan.generator(k).random() for k in range(40)])
    replicates = run_replicates(task, plan)
    assert_array_equal(replicates.succeeded, draws >= 0.5)
    assert_array_equal(replicates.values[:, 0], draws[draws >= 0.5])


def test_failed_replicates_are_counted_and_reported(model, monkeypatch):
    refit = PartialEstimate.refit
    monkeypatch.setattr(
        PartialEstimate, "refit", lambda self, w: refit(self, w) if w[0] < 1 else None
    )
    with pytest.warns(ConvergenceWarning, match="of 20 bootstrap replicates failed"):
        result = bootstrap(model)
    failed = result.mle_retvals["n_boot_failed"]
    assert f"{failed} of 20 bootstrap replicates failed" in str(result.summary())
    with pytest.warns(ConvergenceWarning, match=f"{failed} of 20"):
        assert np.isnan(result.bootstrap(20, seed=5)[2][:, 0]).sum() == failed > 0

    monkeypatch.setattr(PartialEstimate, "refit", lambda self, w: None)
    with pytest.warns(ConvergenceWarning, match="20 of 20"):
        assert bootstrap(model).bse.isna().all()


@pytest.mark.parametrize(("progress", "shown"), [(True, True), (None, False), (False, False)])
def test_the_progress_bar(model, capsys, progress, shown):
    bootstrap(model, progress=progress)
    assert ("Bootstrap" in capsys.readouterr().err) == shown


@pytest.mark.parametrize("bad", [{"n_boot": -1}, {"n_boot": 2.5}, {"n_jobs": 0}, {"seed": "a"}])
def test_bad_options(model, bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        bootstrap(model, **bad)
