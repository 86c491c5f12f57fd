"""Semiparametric transformation models, with Cox's and proportional odds as cases."""

from statsurv.models.transformation.model import TransformationModel

__all__ = ["TransformationModel"]
