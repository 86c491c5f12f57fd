"""Recurrent events whose timing and number both depend on the covariates."""

from statsurv.models.shape_size.model import ShapeSizeModel

__all__ = ["ShapeSizeModel"]
