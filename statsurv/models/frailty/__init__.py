"""Transformation models with a random effect for each cluster."""

from statsurv.models.frailty.model import FrailtyModel

__all__ = ["FrailtyModel"]
