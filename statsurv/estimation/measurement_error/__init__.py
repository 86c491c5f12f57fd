"""A marker measured with error: its mixed model, and the hazard that it induces."""
