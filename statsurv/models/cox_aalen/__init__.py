"""Cox-Aalen transformation models: some covariates multiply the hazard, and others add to it."""

from statsurv.models.cox_aalen.model import CoxAalenModel

__all__ = ["CoxAalenModel"]
