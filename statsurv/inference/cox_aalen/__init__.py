"""Curves, tests and predictions from a fitted Cox-Aalen model."""
