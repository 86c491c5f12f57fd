"""How often selection finds the true terms, and the coverage of Firth's limits."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtri

import statsurv as ss
from validation.study import Study

EFFECTS = {0: 0.6, 3: -0.5, 6: 0.4}
RARE_EFFECT = -1.5
MODELS = {
    "Cox": (ss.TransformationModel, ["time", "status"], ss.Surv, {}),
    "odds": (ss.TransformationModel, ["time", "status"], ss.Surv, {"transformation": "po"}),
    "intervals": (ss.TransformationModel, ["left", "right"], ss.Interval, {}),
    "Fine-Gray": (ss.FineGray, ["time", "cause"], ss.Surv, {}),
}


def build(rng, name, x, eta, rate, offset=None):
    """Draw outcomes under which the named model holds."""
    n, level = len(eta), rng.exponential(size=len(eta))
    reached = (np.expm1(level) if name == "odds" else level) / (rate * np.exp(eta))
    event, is_own = reached, np.ones(n, dtype=bool)
    if name == "Fine-Gray":  # the baseline levels off at 4, and the rest fail of another cause
        is_own = reached < 4
        event = np.where(is_own, -4 * np.log1p(-reached * is_own / 4), rng.exponential(3, n))
    end, visits = rng.uniform(0.5, 6, n), rng.uniform(0.3, 1.5, (n, 4)).cumsum(axis=1)
    before = visits < event[:, None]
    data = {
        "time": np.minimum(event, end),
        "status": 1 * (event < end),
        "cause": (event < end) * (2 - is_own),
        "left": (visits * before).max(axis=1),
        "right": np.where(before, np.inf, visits).min(axis=1),
    }
    kind, columns, outcome, options = MODELS[name]
    return kind(outcome(*(data[one] for one in columns)), x, offset=offset, **options)


def select(name, n, p, methods, rng):
    x = rng.normal(size=(p, n))
    for j in range(1, p):
        x[j] = 0.5 * x[j - 1] + np.sqrt(0.75) * x[j]
    truth = np.zeros(p)
    truth[list(EFFECTS)] = list(EFFECTS.values())
    model, found = build(rng, name, x.T, truth @ x, 0.4), {}
    for method in methods:
        params = model.select_penalty(*method, n_alphas=20, folds=5, seed=rng).best.params
        true, idle = (int((params[at] != 0).sum()) for at in (truth != 0, truth == 0))
        found[*method, "all true terms"] = true == len(EFFECTS)
        found[*method, "exactly those"] = true == len(EFFECTS) and not idle
        found[*method, "idle terms kept"] = idle
        found[*method, "error"] = np.linalg.norm(params - truth)
    return found


def firth(name, n, rng):
    """With the truth as an offset, the limits cover if 0 is not rejected."""
    x = np.column_stack([np.arange(n) < 0.3 * n, rng.normal(size=n)]).astype(float)
    eta = x @ [RARE_EFFECT, 0.5]
    model = build(rng, name, x, eta, 0.08, offset=eta)
    try:
        plain, res = model.fit(), model.fit(firth=True)
    except ValueError:
        return None
    if not res.mle_retvals["converged"] or res.pvalues.isna().any():
        return None
    return {
        "separated": "may be infinite" in " ".join(str(plain.summary()).split()),
        "bias": res.params.iloc[0],
        "SD": res.params.iloc[0],
        "coverage": res.pvalues.iloc[0] > 0.05,
        "coverage, normal term": res.pvalues.iloc[1] > 0.05,
        "Wald's coverage, normal term": abs(plain.tvalues.iloc[1]) < ndtri(0.975),
    }


if __name__ == "__main__":
    study, rows = Study("penalties", "Selection and Firth's correction", replicates=60), []
    by_bic = [("adaptive", "bic"), ("scad", "bic")]
    for name, n, p, methods in [
        ("Cox", 300, 20, [("lasso", "cv"), ("lasso", "bic"), *by_bic]),
        ("intervals", 300, 20, by_bic),
        ("Fine-Gray", 300, 20, by_bic),
        ("Cox", 300, 500, by_bic),
    ]:
        means = study.run(partial(select, name, n, p, methods)).mean()
        for method in methods:
            head = {"model": name, "terms": p, "penalty": method[0], "criterion": method[1]}
            rows.append(head | {key[2]: one for key, one in means.items() if key[:2] == method})
    about = f"""300 subjects have normal covariates, whose neighbours are correlated 0.5. Three have
    effects, of 0.6, -0.5 and 0.4. Paths have 20 penalties, and cross-validation five folds. The
    error is the mean distance from the true coefficients. Each row has {study.replicates}
    replicates, so a share has a Monte Carlo error of up to {0.5 / study.replicates**0.5:.2f}."""
    study.add("Selection", pd.DataFrame(rows), about)

    rows = []
    for name, n, count in [
        ("Cox", 60, 500),
        ("Cox", 200, 500),
        ("Fine-Gray", 100, 300),
        ("odds", 100, 200),
        ("intervals", 100, 200),
    ]:
        drawn = study.run(partial(firth, name, n), count)
        head = {"model": name, "n": n, "replicates": len(drawn)}
        rows.append(head | drawn.mean().to_dict() | {"SD": drawn["SD"].std()})
    about = f"""About one subject in six has an event. Three in ten have a treatment whose
    coefficient is {RARE_EFFECT}, and the bias, SD and first coverage are its own. A normal
    covariate has 0.5. "Separated" is the share of ordinary fits with an infinite coefficient, and
    Wald's coverage is that of the ordinary fit."""
    study.add("Firth's correction", pd.DataFrame(rows), about)
    study.save()
