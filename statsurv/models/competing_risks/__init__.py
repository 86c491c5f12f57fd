"""A transformation model for each cause's cumulative incidence, fitted jointly."""

from statsurv.models.competing_risks.model import CompetingRisksModel

__all__ = ["CompetingRisksModel"]
