"""The classes of `statsurv.data` in format 1."""

from collections.abc import Hashable
from dataclasses import replace
from importlib import import_module

import numpy as np
import pandas as pd

from statsurv._checks import listing
from statsurv.data.formula.coding import Block, Factor
from statsurv.data.formula.compiling import compile_python
from statsurv.data.formula.design import Variable
from statsurv.data.formula.expressions import Call, Constant, Node
from statsurv.data.formula.scope import scope_of
from statsurv.data.formula.screening import without_coding
from statsurv.data.formula.splines import BSpline
from statsurv.data.formula.transforms import PatsyTransform, Transform
from statsurv.data.source import Source
from statsurv.models.format1.state import State, Upgrade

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


def _design(state: State) -> None:
    """Format 1 held what patsy had learnt, and ran each factor's code again."""
    kinds, info = state.pop("_kinds"), state.pop("_info")
    state["types"] = {name: Variable(kind) for name, kind in kinds.items()}
    if unsteady := state.pop("_unsteady", ()):
        state["warning"] = (
            f"The value of {listing(unsteady)} on a row depends on the other rows, so new rows "
            "are not coded as in the fit. Fit the model again."
        )
    if not info:
        return
    state["factors"] = {code: _factor(code, one, [*kinds]) for code, one in info["factors"].items()}
    terms = [(codes, subterms) for codes, subterms in info["terms"] if codes]
    state["term_factors"] = {":".join(codes): tuple(codes) for codes, _ in terms}
    state["blocks"] = [
        Block({code: np.asarray(coded[code][0], float) if code in coded else None for code in used})
        for _, subterms in terms
        for used, coded, _ in subterms
    ]


def _factor(code: str, about: State, variables: list[Hashable]) -> Factor:
    source = about["state"]["eval_code"]
    names = about["values"] | {name: import_module(one) for name, one in about["modules"].items()}
    for name, (kind, held) in about["transforms"].items():
        source = source.replace(f"{name}.transform", name)
        names[name] = _transform(kind, held)
    node = compile_python(source, Source(pd.DataFrame(columns=variables)), scope_of(names), code)
    return Factor(_with_intercepts(without_coding(node)), *about["shape"][1:])


def _transform(kind: type, held: State) -> Transform:
    if kind.__name__ == "BS":
        return BSpline(held["_all_knots"], int(held["_degree"]), has_intercept=False)
    return PatsyTransform(kind, held)


def _with_intercepts(node: Node) -> Node:
    """Read include_intercept from each call of bs(), since patsy did not remember it."""
    if not isinstance(node, Call):
        return node
    node = node.mapped(_with_intercepts)
    spline = node.function.value if isinstance(node.function, Constant) else None
    given = node.args[4] if len(node.args) > 4 else node.kwargs.get("include_intercept")
    if isinstance(spline, BSpline) and isinstance(given, Constant) and given.value:
        return replace(node, function=Constant(replace(spline, has_intercept=True)))
    return node


# By tag: what turns the attributes of format 1 into today's, in place.
UPGRADES: dict[str, Upgrade] = {"design": _design, "marker-design": _design}
