"""The transformation model with a random effect for each cluster.

`problem` says who shares an effect, `effects` how it is distributed, and `terms` groups the spans
of `npmle` by cluster. `integrals` integrates each cluster's terms, `likelihood` turns that into a
marginal likelihood with its derivatives, and `solution` holds its maximum.
"""
