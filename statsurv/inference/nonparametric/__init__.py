"""Confidence intervals and tests for curves without a model."""
