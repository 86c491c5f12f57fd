"""Formulas: the only part of the package that touches patsy.

`syntax` splits a formula into terms, and `compiling` turns each factor into an `expressions` tree.
`screening` finds the rows on which it has no value. `evaluation` learns its summaries, knots and
levels from the rows that remain, and `design` builds its columns, then and for every prediction.
"""
