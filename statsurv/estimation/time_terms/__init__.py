"""Sums over rows and times, for terms in time, at a cost that is linear in both."""
