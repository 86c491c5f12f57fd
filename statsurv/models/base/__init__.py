"""What all models share: the steps of a fit, its record, and the methods of its results."""
