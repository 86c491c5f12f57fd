"""``censoring=`` and ``censoring_strata=``, where subjects stay at risk after an event."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from statsurv._checks import fits_in_memory, listing
from statsurv._typing import BoolArray, FloatArray
from statsurv.data.levels import encode
from statsurv.data.sample import Sample
from statsurv.data.source import Source
from statsurv.estimation.censoring.at_risk import RiskCounts
from statsurv.estimation.censoring.design import CensoringDesign
from statsurv.estimation.follow_up import ORIGIN
from statsurv.models.base.equations import with_equations
from statsurv.models.base.estimator import ModelData
from statsurv.models.base.notes import Facts, Note

KEY = "censoring"
SMALL_STRATUM = 10
FEW_EFFECTIVE, UNEQUAL = 100, 3  # events; and how many times fewer than there are


class CensoringOptions:
    """The two keywords, as equations and columns to read with the sample."""

    def __init__(self, source: Source, censoring: Any, strata: Any) -> None:
        if isinstance(censoring, list | tuple) and all(isinstance(one, str) for one in censoring):
            censoring = " + ".join(censoring) or None
        self.equations = {"": source.main} | ({} if censoring is None else {KEY: censoring})
        by = [] if strata is None else source.columns(strata, "censoring_strata")
        self.extra = {f"censoring_strata {j + 1}": values for j, values in enumerate(by)}


def read_censoring(
    sample: Sample, fails: BoolArray, stays: BoolArray
) -> tuple[ModelData, CensoringDesign]:
    """Part the model of censoring from that of interest. Some who fail stay at risk."""
    data = ModelData.of(with_equations(sample, {"": ""}))
    stratum = encode([*sample.extra.values()])[0] if sample.extra else np.zeros(len(fails), np.intp)
    design, doubts = CensoringDesign(stratum, int(stratum.max()) + 1), list[str]()
    if stratum.any():
        doubts += _check_strata(data, design)
    if KEY in sample.exog and (terms := tuple(sample.schema.designs[KEY].terms)):
        doubts += _check_regression(sample, fails)
        design = CensoringDesign(stratum, design.n_strata, sample.exog[KEY], terms)
    elif _is_interrupted(sample).any():
        doubts += _check_risk_sets(sample, design, fails, stays)
    return data.noting(*(Note(text, UserWarning) for text in doubts)), design


def censoring_facts(design: CensoringDesign) -> Facts:
    """Give the lines of the summary."""
    facts: Facts = [("Censoring model", " + ".join(design.terms))] if design.terms else []
    return [*facts, ("Censoring strata", design.n_strata)] if design.n_strata > 1 else facts


def _check_strata(data: ModelData, design: CensoringDesign) -> Iterator[str]:
    sizes, advice = np.bincount(design.stratum, data.sample.counts), "Use fewer, larger groups."
    cells = len(sizes) * data.sample.follow_up.n_rows * (12 + 2 * len(data.names))
    fits_in_memory(f"A fit with {len(sizes)} censoring_strata", cells, advice)
    if small := (sizes < SMALL_STRATUM).sum():
        yield (
            f"{small} of the {len(sizes)} censoring_strata have fewer than {SMALL_STRATUM} "
            f"subjects. Their censoring curves are rough and end early, which may bias the fit. "
            f"{advice}"
        )


def _is_interrupted(sample: Sample) -> BoolArray:
    """Mark the subjects with delayed entry or a gap."""
    seen = sample.follow_up
    follows = np.roll(seen.stop, 1)
    follows[seen.first_row[:-1]] = seen.start[seen.first_row[:-1]]
    return (seen.entry != ORIGIN) | (np.bincount(seen.subject, seen.start != follows) > 0)


def _check_regression(sample: Sample, fails: BoolArray) -> Iterator[str]:
    schema, design = sample.schema, sample.schema.designs[KEY]
    sample.refuse(
        _is_interrupted(sample),
        "censoring= needs everyone to be followed from time 0, with one weight and one stratum, "
        "but there is delayed entry, a gap or a change",
        "Use censoring_strata=, which allows for entry as well.",
    )
    if KEY in schema.time_terms:
        raise ValueError(f"The terms of censoring= cannot use the time variable {schema.time!r}.")
    if (count := sample.count(~fails)) <= len(design.names):
        raise ValueError(
            f"Only {count} subjects are censored, too few for the {len(design.names)} "
            "coefficients of censoring=. Leave it out."
        )
    known = {*schema.designs[""].variables, *(schema.strata.names if schema.strata else ())}
    known |= {name for one in schema.computed for name in one.types}
    if absent := [name for name in design.variables if name not in known]:
        yield (
            f"censoring= reads {listing(absent)}, which the model's own terms do not. The weights "
            "correct only for covariates in the model, so if it predicts the events too, the fit "
            "is biased. Add it to the formula, or remove it from censoring=."
        )


def _check_risk_sets(
    sample: Sample, design: CensoringDesign, fails: BoolArray, stays: BoolArray
) -> Iterator[str]:
    """Find events before most have entered, each of which stands for many unseen ones."""
    seen, heavy, empty = sample.follow_up, [], []
    for code in np.unique(design.stratum[stays]):
        inside = design.stratum == code
        counts = RiskCounts(seen, sample.counts, fails, np.flatnonzero(inside))
        ticks, last = np.flatnonzero(counts.failing), np.flatnonzero(counts.at_risk)[-1]
        spanned = (seen.left[stays & inside].min() <= ticks) & (ticks < last)
        empty += ticks[spanned & (counts.surviving[ticks] == 0)].tolist()
        # The weights that censoring raises late in follow-up apply to few later events.
        share = np.maximum.accumulate(counts.log_share)[ticks]
        heavy += ticks[_too_unequal(np.exp(share.min() - share), counts.failing[ticks])].tolist()
    if not (heavy or empty):
        return
    advice = (
        f"Start the analysis after time {seen.times[max(heavy + empty)]:.4g}: keep the rows that "
        "end later, and raise each earlier entry to that start."
    )
    if empty:
        raise ValueError(
            f"Everyone at risk at time {seen.times[max(empty)]:g} has an event, before others "
            f"enter, so the weights are infinite. {advice}"
        )
    yield (
        "A few events occur before most subjects have entered. Each stands for many unseen ones, "
        f"so the estimates and their standard errors are unreliable. {advice}"
    )


def _too_unequal(weights: FloatArray, counts: FloatArray) -> BoolArray:
    """Mark the first events, for as long as Kish's effective number from there on is too small."""
    count, total, squares = (np.cumsum((counts * weights**k)[::-1])[::-1] for k in range(3))
    is_few = total**2 < np.minimum(FEW_EFFECTIVE, count / UNEQUAL) * squares
    return np.logical_and.accumulate(is_few)
