"""Curves by group, without a model."""
