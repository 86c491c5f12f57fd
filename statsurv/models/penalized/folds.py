"""Folds for cross-validation, which keep subjects and clusters whole."""

from numbers import Integral
from typing import Any

import numpy as np

from statsurv._checks import whole_number
from statsurv._typing import BoolArray, IntArray
from statsurv.data.sample import Sample
from statsurv.estimation.hazard import Problem


def _of_subjects(sample: Sample, codes: IntArray) -> IntArray:
    """Take clusters, which a two-phase design gives for its whole cohort, to those fitted."""
    codes = codes if sample.cohort is None else codes[sample.cohort.selection.selected]
    return np.unique(codes, return_inverse=True)[1]


def read_folds(
    sample: Sample, problem: Problem, folds: Any, groups: Any, rng: np.random.Generator
) -> list[BoolArray]:
    """Give the subjects of each fold. `folds` is their number, or else a column of labels."""
    cluster = sample.cluster if groups is None else sample.clusters(groups)
    seen = problem.follow_up
    unit = np.arange(seen.n_subjects) if cluster is None else _of_subjects(sample, cluster)
    has_event = ~seen.censored | (seen.by_subject(seen.event.astype(int)) > 0)
    # 0 for no event, 1 for one of unknown cause, and from 2 for the causes
    kind = has_event * (2 if problem.cause is None else 2 + problem.cause)
    if isinstance(folds, Integral) or (np.ndim(folds) == 0 and not isinstance(folds, str)):
        count, kind_of_unit = (
            whole_number("folds", folds, 2),
            np.zeros(unit.max() + 1, dtype=np.intp),
        )
        np.maximum.at(kind_of_unit, unit, kind)
        if (with_events := np.count_nonzero(kind_of_unit)) < count:
            units = "subjects" if cluster is None else "clusters"
            raise ValueError(
                f"Only {with_events} {units} have an event, so some of {count} folds would have "
                "none. Use fewer folds=, or criterion='bic'."
            )
        fold = _deal(kind_of_unit, count, rng)[unit]
    else:
        fold = _given(sample, folds, unit)
    held_out = [fold == number for number in range(fold.max() + 1)]
    causes = 2 + np.arange(len(problem.predictors))
    for chosen in held_out:
        if not has_event[chosen].any():
            raise ValueError("A fold has no events. Merge it with another, or pass folds=10.")
        if not np.isin(causes, kind[~chosen]).all():
            raise ValueError(
                "One fold holds every event of a cause, so the others cannot fit it. Merge that "
                "cause with another, or use criterion='bic'."
            )
    return held_out


def _deal(kind: IntArray, count: int, rng: np.random.Generator) -> IntArray:
    """Deal units out at random, those of each kind evenly."""
    order = rng.permutation(len(kind))
    folds = np.empty(len(kind), dtype=np.intp)
    folds[order[np.argsort(kind[order], kind="stable")]] = np.arange(len(kind)) % count
    return folds


def _given(sample: Sample, folds: Any, unit: IntArray) -> IntArray:
    labels = sample.column(folds, "folds").iloc[sample.position]
    if labels.isna().any() or labels.nunique() < 2:
        raise ValueError("folds must give every row a fold, and have two or more different ones.")
    of_row, seen = labels.factorize()[0], sample.follow_up
    of_unit = np.empty(unit.max() + 1, dtype=np.intp)
    of_unit[seen.by_row(unit)] = of_row
    if (of_unit[seen.by_row(unit)] != of_row).any():
        raise ValueError("folds splits a subject or a cluster. Give all its rows the same fold.")
    return of_unit[unit]
