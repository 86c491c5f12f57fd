"""Curves by group, without a model."""

from statsurv.models.survfit.fitting import survfit
from statsurv.models.survfit.results import SurvfitResults

__all__ = ["SurvfitResults", "survfit"]
