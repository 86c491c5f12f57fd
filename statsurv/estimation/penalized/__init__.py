"""Lasso, ridge, elastic-net and SCAD fits, for any number of terms.

`likelihood` sees the coefficients only through each row's linear predictor, and `design` holds the
standardized columns, so no matrix of terms by terms is formed. `descent` minimizes for one of the
`penalties`, `path` for a sequence of them, and `estimate` holds the answer. `firth` is apart.
"""
