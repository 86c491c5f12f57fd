"""Penalized fits of the models that have step baselines: `fit_regularized` and `select_penalty`."""

from statsurv.models.penalized.results import PenalizedResults
from statsurv.models.penalized.selection import PenaltyChoice

__all__ = ["PenalizedResults", "PenaltyChoice"]
