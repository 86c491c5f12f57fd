import numpy as np
import pytest
from numpy.testing import assert_allclose

from statsurv._core import continuous_mark


@pytest.mark.parametrize("d", [0, 1, 3])
def test_kernels_match_numpy(d):
    rng = np.random.default_rng(d)
    n, rows, k, nodes = 20, 9, 4, 7
    columns = rng.integers(0, rows, (n, 4)).astype(np.intp)
    lengths = rng.normal(size=(n, 4)) * rng.integers(0, 2, (n, 4))
    table, ratios = rng.random((rows, k, nodes)), rng.random((n, nodes))
    z, weights = rng.normal(size=(n, d)), rng.normal(size=n)
    exposure = np.einsum("ie,ier->ir", lengths, np.eye(rows)[columns])

    moments, mass = np.full((n, d + k, nodes), np.nan), np.full((n, nodes), np.nan)
    continuous_mark.node_moments(columns, lengths, table, ratios, z, moments, mass)
    by_spline = np.einsum("ir,rkg,ig->ikg", exposure, table, ratios)
    assert_allclose(mass, by_spline.sum(axis=1))
    assert_allclose(moments, np.hstack([z[:, :, None] * mass[:, None], by_spline]))

    by_row, by_covariates = np.ones((rows, 1 + d, nodes)), np.zeros((d, d, nodes))
    continuous_mark.add_curvature(columns, lengths, ratios, z, mass, weights, by_row, by_covariates)
    with_one = np.column_stack([np.ones(n), z])
    assert_allclose(by_row, 1 + np.einsum("i,ir,ia,ig->rag", weights, exposure, with_one, ratios))
    assert_allclose(by_covariates, np.einsum("i,ia,ib,ig,ab->abg", weights, z, z, mass, np.tri(d)))
