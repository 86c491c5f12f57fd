"""Cox-Aalen transformation models: some covariates multiply the hazard, and others add to it."""

import copy
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from statsurv._checks import listing, whole_number
from statsurv._typing import FloatArray, IntArray
from statsurv.data.reading import Needs
from statsurv.estimation.cox_aalen.bins import choose_cuts, default_bins
from statsurv.estimation.cox_aalen.bounded import BinnedEstimate
from statsurv.estimation.cox_aalen.design import Basis, positive_functions, saturating_groups
from statsurv.estimation.cox_aalen.equations import EquationEstimate
from statsurv.estimation.cox_aalen.estimate import AdditiveEstimate, AdditiveProblem
from statsurv.estimation.cox_aalen.stratified import StratifiedEstimate
from statsurv.estimation.estimate import Estimate, Settings
from statsurv.estimation.follow_up import ORIGIN
from statsurv.estimation.linalg import first_dependence, standardize
from statsurv.estimation.predictor import Stepwise
from statsurv.inference.covariance import MODEL_BASED
from statsurv.models.choosing import ChoosingTransformation, TransformationChoice
from statsurv.models.cox_aalen_results import (
    BINNED,
    EQUATIONS,
    NO_MAXIMUM,
    STRATIFIED,
    CoxAalenResults,
)
from statsurv.models.model import SurvivalModel
from statsurv.models.results import Note
from statsurv.transformations import Transformation, as_transformation

MOST_BINS = 200  # the solver's cost grows as their cube


class CoxAalenModel(ChoosingTransformation, SurvivalModel):
    """Regression with multiplicative effects, and additive effects that change over time.

    The cumulative hazard is ``G(∫ exp(β'Z) X'dA)``. The formula gives Z, and `params` is β.
    `additive` gives X, after an intercept, and its cumulative coefficients A(t) are left free.
    With ``~ 1`` this is Aalen's additive model.

    Parameters
    ----------
    endog : Surv, Interval or array_like
        The outcome. Plain times need `status`.
    exog : array_like, optional
        The multiplicative covariates, without an intercept.
    status, entry, offset : str or array_like, optional
        As for `TransformationModel`.
    additive : str or array_like, optional
        The right side of a formula, such as ``"chf + C(site)"``, or a matrix.
    transformation : {"ph", "po"}, Logarithmic or BoxCox
        G. The default gives the Cox-Aalen model.
    n_bins : int, optional
        Fit by maximum likelihood, with additive rates that are constant within so many bins of
        time. Interval-censored data are fitted so unless X is a single factor; by default the
        bins number 1.5 times the cube root of the events, from 3 to 30.
    **options
        ``weights``, ``freq_weights``, ``subject``, ``start``, ``sampling`` and ``missing``, which
        all models share.

    Examples
    --------
    >>> import statsurv as ss
    >>> data = ss.datasets.load("sTRACE")
    >>> res = ss.CoxAalenModel.from_formula(
    ...     "Surv(time_unique, status > 0) ~ age + sex", data, additive="chf + vf + diabetes"
    ... ).fit()
    >>> print(res.params.round(4).to_dict())
    {'age': 0.0625, 'sex': 0.3471}
    """

    _results_class = CoxAalenResults
    _methods = ("newton", "em")
    _refused: ClassVar[Mapping[str, str]] = {
        "strata": "a factor in additive= gives each of its levels its own baseline",
        "time": "additive effects already change over time; for covariates that do, use long data",
        "ties": "tied events share one jump, as under Breslow's rule",
    }

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        status: Any = None,
        entry: Any = None,
        offset: Any = None,
        *,
        additive: Any = None,
        transformation: str | Transformation = "ph",
        n_bins: int | None = None,
        **options: Any,
    ) -> None:
        self.transformation = as_transformation(transformation)
        self.n_bins = None if n_bins is None else whole_number("n_bins", n_bins, 1)
        if (self.n_bins or 0) > MOST_BINS:
            raise ValueError(f"n_bins can be {MOST_BINS} at most, not {n_bins}.")
        if isinstance(additive, list | tuple) and any(isinstance(one, str) for one in additive):
            raise TypeError(
                f"additive= takes a formula, such as {' + '.join(map(str, additive))!r}."
            )
        options |= {"status": status, "entry": entry, "offset": offset}
        source = self._source(endog, exog)
        equations = {"": source.main, "additive": [] if additive is None else additive}
        sample = self._read(source, options, Needs(gaps=self.transformation.is_identity), equations)
        self._additive_names = ["Intercept", *self._schema.designs["additive"].names]
        if "Intercept" in self._additive_names[1:]:
            raise ValueError("An additive covariate is named 'Intercept'. Rename it.")
        x, seen = sample.exog["additive"], sample.follow_up
        self._additive_range = x.min(axis=0), x.max(axis=0)
        groups = saturating_groups(x)
        self._is_saturated = groups is not None
        self._is_stratified = groups is not None and np.array_equal(
            groups, seen.by_row(groups[seen.last_row])
        )
        self._has_intervals = bool(seen.interval_censored.any())
        self._has_entry = bool((seen.entry != ORIGIN).any())
        self._check_overlap()

    def _name_parameters(self, equations: Mapping[str, Any]) -> None:
        super()._name_parameters({"": equations[""]})

    @property
    def _estimator(self) -> str:
        # After delayed entry, G makes some weights of the estimating equations negative.
        truncated = self._has_entry and not self.transformation.is_identity
        if self.n_bins is None and not (self._has_intervals or truncated):
            return EQUATIONS
        return STRATIFIED if self.n_bins is None and self._is_stratified else BINNED

    @property
    def _is_maximum(self) -> bool:
        return self._estimator != EQUATIONS or self._is_saturated

    def _check_overlap(self) -> None:
        """Refuse a multiplicative effect that the additive ones absorb, and warn of a near one."""
        x, z = self._sample.exog["additive"], self._sample.exog[""]
        if not (x.shape[1] and z.shape[1]):
            return
        both = standardize(np.hstack([x, z]))[0]
        dependent = first_dependence(both.T @ both / len(both))
        names = [*self._additive_names[1:], *self._names]
        if dependent:
            in_z = [j for j in dependent if j >= x.shape[1]]
            two_valued = len(in_z) == 1 and len(np.unique(both[:, in_z[0]])) == 2
            if two_valued or self._is_saturated or self._estimator == EQUATIONS:
                raise ValueError(
                    f"The multiplicative effect of {listing(names[j] for j in in_z)} cannot be "
                    "estimated: it is absorbed by the additive effect of "
                    f"{listing(names[j] for j in dependent if j not in in_z)}. Keep each covariate "
                    "in one part only."
                )
        main, additive = (design.variables for design in self._schema.designs.values())
        shared = [name for name in main if name in additive] or [names[j] for j in dependent]
        if shared and not self._is_saturated:
            text = (
                f"{listing(shared)} is in both the multiplicative and the additive part. The two "
                "effects are told apart only by their assumed shapes, so each is poorly determined."
            )
            self._notes.append(Note(text, UserWarning))

    def _blocks(self) -> list[list[int]]:
        """Group the additive columns that read the same variables, and so cannot vary freely."""
        design = self._schema.designs["additive"]
        blocks: list[tuple[set[Any], list[int]]] = []
        for term, columns in design.terms.items():
            variables = set(design.term_variables(term))
            for linked in [block for block in blocks if block[0] & variables]:
                blocks.remove(linked)
                variables, columns = variables | linked[0], linked[1] + columns
            blocks.append((variables, columns))
        return [columns for _, columns in blocks]

    def _solve(self, settings: Settings) -> AdditiveEstimate:
        sample = self._sample
        x: FloatArray = sample.exog["additive"]
        predictor = Stepwise(sample.exog[""], sample.offset)
        problem = AdditiveProblem(
            sample.follow_up, sample.weights, sample.counts, predictor, x, self.transformation
        )
        if self._estimator == EQUATIONS:
            return EquationEstimate(problem, settings)
        if self._estimator == STRATIFIED:
            groups: IntArray | None = saturating_groups(x[sample.follow_up.last_row])
            assert groups is not None
            return StratifiedEstimate.of(problem, settings, groups)
        if settings.method == "em":
            raise ValueError(
                "method='em' does not apply to binned maximum likelihood, which this model needs. "
                "Use method='newton'."
            )
        n_bins = self.n_bins or default_bins(sample.follow_up, sample.counts)
        cuts = choose_cuts(sample.follow_up, sample.counts, n_bins)
        functions = positive_functions(x, self._blocks(), Basis.orthonormal(x))
        return BinnedEstimate(problem, settings, cuts, functions)

    def select_transformation(
        self, family: str = "logarithmic", grid: Any = None, **fit_options: Any
    ) -> TransformationChoice:
        """Fit the model over a family of transformations, and compare their likelihoods.

        The arguments and the result are as for `TransformationModel`. Unless the additive part is
        one factor, every fit is by binned maximum likelihood, ``best`` included: the likelihood at
        the solution of the estimating equations is no maximum, and favours too small an r.
        """
        model = self
        if self.n_bins is None and not self._is_stratified:
            model = copy.copy(self)
            model.n_bins = default_bins(self._sample.follow_up, self._sample.counts)
        return ChoosingTransformation.select_transformation(model, family, grid, **fit_options)

    def _default_cov_type(self) -> str:
        return "HC0" if self._estimator == EQUATIONS else super()._default_cov_type()

    def _cov_type(self, asked: str | None, clustered: bool) -> str:
        if self._estimator == EQUATIONS and asked in MODEL_BASED:
            raise ValueError(
                f"cov_type={asked!r} needs a likelihood, but these data are fitted by estimating "
                "equations. Use 'HC0' or 'bootstrap', or set n_bins= for maximum likelihood."
            )
        return super()._cov_type(asked, clustered)

    def _profile(self, params: Any) -> Estimate:
        if not self._is_maximum:
            raise NotImplementedError(f"There is no profile likelihood. {NO_MAXIMUM}")
        return super()._profile(params)
