"""A fit runs BLAS on one thread, and gives the user's setting back."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from threadpoolctl import threadpool_info, threadpool_limits

import statsurv as ss
from statsurv._threads import one_blas_thread


def threads():
    return {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}


def fit(n):
    data = ss.simulate.transformation(n, visits=4, seed=1)
    return ss.TransformationModel.from_formula("Interval(left, right) ~ x1 + x2", data).fit()


def test_the_limit_lasts_until_the_first_user_leaves():
    fit(50)
    with threadpool_limits(2, "blas"):
        before = threads()
        with suppress(KeyError), one_blas_thread():
            with ThreadPoolExecutor(3) as pool:
                list(pool.map(fit, [50, 200, 100]))
            assert threads() <= {1}
            raise KeyError
        assert threads() == before


def test_the_result_does_not_depend_on_the_setting():
    found = []
    for limit in (1, 2):
        with threadpool_limits(limit, "blas"):
            res = fit(20_000)
        found.append([*res.params, *res.bse, res.llf])
    assert found[0] == found[1]


def test_fits_in_threads_give_the_setting_back():
    before = threads()
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(fit, [50, 2000, 100, 1000, 50]))
    assert threads() == before
