"""Figures, drawn from tidy frames. matplotlib is imported on first use."""
