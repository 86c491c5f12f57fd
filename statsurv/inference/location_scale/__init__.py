"""Curves of the location-scale model."""
