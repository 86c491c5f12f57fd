"""Models and results in format 1, which held as attributes what a fit's record now holds."""

from collections.abc import Callable
from dataclasses import MISSING, fields
from typing import Any

from statsurv.estimation.censoring.design import CensoringDesign
from statsurv.models.base.estimator import ModelData
from statsurv.models.base.fit import SampleSummary
from statsurv.models.format1.state import State

# The model's class in format 1, with its family's tag today.
FAMILIES = {
    "TransformationModel": "transformation",
    "CompetingRisksModel": "competing-risks",
    "FineGray": "fine-gray",
    "CoxAalenModel": "cox-aalen",
    "MeasurementErrorCox": "measurement-error",
    "ContinuousMarkModel": "continuous-mark",
    "LocationScaleModel": "location-scale",
    "ProportionalRateModel": "proportional-rate",
    "ShapeSizeModel": "shape-size",
}
# The fields of estimators and fits that format 1 named otherwise, beyond a leading underscore.
_OLD_NAMES = {
    "event_times": "grid",
    "n_never_at_risk": "n_never",
    "retained_measurements": "measurements",
    "density_window": "window",
    "settings": "mle_settings",
}
# The public attributes of results that are now rebuilt from the record. A user may have set others.
_REBUILT = {
    *("model", "params", "normalized_cov_params", "scale", "k_constant", "nobs", "df_model"),
    *("df_resid", "cov_type", "sampling", "mle_retvals", "mle_settings", "effective_df"),
    "marker_model",
}


class Attributes:
    """Stands in for a model or its results while a file is read."""

    kind: str


def stand_in(name: str) -> type:
    return type(name, (Attributes,), {"kind": name})


def upgrade(old: Attributes, find: Callable[[str], Any]) -> object:
    """Build today's results. `find` gives the class that has a tag."""
    model, results = vars(vars(old)["model"]), vars(old)
    family = FAMILIES[results["model"].kind]
    notes, facts = tuple(model["_notes"]), tuple(results["_sample_facts"])
    own = {name.removeprefix("_"): value for name, value in model.items()}
    data = _filled(
        ModelData, own | {"retained": own["data"], "nobs": results["nobs"], "notes": notes}
    )
    known = own | {name.removeprefix("_"): value for name, value in results.items()}
    summary = _filled(SampleSummary, known | {"facts": facts})
    known |= {"data": data, "summary": summary, "notes": tuple(results["_notes"])}
    known = {"follow_up": None, "codes": None} | known  # which left with the data
    if family == "continuous-mark":
        known["sampling_covariance"] = (
            known["full_covariance"] - known["estimate"].smoothing_covariance
        )
    if family == "fine-gray":
        known["censoring"] = CensoringDesign(known["group"], known["n_censoring_strata"])
    known["estimator"] = _filled(find(f"{family}.estimator"), known)
    new_model = object.__new__(find(f"{family}.model"))
    new_model.__setstate__({"_estimator": known["estimator"], "exog_names": data.names})
    new = find(f"{family}.results")(new_model, _filled(find(f"{family}.fit"), known))
    vars(new).update({k: v for k, v in results.items() if k[0] != "_" and k not in _REBUILT})
    return new


def _filled(kind: type, known: State) -> Any:
    """Build a dataclass from what is known. A field that format 1 lacks needs a default."""
    values = {}
    for one in fields(kind):
        name = _OLD_NAMES.get(one.name, one.name)
        if name in known or (one.default is MISSING and one.default_factory is MISSING):
            values[one.name] = known[name]
    return kind(**values)
