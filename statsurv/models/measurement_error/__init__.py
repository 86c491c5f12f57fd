"""Cox's model on a longitudinal marker that is measured with error."""

from statsurv.models.measurement_error.model import MeasurementErrorCox

__all__ = ["MeasurementErrorCox"]
