"""The likelihood solvers' classes in format 1."""

from statsurv.models.format1.state import State, Upgrade

# Each class that format 1 names, with its tag today.
TAGS = {
    "estimation.cox.fine_gray.FineGrayEstimate": "fine-gray.estimate",
    "estimation.cox.fine_gray._Group": "fine-gray.censoring-group",
    "estimation.cox.risk_sets.RiskSets": "cox.risk-sets",
    "estimation.cox.risk_sets.Changes": "cox.risk-set-changes",
    "estimation.cox.solution.PartialEstimate": "cox.estimate",
    "estimation.estimate.Settings": "settings",
    "estimation.follow_up.FollowUp": "follow-up",
    "estimation.hazard.Baseline": "baseline",
    "estimation.hazard.Problem": "problem",
    "estimation.hazard.Remembered": "estimate-without-data",
    "estimation.marker.calibration.Calibration": "measurement-error.calibration",
    "estimation.marker.calibration.Induced": "measurement-error.predictor",
    "estimation.marker.calibration.Measurements": "measurement-error.measurements",
    "estimation.marker.induced.InducedEstimate": "measurement-error.estimate",
    "estimation.marker.mixed.MixedFit": "mixed-model.fit",
    "estimation.marker.mixed.Population": "mixed-model.parameters",
    "estimation.marks.likelihood.MarkLikelihood": "continuous-mark.likelihood",
    "estimation.marks.sieve.Sieve": "continuous-mark.sieve",
    "estimation.marks.sieve.Spline": "continuous-mark.spline",
    "estimation.marks.solver.MarkEstimate": "continuous-mark.estimate",
    "estimation.marks.solver.MarkProblem": "continuous-mark.problem",
    "estimation.npmle.solution.NpmleEstimate": "npmle.estimate",
    "estimation.predictor.Product": "predictor.product",
    "estimation.predictor.Stepwise": "predictor.stepwise",
    "estimation.predictor.Tabulated": "predictor.tabulated",
    "estimation.selection.Selection": "selection",
    "estimation.shape_size.index_fit.IndexFit": "shape-size.index-fit",
    "estimation.shape_size.records.Records": "shape-size.records",
    "estimation.shape_size.shape_curve.ShapeCurve": "shape-size.curve",
    "estimation.shape_size.shape_curve.ShapeSmoother": "shape-size.smoother",
    "estimation.shape_size.shape_index.ShapeLikelihood": "shape-size.likelihood",
    "estimation.shape_size.size.LogLinear": "shape-size.log-linear",
    "estimation.shape_size.size.Monotone": "shape-size.monotone",
    "estimation.shape_size.solver.Problem": "shape-size.problem",
    "estimation.shape_size.solver.ShapeSizeEstimate": "shape-size.estimate",
    "estimation.shape_size.solver.Surface": "shape-size.surface",
    "estimation.shape_size.solver.Whitening": "shape-size.whitening",
    "estimation.shape_size.sphere.Peak": "shape-size.maximum",
    "transformations.BoxCox": "box-cox",
    "transformations.Logarithmic": "logarithmic",
}


def _continuous_mark(state: State) -> None:
    state["_diverging"] = abs(state.pop("_variance")[: len(state["params"])]) > 1e4


def _stepwise(state: State) -> None:
    state["uncentred"] = state.pop("x") + state["mean"]
    state["has_offset"] = bool(state["offset"].any())


# By tag: what turns the attributes of format 1 into today's, in place.
UPGRADES: dict[str, Upgrade] = {
    "continuous-mark.estimate": _continuous_mark,
    "predictor.stepwise": _stepwise,
}
