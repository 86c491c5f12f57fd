"""The public class of Cox-Aalen models."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from statsurv._checks import listing, whole_number
from statsurv._saved import saved
from statsurv.data.reading import Needs
from statsurv.data.sample import Sample
from statsurv.estimation.cox_aalen.design import saturating_groups
from statsurv.estimation.follow_up import ORIGIN
from statsurv.estimation.linalg import first_dependence, standardize
from statsurv.models.base.estimator import ModelData
from statsurv.models.base.model import Option, SurvivalModel
from statsurv.models.base.notes import Note
from statsurv.models.cox_aalen.estimator import EQUATIONS, CoxAalenEstimator, additive_matrix
from statsurv.models.cox_aalen.fit import CoxAalenFit
from statsurv.models.cox_aalen.results import CoxAalenResults
from statsurv.transformations import Transformation, as_transformation

MOST_BINS, MOST_STRATA = 200, 50  # the solver's cost grows as the cube of each


@saved("cox-aalen.model")
class CoxAalenModel(SurvivalModel[CoxAalenEstimator, CoxAalenResults]):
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
    strata : str, list of str or array_like, optional
        Gives each of up to 50 strata its own intercept. The other additive terms are shared.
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

    _fit_class, _results_class = CoxAalenFit, CoxAalenResults
    _refused: ClassVar[Mapping[str, str]] = {
        "time": "additive effects already change over time; for covariates that do, use long data",
        "ties": "tied events share one jump, as under Breslow's rule",
    }
    transformation, n_bins = Option[Transformation](), Option[int | None]()

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        status: Any = None,
        entry: Any = None,
        offset: Any = None,
        *,
        additive: Any = None,
        strata: Any = None,
        transformation: str | Transformation = "ph",
        n_bins: int | None = None,
        **options: Any,
    ) -> None:
        g = as_transformation(transformation)
        n_bins = None if n_bins is None else whole_number("n_bins", n_bins, 1)
        if (n_bins or 0) > MOST_BINS:
            raise ValueError(f"n_bins can be {MOST_BINS} at most, not {n_bins}.")
        if isinstance(additive, list | tuple) and any(isinstance(one, str) for one in additive):
            raise TypeError(
                f"additive= takes a formula, such as {' + '.join(map(str, additive))!r}."
            )
        options |= {"status": status, "entry": entry, "strata": strata, "offset": offset}
        source = self._source(endog, exog)
        equations = {"": source.main, "additive": [] if additive is None else additive}
        sample = self._read(source, options, Needs(gaps=g.is_identity), equations)
        if "Intercept" in sample.schema.designs["additive"].names:
            raise ValueError("An additive covariate is named 'Intercept'. Rename it.")
        x, seen = sample.exog["additive"], sample.follow_up
        _check_strata(sample)
        groups = saturating_groups(additive_matrix(sample))
        estimator = CoxAalenEstimator(
            ModelData.of(sample, {"": sample.schema.designs[""]}),
            g,
            n_bins,
            additive_range=(x.min(axis=0), x.max(axis=0)),
            is_saturated=groups is not None,
            is_stratified=groups is not None
            and np.array_equal(groups, seen.by_row(groups[seen.last_row])),
            has_intervals=bool(seen.interval_censored.any()),
            has_entry=bool((seen.entry != ORIGIN).any()),
            first_time=max(float(seen.times[seen.entry.min()]), 0.0),
            n_events=sample.count(~seen.censored),
        )
        self._use(replace(estimator, data=estimator.data.noting(*_check_overlap(estimator))))


def _check_strata(sample: Sample) -> None:
    count, names = sample.follow_up.n_strata, sample.schema.designs["additive"].names
    if count > MOST_STRATA:
        raise ValueError(
            f"CoxAalenModel takes {MOST_STRATA} strata at most, not {count}. Merge some, pass "
            "them to fit() as groups=, or use TransformationModel."
        )
    if count > 1 and names:
        x = standardize(additive_matrix(sample))[0]
        if dependent := first_dependence(x.T @ x / len(x)):
            raise ValueError(
                f"The additive effect of {listing(names[j] for j in dependent if j < len(names))} "
                "cannot be estimated: it is constant within the strata. Remove it."
            )


def _check_overlap(estimator: CoxAalenEstimator) -> list[Note]:
    """Refuse a multiplicative effect that the additive ones absorb, and warn of a near one."""
    data = estimator.data
    x, z = additive_matrix(data.sample), data.sample.exog[""]
    if not (x.shape[1] and z.shape[1]):
        return []
    both = standardize(np.hstack([x, z]))[0]
    dependent = first_dependence(both.T @ both / len(both))
    names = [*data.schema.designs["additive"].names, *estimator.intercept_names[1:], *data.names]
    if dependent:
        in_z = [j for j in dependent if j >= x.shape[1]]
        two_valued = len(in_z) == 1 and len(np.unique(both[:, in_z[0]])) == 2
        if two_valued or estimator.is_saturated or estimator.kind == EQUATIONS:
            raise ValueError(
                f"The multiplicative effect of {listing(names[j] for j in in_z)} cannot be "
                "estimated: it is absorbed by the additive effect of "
                f"{listing(names[j] for j in dependent if j not in in_z)}. Keep each covariate "
                "in one part only."
            )
    main, additive = (design.variables for design in data.schema.designs.values())
    shared = [name for name in main if name in additive] or [names[j] for j in dependent]
    if shared and not estimator.is_saturated:
        text = (
            f"{listing(shared)} is in both the multiplicative and the additive part. The two "
            "effects are told apart only by their assumed shapes, so each is poorly determined."
        )
        return [Note(text, UserWarning)]
    return []
