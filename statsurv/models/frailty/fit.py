"""The estimator and the fit of a frailty model."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self, cast

import numpy as np
import pandas as pd
from scipy.special import stdtrit
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from statsurv._checks import choice, listing
from statsurv._saved import saved
from statsurv._threads import one_blas_thread
from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.estimate import Settings
from statsurv.estimation.follow_up import ORIGIN
from statsurv.estimation.frailty.effects import Effects
from statsurv.estimation.frailty.problem import FrailtyProblem
from statsurv.estimation.frailty.solution import FrailtyEstimate, solve_frailty
from statsurv.estimation.hazard import HazardEstimate
from statsurv.estimation.linalg import invert
from statsurv.estimation.random_effects.solution import Coefficients
from statsurv.inference.covariance import MODEL_BASED, NO_DATA
from statsurv.inference.curves import baseline
from statsurv.inference.curves.frailty import FrailtyCurves
from statsurv.inference.diagnostics.concordance import concordance_of_fit
from statsurv.inference.frailty import (
    PERFECT,
    ClusterUnits,
    Components,
    tied_hazard,
    variance_table,
)
from statsurv.inference.units import Units
from statsurv.models.base.diagnostics import chosen_causes, on_rows
from statsurv.models.base.estimator import Estimator, Transformations
from statsurv.models.base.fit import Fit
from statsurv.models.base.hazard import ratio_label
from statsurv.models.base.notes import Facts, Note
from statsurv.models.frailty.structure import Clusters, RandomTerms
from statsurv.transformations import Transformation

LARGE_VARIANCE = 25.0
TIE_BIAS = 0.5  # standard errors


@saved("frailty.estimator")
@dataclass(frozen=True, eq=False)
class FrailtyEstimator(Estimator):
    transformation: Transformation
    distribution: str
    effects: Effects
    random: RandomTerms
    truncated: bool
    is_recurrent: bool
    # None once the data are removed.
    clusters: Clusters | None
    design: FloatArray | None

    name = "FrailtyModel"
    methods = ("newton", "em")

    @property
    def problem(self) -> FrailtyProblem:
        sample, clusters = self.data.sample, self.clusters
        assert clusters is not None
        assert self.design is not None
        model = (sample.predictor(),), self.transformation, self.effects, self.design
        of_clusters = clusters.member, clusters.weights, clusters.counts
        return FrailtyProblem(sample.follow_up, *model, *of_clusters, self.truncated)

    def solve(self, settings: Settings) -> Coefficients:
        problem = self.problem
        return Coefficients(solve_frailty(problem, settings), problem.n_params)

    def without_data(self) -> Self:
        return replace(super().without_data(), clusters=None, design=None)

    def comparable(self) -> tuple[Self, Transformations]:
        return self, self.transformation

    def units(self, cluster: IntArray | None = None) -> Units:
        """Give the clusters, or larger groups of them."""
        sample, clusters = self.data.sample, self.clusters
        assert clusters is not None
        if cluster is not None and sample.cohort is None:
            sample.refuse(
                clusters.varies(cluster),
                "The groups of fit() must hold whole clusters, but they split one",
                "Leave them out: the model's own groups are allowed for already.",
            )
            cluster = clusters.each(cluster)
        selection = sample.cohort.selection if sample.cohort else None
        inner = Units(clusters.weights, clusters.counts, cluster, selection)
        given = sample.weights, sample.counts, cluster, selection
        return ClusterUnits(*given, clusters=inner, member=clusters.member)

    def cov_type(self, asked: str | None, clustered: bool) -> str:
        # The sandwich is always over clusters.
        return super().cov_type("HC0" if asked == "cluster" else asked, clustered)


@saved("frailty.fit")
@dataclass(frozen=True, eq=False)
class FrailtyFit(Fit):
    estimator: FrailtyEstimator
    estimate: Coefficients
    kept_components: FloatArray | None = None  # at the usual level, once the data are removed

    title = "Frailty Model"
    curve_options = ("marginal",)
    lacks: ClassVar[Mapping[str, str]] = {
        "check_fit": "its tests take no random effects. Fit TransformationModel with groups= to "
        "check the marginal model"
    }

    def completed(self) -> Self:
        assert self.estimator.clusters is not None
        count = self.summary.n_clusters or self.estimator.clusters.count
        return Fit.completed(replace(self, summary=replace(self.summary, n_clusters=count)))

    def without_data(self) -> Self:
        return replace(super().without_data(), kept_components=self.components(0.05))

    @property
    def whole(self) -> FrailtyEstimate:
        """The estimate of the coefficients and θ together."""
        if not isinstance(self.estimate.whole, FrailtyEstimate):
            raise ValueError(NO_DATA)
        return self.estimate.whole

    @property
    def theta(self) -> FloatArray:
        return self.estimate.whole.params[len(self.params) :]

    @cached_property
    def _whole_covariance(self) -> FloatArray:
        if self.covariance.kind in MODEL_BASED:
            return invert(self.whole.information())
        return self.units.covariance(self.whole.influence())

    # The random effects

    def components(self, alpha: float) -> FloatArray:
        """Give `variance_table`. Its limits take several fits, so they are remembered."""
        if self.kept_components is not None and alpha == 0.05:
            return self.kept_components
        if alpha not in self._components:
            p, df = len(self.params), (self.summary.n_clusters or 0) - 1
            # Student's quantile makes up for a variance that is too small with few clusters.
            given = self._whole_covariance[p:, p:], stdtrit(df, 1 - alpha / 2)
            with one_blas_thread():
                table = variance_table(self.whole, *given, self.covariance.kind not in MODEL_BASED)
            self._components[alpha] = table
        return self._components[alpha]

    @cached_property
    def _components(self) -> dict[float, FloatArray]:
        return {}

    # Curves

    @cached_property
    def curves(self) -> FrailtyCurves:
        estimator, whole, covariance = self.estimator, self.estimate.whole, self.covariance
        if covariance.units is not None and covariance.kind in MODEL_BASED:
            covariance = replace(covariance, matrix=self._whole_covariance)
        return FrailtyCurves(
            whole.params,
            covariance,
            self.summary.last_time,
            cast(HazardEstimate, whole),
            self.schema,
            effects=estimator.effects,
            design=partial(estimator.random.of_curves, self.schema),
            is_recurrent=estimator.is_recurrent,
        )

    @property
    def df_curves(self) -> float:
        """The level of a curve rests on the clusters, however many subjects they have."""
        return (self.summary.n_clusters or 0) - 1

    def curves_with(self, options: Mapping[str, Any]) -> FrailtyCurves:
        marginal = choice("marginal", options.get("marginal", True), (True, False))
        return replace(self.curves, marginal=bool(marginal))

    def baseline(self, times: FloatArray | None, alpha: float) -> pd.DataFrame:
        return baseline.cumulative(self.curves, times, alpha)

    def baseline_hazard(
        self, times: FloatArray | None, bandwidth: float | None, kernel: str, alpha: float
    ) -> pd.DataFrame:
        return baseline.smoothed(self.curves, times, bandwidth, kernel, alpha)

    # Diagnostics

    def residuals(self, kind: str, cause: Hashable, collapse: bool) -> pd.Series:
        chosen_causes(None, cause)
        choice("kind for a FrailtyModel", kind, ("martingale",))
        sample, (last_row, of_episodes) = self.sample, self.whole.martingale()
        seen = sample.follow_up
        values = np.bincount(last_row, of_episodes, seen.n_rows)
        if collapse and sample.has_subject:
            return sample.by_subject(seen.by_subject(values))[0].rename(kind)
        if len(last_row) < seen.n_rows:
            raise ValueError("These residuals belong to subjects, not rows. Pass collapse=True.")
        return on_rows(sample, values)[0].rename(kind)

    def concordance(self, cause: Hashable) -> float:
        chosen_causes(None, cause)
        return concordance_of_fit(self.whole, 0)

    # The likelihood and the summary

    @property
    def why_no_likelihood_ratio(self) -> str | None:
        is_nested = self.covariance.kind == "cluster"
        return super().why_no_likelihood_ratio if is_nested or self.why_not_comparable else None

    @property
    def n_parameters(self) -> float:
        return len(self.estimate.whole.params)

    @property
    def specification(self) -> object:
        estimator = self.estimator
        random = estimator.distribution, estimator.random.components, self.summary.n_clusters
        return estimator.transformation.shape_parameters, *random

    @property
    def ratio_label(self) -> str:
        return ratio_label(self.estimator.transformation)

    def model_facts(self) -> Facts:
        estimator = self.estimator
        return [
            ("Transformation", str(estimator.transformation)),
            ("Random effects", estimator.distribution),
        ]

    def _boundaries(self) -> Iterator[Note]:
        components, names = Components(self.estimator.effects), self.estimator.random.components
        variances, rest = np.split(np.array(names), [components.n_variances])
        if (at_zero := components.is_zero(self.theta)).any():
            yield Note(f"The estimate of {listing(variances[at_zero])} is 0, on its boundary.")
        is_perfect = np.abs(components(self.theta)[len(variances) :]) >= PERFECT
        if components.pairs and is_perfect.any():
            yield Note(
                f"The estimate of {listing(rest[is_perfect])} is 1 or -1, on its boundary, where "
                "it has no standard error. These data can hardly tell the effects apart."
            )

    def find_notes(self) -> list[Note]:
        seen, estimator = self.sample.follow_up, self.estimator
        notes = [*super().find_notes(), *self._boundaries()]
        huge = self.whole.diverging[len(self.params) :] | (self.theta**2 > LARGE_VARIANCE)
        if (types := estimator.random.types) is not None and huge.any() and not huge.all():
            text = (
                f"The random effect on {listing(types.labels[j] for j in np.flatnonzero(huge))} "
                "is huge, and may be infinite: the other types of event almost decide who has it. "
                "Merge rare types, or leave out loadings=."
            )
            notes.append(Note(text, ConvergenceWarning))
        elif huge.any():
            text = (
                "The variance of the random effects is huge, and may be infinite: the members of "
                "a cluster have almost the same outcome. Check groups=, and for repeated rows."
            )
            notes.append(Note(text, ConvergenceWarning))
        elif not self.whole.accurate:
            text = (
                "The integrals over the random effects are not accurate, even with the most "
                "nodes, so the variances are rough. Use fewer random effects."
            )
            notes.append(Note(text, ConvergenceWarning))
        if tied_hazard(self.whole.frailty) ** 2 * (self.summary.n_clusters or 0) > TIE_BIAS**2:
            text = (
                "So many event times are tied that the variance and the coefficients are biased "
                "towards 0. If the times were rounded, write each as an Interval(left, right) of "
                "its day, month or year; recurrences need finer times."
            )
            notes.append(Note(text, UserWarning))
        entry_matters = estimator.truncated or not estimator.transformation.is_identity
        if entry_matters and (seen.entry != ORIGIN).all():
            text = (
                f"Nobody enters before time {seen.times[seen.entry.min()]:g}, so the model, and "
                "the distribution of the effects, is taken to hold for those who survive until "
                "then. If many fail earlier, the estimates are biased: use time since entry."
            )
            notes.append(Note(text, UserWarning))
        return notes
