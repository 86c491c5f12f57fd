"""Cause-specific and multi-state Cox models."""

from statsurv.models.multi_state.model import MultiStateModel

__all__ = ["MultiStateModel"]
