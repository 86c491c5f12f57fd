"""The joint model of a longitudinal marker and an event."""

from statsurv.models.joint.model import JointModel

__all__ = ["JointModel"]
