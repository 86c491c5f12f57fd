"""The estimator and the fit of the shape-size model."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from statsmodels.stats.contrast import ContrastResults

from statsurv._saved import saved
from statsurv._typing import FloatArray, IntArray
from statsurv.data.sample import Sample
from statsurv.estimation.estimate import Estimate, Settings
from statsurv.estimation.shape_size.size import FULL_SHARE
from statsurv.estimation.shape_size.solver import Problem, ShapeSizeEstimate, solve
from statsurv.inference import wald
from statsurv.inference.covariance import Covariance
from statsurv.inference.half_samples import HalfSamples
from statsurv.inference.resampling import Resampling
from statsurv.inference.shape_size import ShapeSizeCurves
from statsurv.inference.unit_norm import tangent_covariance
from statsurv.inference.units import Units
from statsurv.models.base.estimator import Estimator
from statsurv.models.base.fit import Fit
from statsurv.models.base.notes import Facts, Note

WIDE_ANGLE = 0.17  # the largest standard error of coefficients of unit norm, in radians
MOST_BRIEF = 0.1  # share of subjects
EVIDENCE = 0.05  # above this p-value, an index may not exist


def covariates(sample: Sample) -> FloatArray:
    """Give each subject's covariates."""
    return sample.exog[""][sample.follow_up.first_row[:-1]]


@saved("shape-size.estimator")
@dataclass(frozen=True, eq=False)
class ShapeSizeEstimator(Estimator):
    size_link: str
    objective: str
    bandwidth: float

    name = "ShapeSizeModel"
    cov_types = ("bootstrap",)
    no_likelihood = (
        "The shape-size model has no likelihood: its shape maximizes a smoothed pseudo-likelihood, "
        "and its size is a second step. Use shape_test() and Wald tests."
    )

    @property
    def unit_blocks(self) -> dict[str, slice]:
        """The equations whose coefficients have length 1."""
        p = len(self.data.names) // 2
        size = {"size": slice(p, 2 * p)} if self.size_link == "monotone" else {}
        return {"shape": slice(0, p), **size}

    def problem(self) -> Problem:
        sample = self.data.sample
        return Problem.of(
            sample.follow_up,
            covariates(sample),
            sample.counts,
            bandwidth=self.bandwidth,
            full=self.objective == "full",
            monotone=self.size_link == "monotone",
        )

    def solve(self, settings: Settings) -> Estimate:
        return solve(self.problem(), self.data.sample.weights, settings)

    def units(self, cluster: IntArray | None = None) -> Units:
        plain = super().units(cluster)
        return HalfSamples(plain.weights, plain.counts, plain.cluster, plain.selection)

    def covariance(
        self, kind: str, estimate: Estimate, units: Units, plan: Resampling
    ) -> Covariance:
        drawn = super().covariance(kind, estimate, units, plan)
        blocks = list(self.unit_blocks.values())
        return replace(drawn, matrix=tangent_covariance(drawn.matrix, estimate.params, blocks))


@saved("shape-size.fit")
@dataclass(frozen=True, eq=False)
class ShapeSizeFit(Fit):
    estimator: ShapeSizeEstimator
    estimate: ShapeSizeEstimate
    # For the shape and the size, a score and its covariance under the hypothesis of no effect.
    scores: dict[str, tuple[FloatArray, FloatArray]] = field(default_factory=dict)
    density_window: float = 0.0

    title = "Shape-Size Model for Recurrent Events"
    lacks: ClassVar[Mapping[str, str]] = {
        "baseline": "no baseline is shared by all subjects; use predict() for chosen covariates",
        "baseline_hazard": "no baseline is shared by all subjects; use shape_function()",
        "residuals": "its smoothed curves have no theory of residuals; use predict()",
        "check_fit": "its smoothed curves have no theory of residuals; see shape_test()",
        **dict.fromkeys(
            ("table", "effect", "plot_effect"),
            "its ratios need size_link='exp'",
        ),
        "score_test": "its errors need the bootstrap. Fit the columns, and use joint_test",
        "test_proportional_hazards": "it does not assume them. See shape_test()",
        "concordance": "recurrent events have no single time by which to rank subjects",
    }

    def completed(self) -> Self:
        units, problem = self.units, self.estimate.problem
        assert problem is not None
        scores = {
            key: (units.weights @ terms, units.covariance(terms))
            for key, terms in problem.scores(self.estimate.surface, units.weights).items()
        }
        return Fit.completed(replace(self, scores=scores, density_window=problem.density_window()))

    @cached_property
    def curves(self) -> ShapeSizeCurves:
        return ShapeSizeCurves(*self.curve_basics, self.estimate)

    @property
    def ratio_label(self) -> str:
        return "Ratio of mean counts"

    @property
    def ratio_equations(self) -> list[str]:
        return ["size"] if self.estimator.size_link == "exp" else []

    def score_test(self, equation: str) -> ContrastResults:
        return wald.wald_test(*self.scores[equation])

    def model_facts(self) -> Facts:
        model = self.estimator
        facts: Facts = [("Size link", model.size_link), ("Objective", model.objective)]
        return facts if model.bandwidth == 1 else [*facts, ("Bandwidth factor", model.bandwidth)]

    def find_notes(self) -> list[Note]:
        test, blocks = self.score_test("shape"), self.estimator.unit_blocks
        notes = [
            Note(
                f"The {' and the '.join(blocks)} coefficients have unit norm: only their ratios "
                "have a meaning, and directions() has better intervals for them. A higher shape "
                "index means earlier events."
            ),
            Note(
                f"Test of one shape for all subjects: chi2({test.df_denom}) = "
                f"{test.statistic:.2f}, p = {test.pvalue:.3g}."
            ),
        ]
        doubts = []
        if not test.pvalue <= EVIDENCE:
            doubts.append(
                "There is no evidence that the shape depends on the covariates. If it does not, "
                "the shape coefficients mean nothing, whatever their standard errors. Consider "
                "ProportionalRateModel."
            )
        if "size" in blocks and not self.score_test("size").pvalue <= EVIDENCE:
            doubts.append(
                "There is no evidence that the size depends on the covariates. If it does not, "
                "its coefficients of unit norm mean nothing. Consider size_link='exp'."
            )
        doubts += [
            f"The {key} index splits the subjects into groups that do not overlap, as when a "
            "discrete covariate dominates. The data then do not identify how large its "
            f"coefficient is beside the others: do not rely on the {key} coefficients or their "
            "standard errors."
            for key, index in self.estimate.indices.items()
            if index.split
        ]
        variances = self.covariance.matrix.diagonal()
        doubts += [
            f"The direction of the {key} coefficients is uncertain, by {np.degrees(angle):.0f} "
            "degrees, and their confidence intervals are then too narrow. For about 95%, use "
            "directions(alpha=0.02)."
            for key, block in blocks.items()
            if (angle := np.sqrt(variances[block].max())) > WIDE_ANGLE and not doubts
        ]
        if self.estimate.brief > MOST_BRIEF:
            doubts.append(
                f"{self.estimate.brief:.0%} of subjects left before {FULL_SHARE:.0%} of their "
                "events were expected, so the size rests on long projections and may be biased. "
                "Consider ending everyone's follow-up earlier."
            )
        return [*notes, *(Note(text, UserWarning) for text in doubts), *super().find_notes()]
