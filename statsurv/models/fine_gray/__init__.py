"""Fine and Gray's regression for the cumulative incidence of one cause."""

from statsurv.models.fine_gray.model import FineGray

__all__ = ["FineGray"]
