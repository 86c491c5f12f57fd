"""Cumulative incidence regression whose effects vary with a continuous mark of the event."""

from statsurv.models.continuous_mark.model import ContinuousMarkModel

__all__ = ["ContinuousMarkModel"]
