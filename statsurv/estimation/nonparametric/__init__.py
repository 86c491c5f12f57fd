"""Curves and tests without a model."""
