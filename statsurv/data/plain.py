"""A short cut for the simplest data, on which reading would take longer than a small fit.

It takes ``Surv(time, status) ~`` a sum of numeric columns, with no option and nothing missing or
amiss. It only ever accepts: any doubt is left to `read_sample`, which gives the same sample.
"""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from statsurv._typing import FloatArray
from statsurv.data import columns, histories, labels, memory
from statsurv.data.formula.design import Design
from statsurv.data.formula.rows import Rows
from statsurv.data.inputs import Needs, Options
from statsurv.data.outcome import Surv, Times
from statsurv.data.sample import Sample, own_copy
from statsurv.data.schema import OutcomeColumns, Schema
from statsurv.data.source import Source

_OUTCOME = re.compile(r"Surv\(\s*([a-zA-Z_]\w*)\s*,\s*([a-zA-Z_]\w*)\s*\)")
_NUMERIC = frozenset(map(np.dtype, (np.float64, np.int64)))


def read_plain(source: Source, options: Options, needs: Needs) -> Sample | None:
    """Read the main equation, or give None if the data are not that simple."""
    found = _columns(source) if _is_unadorned(source, options, needs) else None
    if found is None:
        return None
    time, status, covariates = found
    index, n = source.frame.index, len(time)
    memory.check_fit(n, len(covariates), len(covariates))
    numbers = np.empty((len(covariates) + 1, n))
    for row, series in zip(numbers, (*covariates.values(), time), strict=True):
        row[:] = series.values
    stop, event, censored = numbers[-1], status.values == 1, status.values == 0
    n_events = np.count_nonzero(event)
    is_binary = 0 < n_events == n - np.count_nonzero(censored)
    if not (is_binary and _are_ordinary(numbers)) or np.count_nonzero(stop < 0):
        return None
    times, stratum = Times(None, stop, np.where(event, stop, np.inf), None), np.zeros(n, np.intp)
    follow_up, _ = histories.join(
        times, None, None, None, stratum, index, recurrent=False, gaps=True
    )
    designs, exog = {"": Design.of_names(list(covariates))}, {"": numbers[:-1].T}
    response = OutcomeColumns(source.response, None, needs.censored, {})
    weights = np.ones(n)
    return Sample(
        Schema(designs, outcome=source.response, response=response),
        follow_up,
        exog,
        np.zeros(n),
        own_copy(Rows(covariates, index), designs, exog, is_view=True),
        follow_up.subject,
        None,
        weights,
        weights,
        index,
        {},
        index,
        is_weighted=False,
        has_subject=False,
        cohort=None,
        n_missing=0,
        n_weightless=0,
        warnings=[],
        source=source,
    )


def _is_unadorned(source: Source, options: Options, needs: Needs) -> bool:
    given = [name for name, value in vars(options).items() if value is not None]
    asks_more = needs.label or needs.extra or needs.cluster is not None
    has_more = source.cluster or source.warnings or source.formula is None
    return given == ["missing"] and not (asks_more or has_more)


def _columns(source: Source) -> tuple[pd.Series, pd.Series, dict[Hashable, pd.Series]] | None:
    """Find the time, the status and the covariates, if each is the name of a numeric column."""
    frame, terms, outcome = source.frame, source.main, _OUTCOME.fullmatch(source.response)
    if not (outcome and isinstance(terms, list) and source.env.namespace.get("Surv", Surv) is Surv):
        return None
    names, known = [*outcome.groups(), *(term[0] for term in terms)], frame.columns
    are_names = all(name.isidentifier() and name in known for name in names)
    if not (are_names and known.is_unique and terms) or any(len(term) > 1 for term in terms):
        return None
    time, status, *covariates = found = [frame[name] for name in names]
    if not all(isinstance(one, pd.Series) and one.dtype in _NUMERIC for one in found):
        return None
    doubts = labels.doubts_of_status_name(status)
    return None if doubts else (time, status, dict(zip(names[2:], covariates, strict=True)))


def _are_ordinary(numbers: FloatArray) -> bool:
    return np.count_nonzero(np.isfinite(numbers) & (numbers != columns.SAS_ZERO)) == numbers.size
