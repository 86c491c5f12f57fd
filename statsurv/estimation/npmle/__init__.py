"""The nonparametric maximum likelihood estimate, for any censoring and any number of causes.

`layout` finds where baselines may jump, and cuts subjects' histories into spans. `stepwise` and
`varying` sum hazards over the spans, `likelihood` turns the sums into a value and its derivatives,
and `systems` solves with the Hessian. `newton` and `em` maximize, and `solution` holds the answer.
"""
