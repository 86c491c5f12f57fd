"""Choosing the size of a penalty, by cross-validation or BIC."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from statsurv._checks import choice, positive, whole_number
from statsurv._threads import one_blas_thread
from statsurv._typing import BoolArray, FloatArray
from statsurv.estimation.penalized.path import CrossValidation, Path
from statsurv.estimation.penalized.penalties import ElasticNet, Scad
from statsurv.graphics.penalty import plot_path
from statsurv.inference.resampling import Resampling, progress_bar
from statsurv.models.base.estimator import Estimator
from statsurv.models.base.fit import Fit
from statsurv.models.base.notes import Facts, Note
from statsurv.models.penalized.fit import PenalizedFit
from statsurv.models.penalized.folds import read_folds
from statsurv.models.penalized.problem import (
    PenalizedProblem,
    mixture_name,
    read_mixture,
    read_penalties,
    require_penalizable,
)
from statsurv.models.penalized.results import PenalizedResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CRITERIA = {"cv": "cross-validation", "cv1se": "cross-validation, 1 SE", "bic": "BIC"}
STILL_FALLING = 1.0  # of deviance, over the last tenth of a path


class PenaltyChoice:
    """A path of penalized fits and the best of them, from ``select_penalty``.

    Attributes
    ----------
    best : PenalizedResults
    alpha : float
        The penalty of `best`.
    path : DataFrame
        The coefficients, with a row for each alpha.
    table : DataFrame
        At each ``alpha``, the number of ``nonzero`` coefficients, ``llf``, and either ``bic`` or
        the cross-validated ``deviance`` for each event with its ``se`` over the folds.
    """

    def __init__(
        self,
        best: PenalizedResults,
        alpha: float,
        path: pd.DataFrame,
        table: pd.DataFrame,
        scale: FloatArray,
    ) -> None:
        self.best, self.alpha, self.path, self.table, self._scale = best, alpha, path, table, scale

    def __repr__(self) -> str:
        kept = f"{np.count_nonzero(self.best.params)} of {self.path.shape[1]} terms"
        return f"<PenaltyChoice: alpha={self.alpha:.4g} keeps {kept}; see best and table>"

    def plot(self, ax: Any = None) -> "Figure":
        """Draw the standardized coefficients against alpha, and beside them the criterion.

        `ax` is a pair of matplotlib axes to draw on.
        """
        return plot_path(self.path * self._scale, self.table, self.alpha, ax)


@dataclass(frozen=True)
class Search:
    """The arguments of ``select_penalty``, as the user gave them."""

    penalty: str
    criterion: str
    l1_wt: float
    penalty_factor: Any
    standardize: bool
    n_alphas: int
    min_ratio: float | None
    alphas: Any
    folds: Any
    groups: Any
    plan: Resampling

    def run(
        self,
        estimator: Estimator,
        family: type[Fit],
        report: Callable[[PenalizedFit], PenalizedResults],
    ) -> PenaltyChoice:
        require_penalizable(estimator, "select_penalty()")
        l1_wt, is_adaptive = self._mixture(), self.penalty == "adaptive"
        factors = read_penalties(estimator, self.penalty_factor, "penalty_factor", 1.0)
        if not factors.any():
            raise ValueError("There is no penalized term to select. Use fit().")
        problem = PenalizedProblem(estimator, family, factors, self.standardize)
        penalty = problem.penalty(l1_wt, Scad if self.penalty == "scad" else ElasticNet)
        held_out, sample = [], estimator.data.sample
        if self.criterion != "bic":
            posed, rng = problem.descent.likelihood.problem, self.plan.generator(0)
            held_out = read_folds(sample, posed, self.folds, self.groups, rng)
        path = Path.of(problem.descent, penalty, problem.guess, is_adaptive)
        alphas = self._grid(path, problem)
        with progress_bar(
            len(alphas) * (1 + len(held_out)), "Penalties", self.plan.progress
        ) as bar:
            params, loglikes = [], []
            for found in path.fits(alphas):
                params.append(found.params)
                loglikes.append(found.point.loglike)
                bar.update()
            if not params:
                raise ValueError("The fit converged at no alpha. Try larger alphas=.")
            bar.update((len(alphas) - len(params)) * (1 + len(held_out)))
            alphas = alphas[: len(params)]
            validation = CrossValidation(
                problem.descent, penalty, problem.guess, is_adaptive, alphas
            )
            scores = _score_folds(validation, held_out, self.plan, bar.update)
        nonzero = np.count_nonzero(params, axis=1)
        table = pd.DataFrame({"alpha": alphas, "nonzero": nonzero, "llf": loglikes})
        if held_out:
            table["deviance"], table["se"] = _mean_deviance(problem, held_out, scores)
            loss = table["deviance"].to_numpy() * problem.n_events
        else:
            table["bic"] = loss = _bic(problem, np.array(loglikes), nonzero)
        best = int(np.nanargmin(loss))
        notes = self._notes(problem, loss, best)
        if self.criterion == "cv1se":
            best = int(np.argmax(loss <= loss[best] + table["se"][best] * problem.n_events))
        alpha, descent = float(alphas[best]), problem.descent
        found = descent.minimize(path.penalty.times(alpha), descent.at(params[best]))
        params[best] = found.params
        table.loc[best, "nonzero"] = np.count_nonzero(found.params)
        name = {"adaptive": "adaptive lasso", "scad": "SCAD"}.get(self.penalty, mixture_name(l1_wt))
        facts: Facts = [("Penalty", name), ("Alpha", f"{alpha:.4g}")]
        facts.append(("Chosen by", CRITERIA[self.criterion]))
        settings = {"alpha": alpha, "L1_wt": l1_wt, "penalty": self.penalty}
        scale, index = problem.design.scale, pd.Index(alphas, name="alpha")
        coefficients = pd.DataFrame(params / scale, index, estimator.data.names)
        results = report(problem.fit(found, facts, dict(settings), notes))
        return PenaltyChoice(results, alpha, coefficients, table, scale)

    def _mixture(self) -> float:
        choice("penalty", self.penalty, ("lasso", "adaptive", "scad"))
        choice("criterion", self.criterion, CRITERIA)
        l1_wt = read_mixture(self.l1_wt)
        if l1_wt < 1 and self.penalty != "lasso":
            raise ValueError(
                f"L1_wt mixes ridge with the lasso, not with penalty={self.penalty!r}."
            )
        if l1_wt < 1 and self.criterion == "bic":
            raise ValueError(
                "BIC counts the nonzero coefficients, which overstates the size of a ridge or "
                "elastic-net fit. Use criterion='cv'."
            )
        if self.penalty != "lasso" and not self.standardize:
            raise ValueError(f"penalty={self.penalty!r} needs standardize=True.")
        return l1_wt

    def _grid(self, path: Path, problem: PenalizedProblem) -> FloatArray:
        if self.alphas is not None:
            given = [positive("Each of alphas", one) for one in np.ravel(self.alphas).tolist()]
            if not given:
                raise ValueError("alphas must hold one or more numbers.")
            return np.unique(given)[::-1]
        if self.min_ratio is None:
            is_wide = len(problem.factors) > problem.n_events / 2
            ratio = (0.05 if is_wide else 1e-3) / (10 if self.penalty == "adaptive" else 1)
            ratio /= 1 if self.l1_wt else 100  # since ridge starts far above where it matters
        elif (ratio := positive("min_ratio", self.min_ratio)) >= 1:
            raise ValueError(f"min_ratio must lie between 0 and 1, not {self.min_ratio!r}.")
        if not (largest := path.largest_alpha()) > 0:
            raise ValueError("Every penalized term is constant, so there is nothing to select.")
        return largest * np.geomspace(1, ratio, whole_number("n_alphas", self.n_alphas, 2))

    def _notes(self, problem: PenalizedProblem, loss: FloatArray, best: int) -> tuple[Note, ...]:
        notes, last = [], int(np.flatnonzero(np.isfinite(loss))[-1])
        if best == last and loss[last - max(last // 10, min(last, 1))] - loss[last] > STILL_FALLING:
            wanted = self.n_alphas if self.alphas is None else len(np.unique(self.alphas))
            text = "The criterion is still falling at the smallest alpha"
            if last + 1 == wanted:
                remedy = "Lower min_ratio=" if self.alphas is None else "Extend alphas="
                notes.append(Note(f"{text}. {remedy}.", UserWarning))
            else:
                text += ", below which the fits saturate or do not converge. Try L1_wt=0.5."
                notes.append(Note(text, ConvergenceWarning))
        sample = problem.estimator.data.sample
        recurs = (problem.events > sample.weights).any()
        is_clustered = self.groups is not None or (sample.cluster is not None)
        if self.criterion == "bic" and (sample.is_weighted or is_clustered or recurs):
            text = (
                "BIC takes the events as independent and equally weighted, so here it may keep "
                "too many terms. Cross-validation does not."
            )
            notes.append(Note(text))
        return tuple(notes)


def _score_fold(validation: CrossValidation, held_out: BoolArray) -> FloatArray:
    with one_blas_thread():
        return validation.loglikes(held_out)


def _score_folds(
    validation: CrossValidation,
    held_out: list[BoolArray],
    plan: Resampling,
    advance: Callable[[int], object],
) -> FloatArray:
    """Give each fold's log-likelihood at each alpha."""
    from joblib import Parallel, delayed
    from joblib.parallel import get_active_backend

    streams = getattr(get_active_backend()[0], "supports_return_generator", False)
    parallel = Parallel(plan.n_jobs, return_as="generator" if streams else "list")
    scores = []
    for one in parallel(delayed(_score_fold)(validation, fold) for fold in held_out):
        scores.append(one)
        advance(len(one))
    return np.array(scores)


def _mean_deviance(
    problem: PenalizedProblem, held_out: list[BoolArray], scores: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Give the held-out deviance for each event, and its standard error over the folds."""
    if not np.isfinite(scores).all(axis=0).any():
        raise ValueError("In some fold the fit converged at no alpha. Use criterion='bic'.")
    events = np.array([problem.events[fold].sum() for fold in held_out])
    each = -2 * np.where(np.isfinite(scores), scores, np.nan) / events[:, None]
    mean = np.average(each, axis=0, weights=events)
    return mean, np.sqrt(np.average((each - mean) ** 2, axis=0, weights=events) / (len(events) - 1))


def _bic(problem: PenalizedProblem, loglikes: FloatArray, nonzero: FloatArray) -> FloatArray:
    """Give BIC, with Chen and Chen's charge for the search once the terms outnumber √n."""
    n, p = problem.estimator.data.nobs, np.count_nonzero(problem.factors)
    return -2 * loglikes * n / problem.descent.n + nonzero * max(np.log(n), 2 * np.log(p))
