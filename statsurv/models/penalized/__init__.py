"""Penalized fits of the models with step baselines: `fit_regularized` and `select_penalty`."""
