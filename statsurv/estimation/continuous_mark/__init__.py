"""The spline likelihood of events with a continuous mark."""
