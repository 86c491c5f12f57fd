"""The classes of Cox-Aalen estimates in format 1."""

from statsurv.models.format1.state import Upgrade, renamed

# Each class that format 1 names, with its tag today.
TAGS = {
    "estimation.cox_aalen.bounded.BinnedEstimate": "cox-aalen.binned-estimate",
    "estimation.cox_aalen.design.Basis": "cox-aalen.basis",
    "estimation.cox_aalen.equations.EquationEstimate": "cox-aalen.equation-estimate",
    "estimation.cox_aalen.estimate.AdditiveProblem": "cox-aalen.problem",
    "estimation.cox_aalen.estimate.BlindSpot": "cox-aalen.null-space",
    "estimation.cox_aalen.estimate.Coefficients": "cox-aalen.coefficients",
    "estimation.cox_aalen.stratified.StratifiedEstimate": "cox-aalen.stratified-estimate",
}
# By tag: what turns the attributes of format 1 into today's, in place.
_ESTIMATE = renamed(runaway="_diverging", full="_loglike_full", totals="cumhaz")
UPGRADES: dict[str, Upgrade] = {
    "cox-aalen.binned-estimate": _ESTIMATE,
    "cox-aalen.equation-estimate": _ESTIMATE,
    "cox-aalen.stratified-estimate": _ESTIMATE,
    "cox-aalen.coefficients": renamed(blind="undetermined", falls="infinite_at"),
}
