"""Covariances and hypotheses for blocks of coefficients that have length 1."""

import numpy as np

from statsurv._typing import FloatArray

NORM_TOLERANCE = 0.01  # enough for a direction that is typed to two decimals


def tangent_covariance(
    covariance: FloatArray, params: FloatArray, blocks: list[slice]
) -> FloatArray:
    """Remove each block's variance along itself, which is of second order."""
    projector = np.eye(len(params))
    for block in blocks:
        projector[block, block] -= np.outer(params[block], params[block])
    projected = projector @ covariance @ projector
    return (projected + projected.T) / 2


def direction(
    values: FloatArray, covariance: FloatArray, z: float
) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
    """Scale coefficients to length 1. Give their standard errors, and limits at `z` of those.

    The limits are set on each one's arcsine, whose variance does not vanish towards ±1.
    """
    norm = np.linalg.norm(values)
    unit = (values / norm).clip(-1, 1)
    se = np.sqrt(tangent_covariance(covariance, unit, [slice(None)]).diagonal().clip(0)) / norm
    margin = z * se / np.sqrt((1 - unit**2).clip(1e-300))
    lower, upper = np.sin((np.arcsin(unit) + np.outer([-1, 1], margin)).clip(-np.pi / 2, np.pi / 2))
    return unit, se, lower, upper


def fixed_value(matrix: FloatArray, target: FloatArray, block: slice) -> FloatArray | None:
    """Give the value at which the hypotheses fix a whole block, if they do."""
    wanted = np.eye(matrix.shape[1])[:, block]
    combination = np.linalg.lstsq(matrix.T, wanted, rcond=None)[0]
    return target @ combination if np.abs(matrix.T @ combination - wanted).max() < 1e-12 else None


def tangent_point(value: FloatArray, estimate: FloatArray, signed: bool) -> FloatArray:
    """Carry a hypothetical direction to the plane in which the estimate varies."""
    value = value / np.linalg.norm(value)
    cosine = value @ estimate
    across = value - cosine * estimate
    if cosine >= 0:
        return estimate + across
    if not signed:
        return estimate - across
    # A projection would bring the far side back towards the estimate. Hold it at a right angle.
    if np.linalg.norm(across) < 1e-8:
        axis = np.argmin(np.abs(estimate))
        across = np.eye(len(estimate))[axis] - estimate[axis] * estimate
    return estimate + across / (np.linalg.norm(across) or 1.0)
