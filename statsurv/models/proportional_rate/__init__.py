"""The proportional rates model for recurrent events."""

from statsurv.models.proportional_rate.model import ProportionalRateModel

__all__ = ["ProportionalRateModel"]
