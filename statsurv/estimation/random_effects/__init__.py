"""Likelihoods that are integrated over a random effect: what frailty and joint models share.

`quadrature` places Gauss-Hermite nodes about each cluster's mode. `system` is the negative Hessian
of the marginal likelihood, by Louis's identity. `maximization` runs the solver of `npmle`, with as
many nodes as the integrals need.
"""
