"""Score tests: what is left of some coefficients' score, once the others are estimated."""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.estimation.quadratic import diagonal_units
from statsurv.estimation.scores import Scores
from statsurv.inference import wald
from statsurv.inference.units import Units

UNINFORMED = 1e-8  # a coefficient with less than this share of its information left has none


class EfficientScore:
    """The score of the `tested` coefficients, less its regression on that of the `nuisance`."""

    def __init__(
        self,
        scores: Scores,
        tested: IntArray,
        nuisance: IntArray,
        units: Units,
        is_robust: bool,
        gross: FloatArray | None = None,
    ) -> None:
        """`gross` is the information that each tested coefficient would have if unrelated."""
        whole = scores.information
        self._scores, self._tested, self._nuisance, self._units = scores, tested, nuisance, units
        self._slopes = _regress(whole[np.ix_(tested, nuisance)], whole[np.ix_(nuisance, nuisance)])
        self.score = scores.score[tested] - self._slopes @ scores.score[nuisance]
        self.information = whole[np.ix_(tested, tested)]
        gross = np.diag(self.information) if gross is None else gross
        self.information = self.information - self._slopes @ whole[np.ix_(nuisance, tested)]
        self.is_informed: BoolArray = np.abs(np.diag(self.information)) > UNINFORMED * np.abs(gross)
        self._is_robust, self._gross = is_robust, gross

    @property
    def dependence(self) -> list[int]:
        """The tested coefficient that is most involved in a combination without information."""
        shares = self.information / np.sqrt(np.outer(self._gross, self._gross))
        if not self.is_informed.all():
            return [int(self.is_informed.argmin())]
        _, values, vectors = np.linalg.svd(shares)
        return [] if values[-1] > UNINFORMED else [int(np.abs(vectors[-1]).argmax())]

    @cached_property
    def _sandwich(self) -> FloatArray:
        terms = self._scores.terms()
        left = terms[:, self._tested] - terms[:, self._nuisance] @ self._slopes.T
        return self._units.covariance(left)

    def joint(self, among: IntArray | slice = slice(None)) -> tuple[float, int]:
        """Give the statistic for some of the coefficients, and its degrees of freedom."""
        at = np.arange(len(self.score))[among]
        at = at[self.is_informed[at]]
        if not len(at):
            return np.nan, 0
        variance = self.information[np.ix_(at, at)]
        # Far from its maximum a likelihood may not be concave. The sandwich needs no curvature.
        if self._is_robust or not _is_positive(variance):
            variance = self._sandwich[np.ix_(at, at)]
        statistic, rank = wald.quadratic_form(self.score[at], variance)
        return float(statistic), rank

    def each(self, together: IntArray) -> FloatArray:
        """Give each coefficient's normal deviate, allowing for the others in its row of `together`.

        Those in other rows are taken to be 0.
        """
        pairs = together[:, :, None], together[:, None, :]
        inverse = np.linalg.inv(self.information[pairs])
        variance = np.einsum("kii->ki", inverse)
        if (wanted := self._is_robust | (variance < 0)).any():
            robust = np.einsum("kia,kab,kib->ki", inverse, self._sandwich[pairs], inverse)
            variance = np.where(wanted, robust, variance)
        # Where the likelihood is not concave, Newton's step points away from the score.
        step = np.einsum("kij,kj->ki", inverse, self.score[together])
        return step * np.sign(np.einsum("kii->ki", inverse)) / np.sqrt(variance)


def _regress(across: FloatArray, among: FloatArray) -> FloatArray:
    """Multiply by the inverse of `among`, which may be singular and need not be symmetric."""
    if not np.isfinite(among).all():
        raise ValueError("The fit has no finite information, so it has no score tests.")
    units = diagonal_units(np.abs(among))
    return across / units @ np.linalg.pinv(among / np.outer(units, units), rcond=1e-13) / units


def _is_positive(matrix: FloatArray) -> bool:
    scale = np.sqrt(np.abs(np.diag(matrix)))
    return bool(np.linalg.eigvalsh(matrix / np.outer(scale, scale))[0] > -np.sqrt(UNINFORMED))


def chi_squared_table(rows: list[tuple[float, int]], names: list[str]) -> pd.DataFrame:
    """Tabulate pairs of a statistic and its degrees of freedom, with their p-values."""
    statistic, df = map(np.array, zip(*rows, strict=True))
    return pd.DataFrame({"statistic": statistic, "df": df, "pvalue": chdtrc(df, statistic)}, names)
