"""The classes of `statsurv.data` in format 1."""

from statsurv.models.format1.state import Upgrade

# Each class that format 1 names, with its tag today.
TAGS = {
    "data.causes.Causes": "causes",
    "data.design.Design": "design",
    "data.levels.Levels": "levels",
    "data.measurements.MarkedDesign": "marker-design",
    "data.measurements.TimeBasis": "time-basis",
    "data.sample.Sample": "sample",
    "data.schema.Schema": "schema",
    "data.time_terms.TimeTerms": "time-terms",
    "data.two_phase.Cohort": "cohort",
    "data.two_phase.SamplingReport": "sampling-report",
    "data.time_terms.GeneralPaths": "time-terms.general-paths",
    "data.time_terms.ProductPaths": "time-terms.product-paths",
}
# By tag: what turns the attributes of format 1 into today's, in place.
UPGRADES: dict[str, Upgrade] = {}
