"""The public class of the shape-size model."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from statsurv._checks import choice, listing, positive
from statsurv._saved import saved
from statsurv.data.reading import Needs
from statsurv.data.sample import Sample
from statsurv.estimation.follow_up import ORIGIN
from statsurv.models.base.estimator import ModelData
from statsurv.models.base.model import Option, SurvivalModel
from statsurv.models.base.notes import Note
from statsurv.models.shape_size.fit import ShapeSizeEstimator, ShapeSizeFit, covariates
from statsurv.models.shape_size.results import ShapeSizeResults

FEWEST_ACTIVE = 10  # subjects with events
DISCRETE = 10  # a covariate with no more values than this is not continuous
UNEVEN = 10  # ratio of the covariates' SDs
LEAST_BANDWIDTH = 0.01
_INSTEAD = "ProportionalRateModel allows it"


@saved("shape-size.model")
class ShapeSizeModel(SurvivalModel[ShapeSizeEstimator, ShapeSizeResults]):
    """The shape-size model of Sun and Sheng for recurrent events.

    The event rate is ``f(t, b'z) * g(c'z)``. The *shape* f is an unknown density over the whole
    follow-up, and says when events occur. The *size* g is the mean count at the end of it. One
    subject's events may be correlated, and censoring may depend on the covariates and on a frailty.

    The coefficients are ``shape.<term>`` and then ``size.<term>``. Those of the shape have length
    1, so only their ratios have a meaning; a higher index means earlier events on the whole.
    Standard errors come from the bootstrap, which ``fit(n_boot=0)`` skips.

    Parameters
    ----------
    endog : Surv
        ``Surv(start, stop, event)``. Each subject's rows run without gaps from time 0 to the end
        of its follow-up.
    exog : array_like
        Covariates that do not change within a subject. At least one should be continuous.
    subject : str or array_like
        Joins the rows of one subject.
    size_link : {"exp", "monotone"}
        With "exp", size coefficients are log ratios of mean counts. With "monotone", g is any
        increasing function, and they have length 1.
    objective : {"full", "simplified"}
        The conditional pseudo-likelihood of the shape, or its first term alone.
    bandwidth : float
        Multiplies the default bandwidth for the shape index in that objective.
    **options
        ``weights``, ``freq_weights``, ``sampling`` and ``missing``, as for every model.

    Examples
    --------
    >>> import statsurv as ss
    >>> data = ss.simulate.shape_size(500, frailty=0.3, dropout=0.1, seed=1)
    >>> formula = "Surv(start, stop, event) ~ x1 + x2"
    >>> res = ss.ShapeSizeModel.from_formula(formula, data, subject="id").fit(n_boot=50, seed=1)
    >>> list(res.params.index)
    ['shape.x1', 'shape.x2', 'size.x1', 'size.x2']
    >>> bool(res.shape_test().pvalue < 0.001)
    True
    """

    _fit_class, _results_class = ShapeSizeFit, ShapeSizeResults
    _refused: ClassVar[Mapping[str, str]] = {
        "strata": f"all subjects share one shape function; {_INSTEAD}",
        "offset": f"the shape has no scale on which to fix a coefficient; {_INSTEAD}",
        "entry": f"it counts each subject's events from time 0; {_INSTEAD}",
        "time": "the shape already lets effects change over time",
        "start": "write the rows as Surv(start, stop, event)",
        "status": "write the rows as Surv(start, stop, event)",
    }
    size_link, objective, bandwidth = Option[str](), Option[str](), Option[float]()

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        size_link: str = "exp",
        objective: str = "full",
        bandwidth: float = 1.0,
        **options: Any,
    ) -> None:
        choice("size_link", size_link, ("exp", "monotone"))
        choice("objective", objective, ("full", "simplified"))
        if (bandwidth := positive("bandwidth", bandwidth)) < LEAST_BANDWIDTH:
            raise ValueError(f"bandwidth must be at least {LEAST_BANDWIDTH}, not {bandwidth!r}.")
        sample = self._read(self._source(endog, exog), options, Needs(recurrent=True))
        _check_histories(sample)
        _check_information(sample)
        data = ModelData.of(sample, dict.fromkeys(("shape", "size"), sample.schema.designs[""]))
        data = data.noting(*(Note(text, UserWarning) for text in _doubts(sample)))
        self._use(ShapeSizeEstimator(data, size_link, objective, bandwidth))


def _check_histories(sample: Sample) -> None:
    seen = sample.follow_up
    if not sample.has_subject or seen.interval_censored.any():
        raise ValueError(
            "ShapeSizeModel needs exact event times as rows of Surv(start, stop, event), and "
            "subject= to join each subject's rows."
        )
    sample.refuse(
        seen.entry != ORIGIN,
        "Each subject must be followed from time 0, but its first start is later",
        f"Measure time from entry, or fit another model: {_INSTEAD}.",
    )
    x = sample.exog[""]
    # Splines and the like may round differently on equal rows.
    changes = np.abs(x - seen.by_row(covariates(sample))) > 1e-10 * x.std(axis=0)
    if changes.any():
        names = np.array(sample.schema.designs[""].names)[changes.any(axis=0)]
        sample.refuse(
            seen.by_subject(changes.any(axis=1).astype(int)) > 0,
            f"Covariates must be constant within a subject, but {listing(names)} changes",
            f"Use the value at time 0, or fit another model: {_INSTEAD}.",
        )


def _check_information(sample: Sample) -> None:
    seen, p = sample.follow_up, sample.exog[""].shape[1]
    if not p:
        raise ValueError(
            "ShapeSizeModel needs a covariate. For the mean function alone, fit "
            "ProportionalRateModel with '~ 1'."
        )
    active = sample.count(seen.by_subject(seen.event.astype(int)) > 0)
    needed = max(FEWEST_ACTIVE, 3 * p)
    if active < needed:
        raise ValueError(
            f"There are too few events: {active} subjects have any, and this model needs at least "
            f"{needed}. Fit ProportionalRateModel, which asks less of the data."
        )
    if np.ptp(seen.stop[seen.event]) == 0:
        raise ValueError("All events are at one time, so they say nothing of the rate's shape.")


def _doubts(sample: Sample) -> list[str]:
    z, seen, found = covariates(sample), sample.follow_up, []
    names, sd = sample.schema.designs[""].names, z.std(axis=0)
    if len(names) > 1 and all(len(np.unique(column)) <= DISCRETE for column in z.T):
        found.append(
            f"No covariate is continuous (none has over {DISCRETE} values), so coefficients of "
            "unit norm are not identified. Do not interpret them; shape_test() remains valid."
        )
    if sd.max() > UNEVEN * sd.min():
        found.append(
            f"The SD of {names[sd.argmax()]!r} is {sd.max() / sd.min():.3g} times that "
            f"of {names[sd.argmin()]!r}. That pushes a coefficient of unit norm towards ±1, "
            "where its Wald interval fails. Rescale or standardize the covariates."
        )
    active = seen.by_subject(seen.event.astype(int)) > 0
    ends = seen.stop[seen.last_row]
    if sample.count(seen.event[seen.last_row] & (ends < ends.max())) > 0.9 * sample.count(active):
        found.append(
            "Nearly every subject with events leaves at its last one. The fit is biased if "
            "follow-up stops because of an event. If it went on, add each subject's final row."
        )
    return found
