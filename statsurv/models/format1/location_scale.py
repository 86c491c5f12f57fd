"""The classes of rank estimates in format 1."""

from statsurv.models.format1.state import Upgrade

# Each class that format 1 names, with its tag today.
TAGS = {
    "estimation.location_scale.equation.RankEquation": "location-scale.equation",
    "estimation.location_scale.estimate.ErrorLaw": "location-scale.error-distribution",
    "estimation.location_scale.estimate.RankEstimate": "location-scale.estimate",
}
# By tag: what turns the attributes of format 1 into today's, in place.
UPGRADES: dict[str, Upgrade] = {}
