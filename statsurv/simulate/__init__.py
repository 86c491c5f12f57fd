"""Data from each model, for power studies and tests."""

from statsurv.simulate._competing_risks import competing_risks
from statsurv.simulate._continuous_mark import continuous_mark
from statsurv.simulate._cox_aalen import cox_aalen
from statsurv.simulate._frailty import frailty
from statsurv.simulate._joint import joint
from statsurv.simulate._location_scale import location_scale
from statsurv.simulate._measurement_error import measurement_error
from statsurv.simulate._multi_state import multi_state
from statsurv.simulate._proportional_rate import proportional_rate
from statsurv.simulate._shape_size import shape_size
from statsurv.simulate._transformation import transformation
from statsurv.simulate._two_phase import two_phase

__all__ = [
    "competing_risks",
    "continuous_mark",
    "cox_aalen",
    "frailty",
    "joint",
    "location_scale",
    "measurement_error",
    "multi_state",
    "proportional_rate",
    "shape_size",
    "transformation",
    "two_phase",
]
