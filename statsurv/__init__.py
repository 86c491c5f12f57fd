"""Semiparametric survival regression for statsmodels.

The names in ``__all__`` are the public interface. Every other module is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from statsurv import datasets, simulate
    from statsurv.data.long_form import to_long
    from statsurv.data.outcome import Interval, Surv
    from statsurv.data.two_phase import TwoPhase
    from statsurv.models.competing_risks import CompetingRisksModel
    from statsurv.models.continuous_mark import ContinuousMarkModel
    from statsurv.models.cox_aalen import CoxAalenModel
    from statsurv.models.fine_gray import FineGray
    from statsurv.models.frailty import FrailtyModel
    from statsurv.models.joint import JointModel
    from statsurv.models.location_scale import LocationScaleModel
    from statsurv.models.measurement_error import MeasurementErrorCox
    from statsurv.models.multi_state import MultiStateModel
    from statsurv.models.phreg import PHReg
    from statsurv.models.proportional_rate import ProportionalRateModel
    from statsurv.models.saving import load
    from statsurv.models.shape_size import ShapeSizeModel
    from statsurv.models.survfit import survfit
    from statsurv.models.transformation import TransformationModel
    from statsurv.scikit_learn import SurvivalEstimator
    from statsurv.transformations import BoxCox, Logarithmic

__version__ = "0.1.0"

__all__ = [
    "BoxCox",
    "CompetingRisksModel",
    "ContinuousMarkModel",
    "CoxAalenModel",
    "FineGray",
    "FrailtyModel",
    "Interval",
    "JointModel",
    "LocationScaleModel",
    "Logarithmic",
    "MeasurementErrorCox",
    "MultiStateModel",
    "PHReg",
    "ProportionalRateModel",
    "ShapeSizeModel",
    "Surv",
    "SurvivalEstimator",
    "TransformationModel",
    "TwoPhase",
    "datasets",
    "load",
    "simulate",
    "survfit",
    "to_long",
]

# Names load on first use, so a script, or a bootstrap worker, pays only for what it runs.
_HOMES = {
    "BoxCox": "transformations",
    "CompetingRisksModel": "models.competing_risks",
    "ContinuousMarkModel": "models.continuous_mark",
    "CoxAalenModel": "models.cox_aalen",
    "FineGray": "models.fine_gray",
    "FrailtyModel": "models.frailty",
    "Interval": "data.outcome",
    "JointModel": "models.joint",
    "LocationScaleModel": "models.location_scale",
    "Logarithmic": "transformations",
    "MeasurementErrorCox": "models.measurement_error",
    "MultiStateModel": "models.multi_state",
    "PHReg": "models.phreg",
    "ProportionalRateModel": "models.proportional_rate",
    "ShapeSizeModel": "models.shape_size",
    "Surv": "data.outcome",
    "SurvivalEstimator": "scikit_learn",
    "TransformationModel": "models.transformation",
    "TwoPhase": "data.two_phase",
    "load": "models.saving",
    "survfit": "models.survfit",
    "to_long": "data.long_form",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        globals()[name] = found = getattr(import_module(f"statsurv.{_HOMES[name]}"), name)
        return found
    if name in __all__:
        return import_module(f"statsurv.{name}")
    raise AttributeError(f"module 'statsurv' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
