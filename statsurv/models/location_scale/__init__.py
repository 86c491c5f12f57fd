"""Rank regression for the location and the scale of log time."""

from statsurv.models.location_scale.model import LocationScaleModel

__all__ = ["LocationScaleModel"]
