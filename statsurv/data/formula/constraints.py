"""Hypotheses about coefficients, as statsmodels takes them."""

from typing import Any

import patsy

from statsurv._checks import listing
from statsurv._typing import FloatArray


def constraints(names: list[str], spec: Any) -> tuple[FloatArray, FloatArray]:
    """Read hypotheses R·params = q from a string, a matrix or a pair."""
    if not names:
        raise ValueError("The model has no coefficients to test.")
    try:
        parsed = patsy.DesignInfo(names).linear_constraint(spec)
    except (patsy.PatsyError, ValueError) as error:
        raise ValueError(
            f"Cannot read the hypothesis: {error}\nThe coefficients are {listing(names, 30)}."
        ) from error
    return parsed.coefs, parsed.constants.ravel()
