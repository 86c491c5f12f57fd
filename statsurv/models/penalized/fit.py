"""The record of a penalized fit."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from statsurv._saved import saved
from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.estimate import Estimate
from statsurv.estimation.penalized.estimate import NO_ERRORS, PenalizedEstimate
from statsurv.inference.covariance import NO_DATA, Covariance
from statsurv.inference.curves.protocol import Curves
from statsurv.inference.diagnostics.report import FitChecks
from statsurv.models.base.covariates import Counted
from statsurv.models.base.fit import Fit
from statsurv.models.base.notes import Facts, Note


@saved("penalized.fit")
@dataclass(frozen=True, eq=False)
class PenalizedFit(Fit):
    """It leaves to the model's own kind of fit whatever needs no covariance."""

    estimate: PenalizedEstimate
    family: type[Fit] = field(kw_only=True)
    penalty_facts: tuple[tuple[str, object], ...] = field(kw_only=True)
    by_size: IntArray = field(kw_only=True)  # the coefficients, from the largest when standardized

    def _as_family(self, estimate: Estimate, covariance: Covariance) -> Fit:
        return self.family(self.estimator, estimate, covariance, self.summary, self.settings)

    @cached_property
    def _plain(self) -> Fit:
        return self._as_family(self.estimate, self.covariance)

    @property
    def _as_offset(self) -> Fit:
        if self.estimate.as_offset is None:
            raise ValueError(NO_DATA)
        covariance = replace(self.covariance, units=self.estimator.units())
        return self._as_family(self.estimate.as_offset, covariance)

    @cached_property
    def curves(self) -> Curves:
        return self._plain.curves

    @property
    def heading(self) -> str:
        return f"Penalized {self._plain.heading}"

    @property
    def why_no_full_likelihood(self) -> str | None:
        return self._plain.why_no_full_likelihood

    @property
    def why_not_comparable(self) -> str:
        return "A penalized fit does not maximize llf. Compare fits by select_penalty or evaluate."

    @property
    def why_no_wald(self) -> str:
        return NO_ERRORS

    @property
    def why_no_profile(self) -> str:
        return NO_ERRORS

    @property
    def ratio_label(self) -> str:
        return self._plain.ratio_label

    @property
    def is_partial(self) -> bool:
        return self._plain.is_partial

    def counted(self, equation: str) -> Counted:
        return self._plain.counted(equation)

    def model_facts(self) -> Facts:
        kept = f"{np.count_nonzero(self.params)} of {len(self.params)}"
        return [*self._plain.model_facts(), *self.penalty_facts, ("Nonzero terms", kept)]

    def sample_facts(self) -> Facts:
        return self._plain.sample_facts()

    def find_notes(self) -> list[Note]:
        notes = dict.fromkeys([*super().find_notes(), *self._as_offset.find_notes()])
        return [*notes, *self.notes, Note(NO_ERRORS)]

    def baseline(self, times: FloatArray | None, alpha: float) -> pd.DataFrame:
        return self._plain.baseline(times, alpha)

    def baseline_hazard(
        self, times: FloatArray | None, bandwidth: float | None, kernel: str, alpha: float
    ) -> pd.DataFrame:
        raise NotImplementedError("A penalized fit has no baseline_hazard(). Use baseline().")

    def residuals(self, kind: str, cause: Hashable, collapse: bool) -> pd.Series | pd.DataFrame:
        if kind in ("score", "dfbeta", "schoenfeld"):
            raise ValueError(
                f"A penalized fit has no {kind} residuals, since its score is not 0. It has "
                "martingale and deviance residuals."
            )
        return self._as_offset.residuals(kind, cause, collapse)

    def concordance(self, cause: Hashable) -> float | pd.Series:
        return self._as_offset.concordance(cause)

    def check_fit(self, n_sim: int, seed: int, cause: Hashable) -> FitChecks:
        raise NotImplementedError(
            "A penalized fit has no check_fit(): the tests would detect the shrinkage. Check an "
            "unpenalized fit of the chosen terms, or use calibration()."
        )
