"""The shape-size model for recurrent events: first the shape index, then the size."""
