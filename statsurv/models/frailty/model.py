"""The public class of frailty models."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from statsurv._checks import choice
from statsurv._saved import saved
from statsurv._typing import BoolArray, FloatArray
from statsurv.data.formula import syntax
from statsurv.data.formula.equation import Equation
from statsurv.data.reading import Needs
from statsurv.data.sample import Sample
from statsurv.data.source import Source
from statsurv.estimation.frailty.effects import Effects, Gamma, Normal
from statsurv.models.base.estimator import ModelData
from statsurv.models.base.model import Option, SurvivalModel
from statsurv.models.base.notes import Note
from statsurv.models.frailty.fit import FrailtyEstimator, FrailtyFit
from statsurv.models.frailty.results import FrailtyResults
from statsurv.models.frailty.structure import Clusters, RandomTerms, read_types
from statsurv.transformations import Transformation, as_transformation


@saved("frailty.model")
class FrailtyModel(SurvivalModel[FrailtyEstimator, FrailtyResults]):
    """Regression for clustered or recurrent events with any censoring, with random effects.

    The cumulative hazard is ``G(∫ exp(β'Z + b'W) dΛ)``, with one b for each cluster and the
    baseline Λ left free. The likelihood is integrated over b. A positive coefficient means earlier
    events, within a cluster.

    Parameters
    ----------
    endog, exog, status, strata, offset, transformation
        As for `TransformationModel`. ``Surv(start, stop, status)`` rows are time at risk given b,
        and a subject may have several events.
    entry : str or array_like, optional
        The time of delayed entry, for clusters that were sampled because their members were free
        of events. The likelihood is divided by the marginal probability of that.
    ties : {"breslow"}
        Tied events share a jump, as maximum likelihood has it.
    groups : str, list of str or array_like
        The clusters. Required.
    distribution : {"normal", "gamma"}
        b is normal with mean 0, or exp(b) is gamma with mean 1.
    re_formula : str, optional
        W, as in ``"1 + x"``: up to three normal effects with a free covariance. By default, 1.
    loadings : str or array_like, optional
        The type of event of each row. The first level has the effect b, and each other its own
        multiple of b. Use the same column for `strata` to give each type its own baseline.
    **options
        ``weights``, ``freq_weights``, ``subject``, ``start``, ``time``, ``sampling`` and
        ``missing``, which all models share. Weights, counts and sampling are of whole clusters.

    Examples
    --------
    >>> import statsurv as ss
    >>> data, formula = ss.datasets.load("kidney"), "Surv(time, status) ~ age + female"
    >>> res = ss.FrailtyModel.from_formula(formula, data, groups="id", distribution="gamma").fit()
    >>> print(res.params.round(3).to_dict())
    {'age': 0.005, 'female': -1.556}
    """

    _fit_class, _results_class = FrailtyFit, FrailtyResults
    transformation, distribution = Option[Transformation](), Option[str]()

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        status: Any = None,
        entry: Any = None,
        strata: Any = None,
        offset: Any = None,
        ties: str = "breslow",
        *,
        groups: Any = None,
        distribution: str = "normal",
        re_formula: str | None = None,
        loadings: Any = None,
        transformation: str | Transformation = "ph",
        **options: Any,
    ) -> None:
        g, source = as_transformation(transformation), self._source(endog, exog)
        distribution = choice("distribution", distribution, ("normal", "gamma"))
        _check_options(groups, ties)
        slopes, has_intercept = _read_slopes(source, re_formula, options.get("time"))
        if slopes is not None and (distribution == "gamma" or loadings is not None):
            other = "distribution='gamma'" if loadings is None else "loadings="
            raise ValueError(
                f"re_formula={re_formula!r} conflicts with {other}, which has one effect for each "
                "cluster. Random slopes are normal; re_formula='1 + C(event)' gives each type of "
                "event its own effect."
            )
        extra = {} if loadings is None else {"loadings": loadings}
        for name, gap in slopes.gaps.items() if slopes else ():
            # A row that lacks a variable of re_formula is incomplete.
            extra[str(name)] = pd.Series(np.where(gap, np.nan, 0.0), source.frame.index, name=name)
        needs = Needs(recurrent=True, gaps=g.is_identity, extra=extra, cluster=groups)
        options |= {"status": status, "entry": entry, "strata": strata, "offset": offset}
        sample = self._read(source, options, needs)
        clusters = Clusters.of(sample, source.columns(groups, "groups"))
        sample, random, design = _read_design(sample, slopes, has_intercept)
        is_recurrent = bool(_continues(sample, clusters, sample.follow_up.event).any())
        data = ModelData.of(sample).noting(*_check_singletons(sample, clusters))
        effects = _effects(distribution, random, design)
        model = g, distribution, effects, random, entry is not None, is_recurrent
        self._use(FrailtyEstimator(data, *model, clusters, design))
        if slopes is not None and not self._estimator.problem.has_independent_rows:
            seen = sample.follow_up
            changes = (design != seen.by_row(design[seen.first_row[:-1]])).any(axis=1)
            sample.refuse(
                seen.by_subject(changes.astype(int)) > 0,
                "The variables of re_formula must be the same on all of a subject's rows, but vary",
                "They may change only for exact times under transformation='ph', without entry=.",
            )


def _check_options(groups: object, ties: str) -> None:
    if groups is None:
        raise TypeError(
            "FrailtyModel needs groups=, the column of clusters whose members share a random "
            "effect. For recurrent events that is the subject."
        )
    if choice("ties", ties, ("breslow", "efron")) != "breslow":
        raise ValueError(
            f"FrailtyModel does not take ties={ties!r}: it maximizes a full likelihood, in which "
            "tied events share a jump. For coarse times, write each as an Interval."
        )


def _read_slopes(
    source: Source, re_formula: str | None, time: str | None
) -> tuple[Equation | None, bool]:
    """Find the terms of `re_formula`, and whether it has an intercept."""
    if re_formula is None:
        return None, True
    if not isinstance(re_formula, str):
        raise TypeError(f"re_formula must be a formula such as '1 + x', not {re_formula!r}.")
    if "|" in re_formula:
        raise ValueError(f"re_formula={re_formula!r} takes the terms only. Clusters go in groups=.")
    parsed = syntax.parse(re_formula)
    if time is not None:
        source = replace(source, frame=source.frame.assign(**{time: 1.0}), subset=None)
    equation = source.equation(re_formula, "re_formula")
    if time in equation.variables:
        raise ValueError(f"re_formula cannot use the time {time!r}. Split the subjects' rows.")
    return equation if parsed.right else None, parsed.has_intercept


def _read_design(
    sample: Sample, slopes: Equation | None, has_intercept: bool
) -> tuple[Sample, RandomTerms, FloatArray]:
    """Build W. The sample keeps its columns, so that the fitted rows can be predicted."""
    random, x, kind, kept = RandomTerms(has_intercept), None, None, {}
    if slopes is not None:
        rows = slopes.rows(sample.position, sample.index)
        learnt, x = slopes.learn(rows)
        random, kept = replace(random, slopes=learnt), dict(rows.data)
    elif "loadings" in sample.extra:
        types, kind = read_types(sample)
        random = replace(random, types=types)
        kept = {types.names[0]: sample.extra["loadings"].take(sample.follow_up.subject)}
    design = random.matrix(len(sample.frame), x, kind)
    random.check(design)
    if absent := {name: one.array.copy() for name, one in kept.items() if name not in sample.frame}:
        added = pd.DataFrame(absent, sample.frame.index)
        sample = replace(sample, frame=pd.concat([sample.frame, added], axis=1))
    return sample, random, design


def _effects(distribution: str, random: RandomTerms, design: FloatArray) -> Effects:
    if distribution == "gamma":
        return Gamma(design.shape[1])
    return Normal.correlated(design) if random.slopes else Normal(np.eye(design.shape[1]), 1)


def _continues(sample: Sample, clusters: Clusters, rows: BoolArray) -> BoolArray:
    """Find the rows that start where one of these stops, in the same cluster and stratum."""
    seen = sample.follow_up
    if not seen.start.any():
        return np.zeros(seen.n_rows, dtype=bool)
    key = seen.by_row(clusters.member * seen.n_strata + seen.stratum) * len(seen.times)
    return (seen.start > 0) & np.isin(key + seen.start, (key + seen.stop)[rows])


def _check_singletons(sample: Sample, clusters: Clusters) -> list[Note]:
    """Judge clusters of one subject with one event at most, which show no dependence."""
    seen = sample.follow_up
    begins = ~_continues(sample, clusters, ~seen.event)
    begins[1:] &= (seen.subject[1:] != seen.subject[:-1]) | seen.event[:-1]
    if np.bincount(seen.by_row(clusters.member), begins).max() > 1:
        return []
    problem = "Every cluster has one subject and one event at most"
    if not (sample.exog[""].shape[1] or np.ptp(sample.offset)):
        raise ValueError(
            f"{problem}, and there are no covariates, so the variance cannot be identified: the "
            "baseline absorbs it. Check groups=, or fit TransformationModel."
        )
    text = (
        f"{problem}, so the variance is identified only by hazards that are not proportional, and "
        "weakly. Check groups=, or fit TransformationModel and use select_transformation()."
    )
    return [Note(text, UserWarning)]
