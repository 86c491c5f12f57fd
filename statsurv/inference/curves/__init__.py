"""Predicted curves, their intervals and their averages."""
