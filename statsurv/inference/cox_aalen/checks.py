"""Cumulative residual processes of a Cox-Aalen model, for the supremum tests of its fit.

A residual is the derivative of a subject's log-likelihood as its hazard is multiplied by 1 + εf,
for a function f of covariates and time. It has mean 0 under any censoring and transformation. With
exact times and proportional hazards it is the integral of f against the martingale residual.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.cox_aalen.estimate import AdditiveEstimate
from statsurv.estimation.follow_up import ORIGIN
from statsurv.inference.diagnostics.episodes import combine, spaced
from statsurv.inference.diagnostics.processes import OMNIBUS_TIMES, Process, gate, orthants

LEAST_SHARE = 0.05  # of the mean additive hazard, at which a row's own is put if it is lower


class AdditiveResiduals:
    """Residuals for f = value × 1(position <= limit), with each subject's influence on their sum.

    A *span* is the part of a row that adds to S at one of its subject's left end, right end and
    entry. Values and limits are given for the rows.
    """

    def __init__(self, estimate: AdditiveEstimate) -> None:
        problem, fit = estimate.problem, estimate.coefficients
        seen, predictor, n = problem.follow_up, problem.predictor, problem.follow_up.n_subjects
        self.estimate, self.weights = estimate, problem.weights
        self.position = position = fit.position(seen.times.clip(max=fit.knots[-1]))
        self.z = predictor.x + (predictor.mean - fit.centre)
        self.risk = np.exp(self.z @ estimate.params + predictor.offset)
        self.x = fit.basis(problem.x)
        start = np.maximum(seen.start, seen.by_row(seen.entry))
        ends = [seen.left, np.where(seen.interval_censored, seen.right, ORIGIN)]
        if not problem.transformation.is_identity:  # S needs the whole history
            start = seen.start.copy()
            start[seen.first_row[:-1]] = ORIGIN
            ends.append(seen.entry)
        self.row_start = position[start]
        stops = position[np.minimum(seen.stop, np.array(ends)[:, seen.subject])]
        end, self.row = np.nonzero(stops > self.row_start)
        self.start, self.stop = self.row_start[self.row, None], stops[end, self.row][:, None]
        self.subject, self.cell = seen.subject[self.row], end * n + seen.subject[self.row]
        spans = np.arange(len(self.row))
        self.by_end = sparse.csr_array(
            (np.ones(len(spans)), (self.cell, spans)), (3 * n, len(spans))
        )
        self.first, self.second, self.cross = estimate.term_derivatives()
        self.events = np.flatnonzero(seen.event)
        self.event_position = position[seen.stop[self.events], None]
        self.event_subject = seen.subject[self.events]

    def __call__(
        self, value: FloatArray | float, clock: FloatArray, limit: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Give the residuals and the influence, (subjects, points). Limits are positions."""
        fit, x = self.estimate.coefficients, (self.x * self.risk[:, None])[self.row]
        value = np.broadcast_to(value, self.risk.shape)[:, None]
        until, before = np.clip(limit[self.row], self.start, self.stop), fit.at(self.start)
        gained = np.einsum("rtq,rq->rt", fit.at(until) - before, x)
        integrals = (self.by_end @ (value[self.row] * gained)).reshape(3, len(self.weights), -1)
        residual = np.einsum("en,ent->nt", self.first, integrals)
        counted = self.event_position <= limit[self.events]
        residual[self.event_subject] += value[self.events] * counted

        # The estimates move the integrals of f, and through S the derivatives that multiply them.
        weights = self.weights[self.subject, None]
        direct = weights * self.first.reshape(-1, 1)[self.cell] * value[self.row]
        direct = np.broadcast_to(direct, gained.shape)
        moved = self.second[..., None] * integrals
        moved[:2] += self.cross[:, None] * integrals[1::-1]
        through = weights * moved.reshape(-1, gained.shape[1])[self.cell]
        loadings, on_rows = fit.loadings(until, direct, x), direct * gained
        if through.any():
            loadings += fit.loadings(self.stop, through, x)
            on_rows += through * np.einsum("rtq,rq->rt", fit.at(self.stop) - before, x)
        if self.start.any():
            loadings -= fit.loadings(self.start, direct + through, x)
        on_params = self.z[self.row].T @ on_rows
        return residual, residual + self.estimate.joint_influence(loadings, on_params)

    def processes(self, additive: FloatArray, most: int) -> Iterator[Process]:
        """List the processes. Columns count the multiplicative covariates, then the `additive`."""
        fit, predictor = self.estimate.coefficients, self.estimate.problem.predictor
        z = predictor.x + predictor.mean
        covariates, clock = np.hstack([z, additive]), np.arange(len(fit.knots) + 1.0)
        seen = self.estimate.problem.follow_up
        ticks = spaced(seen.right[~seen.censored], most)

        def over(check: str, column: int | None, key: FloatArray) -> Process:
            levels = spaced(key, most)
            return Process(
                check, column, levels, clock, lambda at: gate(key[:, None] <= levels[at])
            )

        def until(ticks: IntArray) -> Callable[[IntArray], FloatArray]:
            return lambda at: np.broadcast_to(self.position[ticks[at]], (len(z), len(at)))

        for j, column in enumerate(covariates.T):
            process = over("functional_form", j, column)
            if process.size > 2:  # two values have no form
                yield process
        if z.shape[1]:
            yield over("link", None, combine(z, self.estimate.params) + predictor.offset)
        yield self._over_hazard(most)
        shares = seen.by_row(self.weights * ~seen.censored)
        for j, column in enumerate(z.T):
            value = (column - np.average(column, weights=shares)) / predictor.scale[j]
            yield Process("proportionality", j, seen.times[ticks], clock, until(ticks), value)
        few, below = spaced(ticks, OMNIBUS_TIMES), orthants(covariates, most // 4)

        def limit(at: IntArray) -> FloatArray:
            return np.where(below[:, at // len(few)], until(few)(at % len(few)), -np.inf)

        yield Process("omnibus", None, seen.times[few], clock, limit, repeats=below.shape[1])

    def _over_hazard(self, most: int) -> Process:
        """Sum over the argument of G.

        A row's S may decrease, so it is ordered by a multiple of the mean row's, made monotone.
        Any such function of covariates and time gives a valid test.
        """
        fit, seen = self.estimate.coefficients, self.estimate.problem.follow_up
        positions, mean = np.arange(len(fit.knots) + 1.0), self.x.mean(axis=0)
        clock = np.maximum.accumulate(fit.levels @ mean)
        clock += 1e-9 * clock[-1] * positions / len(positions)  # so that it has an inverse
        typical = fit.at(np.quantile(positions, [0.25, 0.5, 0.75])).mean(axis=0)
        rate = self.risk * np.maximum(self.x @ typical / abs(mean @ typical), LEAST_SHARE)
        start, stop = np.interp([self.row_start, self.position[seen.stop]], positions, clock)
        gained = rate * (stop - start)
        before = np.cumsum(gained) - gained
        before -= seen.by_row(before[seen.first_row[:-1]])
        before += seen.by_row((rate * start)[seen.first_row[:-1]])
        # Just above the values that occur, so that rounding never decides on which side they lie.
        reached = (before + gained).astype(np.float32)
        levels = spaced(reached[reached > 0], most).astype(float) * (1 + 1e-6)

        def limit(at: IntArray) -> FloatArray:
            reading = (levels[at] - before[:, None]) / rate[:, None] + start[:, None]
            found = np.interp(reading, clock, positions)
            return np.floor(found) if fit.origin is None else found

        return Process("transformation", None, levels, clock, limit)
