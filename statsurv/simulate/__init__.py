"""Data from each model, for power studies and tests."""

from statsurv.simulate._transformation import transformation

__all__ = [
    "transformation",
]
