"""The classes of `statsurv.inference` in format 1."""

from statsurv.models.format1.state import Upgrade

# Each class that format 1 names, with its tag today.
TAGS = {
    "inference.covariance.Covariance": "covariance",
    "inference.marker_model.MarkerModel": "marker-model",
    "inference.resampling.Replicates": "replicates",
    "inference.resampling.Resampling": "resampling",
    "inference.units.Units": "units",
}
# By tag: what turns the attributes of format 1 into today's, in place.
UPGRADES: dict[str, Upgrade] = {}
