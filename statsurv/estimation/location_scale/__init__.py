"""Rank estimation of the location-scale model."""
