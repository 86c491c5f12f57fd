"""Does chemotherapy hasten breast retraction, which is seen only at clinic visits?"""

import pandas as pd

import statsurv as ss

data = ss.datasets.load("bcdeter")
res = ss.TransformationModel.from_formula("Interval(left, right) ~ chemo", data).fit()
print(res.summary())

print("\nHazard ratio")
print(res.summary_frame(exp=True).round(3))

print("\nChance of no retraction, by month")
arms = pd.DataFrame({"chemo": [0, 1]}, index=["radiotherapy", "with chemotherapy"])
print(res.get_prediction(arms, times=[12, 24, 36]).summary_frame().round(3).to_string(index=False))
