"""Our estimates beside R's on real data. It needs R, and skips a package that is not installed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import statsurv as ss
from benchmarks.harness import in_r
from validation.study import Study


class Case(NamedTuple):
    data: pd.DataFrame
    model: Any
    formula: str
    options: dict[str, Any]
    package: str
    call: str
    answer: str = "coef(fit), sqrt(diag(vcov(fit)))"


def cases() -> dict[str, Case]:
    load: Callable[[str], pd.DataFrame] = ss.datasets.load
    cox, visits = ss.TransformationModel, load("bcdeter").query("left != right")
    fine_gray = "crr(d$etime, d$cause, d[c('age', 'mspike')], gtol = 1e-12)"
    icenreg = "ic_sp(cbind(left, ifelse(is.na(right), Inf, right)) ~ chemo, d, model = '{}')"
    trace = load("sTRACE").assign(dead=lambda d: 1 * (d["status"] > 0))
    return {
        "veteran: Cox, Efron's ties, strata": Case(
            load("veteran"),
            cox,
            "Surv(time, status) ~ karno + trt",
            {"ties": "efron", "strata": "celltype"},
            "survival",
            "coxph(Surv(time, status) ~ karno + trt + strata(celltype), d)",
        ),
        "heart: Cox, changing covariates": Case(
            load("heart"),
            cox,
            "Surv(start, stop, event) ~ age + transplant",
            {"subject": "id"},
            "survival",
            "coxph(Surv(start, stop, event) ~ age + transplant, d, ties = 'breslow')",
        ),
        "bcdeter: intervals, hazards": Case(
            visits,
            cox,
            "Interval(left, right) ~ chemo",
            {},
            "icenReg",
            icenreg.format("ph"),
            "coef(fit), NaN",
        ),
        "bcdeter: intervals, odds (sign reversed)": Case(
            visits,
            cox,
            "Interval(left, right) ~ chemo",
            {"transformation": "po"},
            "icenReg",
            icenreg.format("po"),
            "-coef(fit), NaN",
        ),
        "mgus2: Fine-Gray": Case(
            load("mgus2").dropna(subset="mspike"),
            ss.FineGray,
            "Surv(etime, cause) ~ age + mspike",
            {},
            "cmprsk",
            fine_gray,
            "fit$coef, sqrt(diag(fit$var))",
        ),
        "cgd: proportional rates": Case(
            load("cgd").assign(ifn=lambda d: 1 * (d["treat"] != "placebo")),
            ss.ProportionalRateModel,
            "Surv(tstart, tstop, status) ~ ifn + age",
            {"subject": "id"},
            "survival",
            "coxph(Surv(tstart, tstop, status) ~ ifn + age, d, ties = 'breslow', cluster = id)",
        ),
        "sTRACE: Cox-Aalen": Case(
            trace,
            ss.CoxAalenModel,
            "Surv(time_unique, dead) ~ age + sex",
            {"additive": "chf + vf"},
            "timereg",
            "cox.aalen(Surv(time_unique, dead) ~ prop(age) + prop(sex) + chf + vf, d, n.sim = 0, "
            "max.clust = NULL, max.timepoint.sim = NULL)",
            "fit$gamma, sqrt(diag(fit$robvar.gamma))",
        ),
    }


def compare(case: Case) -> pd.DataFrame:
    res = case.model.from_formula(case.formula, case.data, **case.options).fit()
    peer = in_r(case.package, case.call, case.answer, case.data, repeats=1)
    coef, se = np.full((2, len(res.params)), np.nan) if peer is None else peer.value.reshape(2, -1)
    table = pd.DataFrame({"coef": res.params, "R's coef": coef, "se": res.bse, "R's se": se})
    shown = table.map(lambda value: "" if np.isnan(value) else f"{value:.6f}")
    return shown.assign(package=case.package)


def main() -> None:
    study = Study("real_data", "Beside R, on real data", replicates=0)
    table = pd.concat({name: compare(one) for name, one in cases().items()}, names=["fit", "term"])
    about = "bcdeter is without its two exact times. icenReg has only bootstrap standard errors."
    study.add("Coefficients and standard errors", table, about)
    study.save()


if __name__ == "__main__":
    main()
