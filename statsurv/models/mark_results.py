"""The results of the continuous-mark model."""

from dataclasses import replace
from typing import Any, ClassVar

import pandas as pd

from statsurv._typing import FloatArray
from statsurv.estimation.continuous_mark.solver import MarkEstimate
from statsurv.inference.covariance import MODEL_BASED, Covariance
from statsurv.models.mark_effects import NULLS, MarkEffects
from statsurv.models.mark_predicting import MarkPredicting
from statsurv.models.results import Note, SurvivalResults
from statsurv.models.summary import Facts

HIGH_INCIDENCE = 0.99


class ContinuousMarkResults(MarkEffects, MarkPredicting, SurvivalResults):
    """The results of `ContinuousMarkModel`.

    `params` holds spline coefficients, which mean little one by one. Read the fit through
    `mark_effect`, `efficacy` and `test_mark_effect`.

    Attributes
    ----------
    effective_df : float
        The number of coefficients, the baseline's included, after the penalty has shrunk them.
        `aic` and `bic` count these, so they can compare values of `mark_df` and `penalty`.
    """

    _estimate: MarkEstimate
    _title = "Continuous Mark Model"
    _lacks: ClassVar[dict[str, str]] = {
        "baseline": "it varies with the mark. Use predict or mark_incidence at covariates of 0",
        "baseline_hazard": "it models incidence, not hazards. Use predict or mark_incidence",
        "residuals": "it models incidence by mark, and has no hazard to compare events with",
        "check_fit": "its tests need residuals. Compare aic across mark_df and penalty",
        "concordance": "the order of subjects' risks changes with the mark",
    }

    def __init__(self, model: Any, estimate: MarkEstimate, covariance: Covariance) -> None:
        k, sampling = len(estimate.params), _sampling_covariance(estimate, covariance)
        self._null_covariance = sampling[:k, :k]
        self._full_covariance = sampling + estimate.smoothing_covariance
        self.effective_df = estimate.effective_df
        super().__init__(model, estimate, replace(covariance, matrix=self._full_covariance[:k, :k]))

    def _criterion(self, penalty: float) -> float:
        return super()._criterion(0.0) + penalty * self.effective_df

    @property
    def _specification(self) -> Any:
        return self.model.time_df, tuple(self._estimate.sieve.mark.knots)

    def compare_lr_test(self, restricted: Any) -> tuple[float, float, int]:
        """Test a nested model by the likelihood ratio. Both fits need ``penalty=0``."""
        if self.model.penalty or getattr(restricted.model, "penalty", 0):
            raise ValueError(
                "Under a penalty the likelihood ratio is not chi-squared. Use test_mark_effect or "
                "joint_test, or fit both models with penalty=0."
            )
        return super().compare_lr_test(restricted)

    def _describe_model(self) -> Facts:
        sieve = self._estimate.sieve
        return [
            ("Splines (mark, time)", f"{sieve.mark.size}, {sieve.time.size}"),
            ("Penalty", f"{self.model.penalty:g}"),
        ]

    def _describe_sample(self) -> Facts:
        low, high = self._estimate.sieve.mark.knots[[0, -1]]
        return [
            *super()._describe_sample(),
            ("Events missing a mark", self.model._n_unmarked),
            ("Range of marks", f"{low:.4g} to {high:.4g}"),
        ]

    def _tables(self, coefficients: pd.DataFrame, alpha: float) -> list[pd.DataFrame]:
        """Show the tests, then the effects at the marks' quartiles, in place of coefficients."""
        if not len(self.params):
            return []
        tests = {}
        for term in self._design.terms:
            for null in NULLS:
                wald: Any = self.test_mark_effect(term, null, "wald")
                sup = self.test_mark_effect(term, null, "sup")
                tests[f"{term}: {null} effect"] = (
                    wald.statistic,
                    wald.df_denom,
                    float(wald.pvalue),
                    *sup,
                )
        names = ["Wald chi2", "df", "Wald p", "sup |z|", "sup p"]
        effects = self.mark_effect(self.model._percentiles[[25, 50, 75]], alpha=alpha)
        effects.index = [f"{row.term} at mark {row.mark:.4g}" for row in effects.itertuples()]
        effects = effects.drop(columns=["term", "mark"])
        effects.columns = ["log ratio", "std err", *coefficients.columns[-2:]]
        return [pd.DataFrame.from_dict(tests, "index", columns=names), effects]

    def _fit_notes(self) -> list[Note]:
        notes = super()._fit_notes()
        if self._estimate.highest_incidence > HIGH_INCIDENCE:
            text = (
                f"Some subject's fitted incidence exceeds {HIGH_INCIDENCE}. The bound of 1 is "
                "shaping the fit, so standard errors are unreliable. The model suits low or "
                "moderate incidence: censor follow-up earlier, or group strong covariates."
            )
            notes.append(Note(text, UserWarning))
        return notes


def _sampling_covariance(estimate: MarkEstimate, covariance: Covariance) -> FloatArray:
    """Carry the chosen covariance over to all coefficients, the baseline's included."""
    if covariance.replicates is not None:
        return covariance.replicates.covariance(estimate.theta.size)
    if covariance.kind in MODEL_BASED:
        return estimate.sampling_covariance
    assert covariance.units is not None
    return covariance.units.covariance(estimate.full_influence)
