"""How many independent units a sandwich really rests on."""

import numpy as np

from statsurv._typing import FloatArray
from statsurv.data.sample import Sample
from statsurv.estimation.estimate import Estimate
from statsurv.estimation.hazard import HazardEstimate
from statsurv.estimation.predictor import Stepwise
from statsurv.inference.units import Units

FEWEST_DF = 3.0  # an estimate of fewer is itself too rough


def effective_number(sizes: FloatArray, copies: FloatArray | float = 1.0) -> float:
    """Give Kish's number of equal terms whose sum is as variable as that of these."""
    return float(np.sum(copies * sizes) ** 2 / np.sum(copies * sizes**2))


def effective_risk_set(sample: Sample, estimate: Estimate) -> float:
    """Give Kish's number of subjects at the start, with weights that are tilted by their risks.

    The mean squared risk is taken from the subjects with an event, who are drawn in proportion to
    their risk. The others cannot show it: a small sample of them tends to lack the highest risks.
    """
    seen, tilt = sample.follow_up, 1.0
    count = effective_number(sample.weights / sample.counts, sample.counts)
    if not isinstance(estimate, HazardEstimate):
        return count
    problem, failed = estimate.problem, ~seen.censored
    for predictor, columns in zip(problem.predictors, problem.columns, strict=True):
        if isinstance(predictor, Stepwise) and len(predictor.x) == seen.n_rows:
            eta = predictor.eta(estimate.params[columns])[seen.first_row[:-1]]
            risk = np.exp(eta - eta.max())
            of_events = np.average(risk[failed], weights=sample.weights[failed])
            tilt = max(tilt, of_events / np.average(risk, weights=sample.weights))
    return count / tilt


def satterthwaite_df(units: Units, influence: FloatArray) -> float:
    """Give the fewest degrees of freedom that any coefficient's sandwich variance has."""
    squares = units.contributions(influence) ** 2 / units.copies[:, None]
    each = [effective_number(one, units.copies) for one in squares.T if one.any()]
    return max(min(each, default=np.inf), FEWEST_DF)


def rarest_level(sample: Sample, units: Units) -> tuple[float, str]:
    """Find the binary column with a value that the fewest units hold, and count them."""
    unit, copies = sample.follow_up.by_row(units.of_subjects), units.copies
    found = np.inf, ""
    for key, x in sample.exog.items():
        # The first rows rule out a continuous column, without a pass over the rest.
        head, names = x[:1000], sample.schema.designs[key].names
        for j in np.flatnonzero(((head == 0) | (head == 1)).all(axis=0)):
            if not ((x[:, j] == 0) | (x[:, j] == 1)).all():
                continue
            for rows in (x[:, j] == 0, x[:, j] == 1):
                count = float(copies @ (np.bincount(unit, rows, len(copies)) > 0))
                if 0 < count < found[0]:
                    found = count, names[j]
    return found
