"""The shape-size model in Sun and Sheng's designs, and in a harder one of our own."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import betainc

import statsurv as ss
from validation.study import Study, accuracy, estimates

N_BOOT = 50
SHAPE = {"x1": 0.8, "x2": 0.6}
FRAILTIES = {"no": 0.0, "yes": 1 / 3}


def mean_m2(t, x):
    return -3 * np.expm1(-t * np.exp(x))


def mean_m3(t, x):
    """Integrate the rate t³ + x from where it turns positive."""
    onset = np.cbrt(np.maximum(-x, 0.0))
    t = np.maximum(t, onset)
    return (t**4 - onset**4) / 4 + x * (t - onset)


def one_index(mean):
    """Split a mean function of one index on [0, 2] into its shape and its size."""
    return {
        "size": SHAPE,
        "horizon": 2.0,
        "size_link": partial(mean, 2.0),
        "cumulative_shape": lambda t, x: mean(t, x) / np.maximum(mean(2.0, x), 1e-300),
    }


DESIGNS = {
    "M1": {"size": {"x1": 0.6, "x2": 0.8}},
    "M2": one_index(mean_m2),
    "M3": one_index(mean_m3),
}
# Tables 1 and 2 at n = 200, in thousandths: bias, SD and coverage of x1, then the same of x2.
PAPER = {
    "Shape, full objective": {
        ("M1", "no"): (-11, 84, 963, -2, 112, 950),
        ("M1", "yes"): (-16, 89, 956, 3, 121, 956),
        ("M2", "no"): (-9, 94, 964, -9, 127, 942),
        ("M2", "yes"): (-15, 99, 959, -6, 144, 959),
        ("M3", "no"): (-5, 60, 958, -2, 80, 956),
        ("M3", "yes"): (-6, 68, 964, -3, 90, 957),
    },
    "Shape, simplified objective": {
        ("M1", "no"): (-11, 84, 958, -2, 114, 959),
        ("M1", "yes"): (-12, 91, 958, -8, 143, 957),
        ("M2", "no"): (-6, 96, 949, -14, 132, 955),
        ("M2", "yes"): (-14, 102, 963, -11, 156, 959),
        ("M3", "no"): (-7, 64, 962, -2, 95, 958),
        ("M3", "yes"): (-9, 73, 961, -4, 103, 957),
    },
    "Size, exponential link, scaled to unit norm": {
        ("M1", "no"): (5, 48, 949, -6, 37, 938),
        ("M1", "yes"): (2, 73, 953, -7, 58, 961),
        ("M2", "no"): (-12, 122, 954, -16, 153, 950),
        ("M2", "yes"): (-23, 151, 946, -23, 202, 960),
        ("M3", "no"): (-10, 84, 962, -3, 114, 968),
        ("M3", "yes"): (-5, 96, 965, -17, 137, 964),
    },
    "Size, monotone link": {
        ("M1", "no"): (5, 59, 951, -7, 44, 944),
        ("M1", "yes"): (2, 73, 944, -7, 55, 942),
        ("M2", "no"): (-11, 115, 952, -17, 153, 945),
        ("M2", "yes"): (-24, 152, 948, -20, 201, 953),
        ("M3", "no"): (-8, 78, 953, -5, 110, 965),
        ("M3", "yes"): (-7, 91, 947, -11, 124, 958),
    },
}

HARD_SHAPE = {"x1": 2 / 3, "x2": 1 / 3, "x3": -2 / 3}
HARD_SIZE = {"x1": -0.5, "x2": 0.3, "x3": -0.4}
PROFILE = pd.DataFrame(0.0, index=[0], columns=list(HARD_SHAPE))
TIMES = np.array([0.25, 0.5, 0.75])
HARD_CURVES = {
    "mean": 3 * betainc(2, 2, TIMES),
    "cumulative shape": betainc(2, 2, TIMES),
    "density": 6 * TIMES * (1 - TIMES),
}


def normal(rng, n):
    return {name: rng.normal(size=n) for name in SHAPE}


def skewed(rng, n):
    first = rng.exponential(size=n) - 1
    second = 0.5 * first + rng.gamma(2, 0.6, n) - 1.2
    return {"x1": first, "x2": second, "x3": rng.integers(0, 2, n)}


def fit(data, rng, n_boot=N_BOOT, **options):
    formula = "Surv(start, stop, event) ~ " + " + ".join(data.filter(like="x"))
    model = ss.ShapeSizeModel.from_formula(formula, data, subject="id", **options)
    return model.fit(n_boot=n_boot, seed=rng)


def direction(title, res, equation):
    """Read one equation at unit norm."""
    table = res.directions().filter(like=equation, axis=0).set_axis(list(SHAPE))
    # The paper fixes the shape's sign by its last coefficient.
    if equation == "shape" and table["coef"].iloc[-1] < 0:
        table[["coef", "ci_lower", "ci_upper"]] = -table[["coef", "ci_upper", "ci_lower"]].values
    return with_limits(table.rename(lambda name: f"{title}: {name}"))


def with_limits(table):
    suffixes = {"coef": "", "se": " se", "ci_lower": " lower", "ci_upper": " upper"}
    return {name + suffixes[column]: value for (name, column), value in table.stack().items()}


def paper_replicate(design, frailty, rng):
    data = ss.simulate.shape_size(
        200,
        shape=SHAPE,
        **DESIGNS[design],
        frailty=frailty,
        dropout=0.1,
        covariates=normal,
        seed=rng,
    )
    full, simple = fit(data, rng), fit(data, rng, objective="simplified", size_link="monotone")
    if not (full.mle_retvals["converged"] and simple.mle_retvals["converged"]):
        return None
    sources = [(full, "shape"), (simple, "shape"), (full, "size"), (simple, "size")]
    parts = [direction(title, *source) for title, source in zip(PAPER, sources, strict=True)]
    return {name: value for part in parts for name, value in part.items()}


def paper_table(title, drawn):
    tables = {}
    for key, published in PAPER[title].items():
        truth = SHAPE if title.startswith("Shape") else DESIGNS[key[0]]["size"]
        named = {f"{title}: {name}": truth[name] for name in truth}
        table = accuracy(drawn[key], named)
        without_limits = drawn[key].filter(regex="(?<!lower)(?<!upper)$")
        table["Wald coverage"] = accuracy(without_limits, named)["coverage"]
        table[["paper bias", "paper SD", "paper coverage"]] = np.reshape(published, (2, 3)) / 1000
        tables[key] = table.set_axis(list(truth))
    return pd.concat(tables, names=["design", "frailty", "term"])


def hard_data(n, rng, shape=HARD_SHAPE):
    return ss.simulate.shape_size(
        n,
        shape=shape,
        size=HARD_SIZE,
        size_link=lambda index: 3 * np.exp(index),
        frailty=1 / 3,
        dropout=0.3,
        covariates=skewed,
        censoring=1.5,
        seed=rng,
    )


def hard_replicate(rng):
    res = fit(hard_data(400, rng), rng, n_boot=100)
    if not res.mle_retvals["converged"]:
        return None
    frames = [
        res.get_prediction(PROFILE, times=TIMES).summary_frame(),
        res.shape_function(PROFILE, TIMES, cumulative=True),
        res.shape_function(PROFILE, TIMES),
    ]
    found = estimates(res.params, res.bse) | with_limits(
        res.directions().filter(regex="shape", axis=0)
    )
    for curve, frame in zip(HARD_CURVES, frames, strict=True):
        for row in frame.itertuples():
            name = f"{curve} at {row.time}"
            found |= estimates({name: row.estimate}, {name: row.se})
            found |= {f"{name} lower": row.ci_lower, f"{name} upper": row.ci_upper}
    return found


def null_replicate(rng):
    res = fit(hard_data(200, rng, dict.fromkeys(HARD_SHAPE, 0.0)), rng, n_boot=0)
    return {"pvalue": res.shape_test().pvalue}


def main():
    study = Study("shape_size", "Shape and size", replicates=200)
    drawn = {
        (design, label): study.run(partial(paper_replicate, design, frailty))
        for design in DESIGNS
        for label, frailty in FRAILTIES.items()
    }
    about = f"""Sun and Sheng's Tables 1 and 2, n = 200. We ran {study.replicates} data sets with
        {N_BOOT} bootstrap replicates; they ran 1,000 with 200. M1's shape is Beta(2, exp(x) + 1),
        as their formula has it, and M3's rate is cut at 0. The exponential link follows the full
        objective, and the monotone link the simplified one. Coverage is that of `directions()`, and
        Wald coverage that of `conf_int()`."""
    for title in PAPER:
        study.add(title, paper_table(title, drawn), about)
        about = "The same data sets."

    truth = {f"shape.{name}": value for name, value in HARD_SHAPE.items()}
    truth |= {f"size.{name}": value for name, value in HARD_SIZE.items()}
    for curve, values in HARD_CURVES.items():
        truth |= {f"{curve} at {t}": value for t, value in zip(TIMES, values, strict=True)}
    about = """Our own design, n = 400, with 100 bootstrap replicates: M1 with thrice the events,
        two skewed, correlated covariates and a binary one (x3), frailty, and two in three subjects
        leaving early. Curves are at covariates zero."""
    study.add("Skewed covariates, and curves", accuracy(study.run(hard_replicate), truth), about)

    pvalues = study.run(null_replicate, 500)["pvalue"]
    levels = pd.Index([0.01, 0.05, 0.1], name="level")
    rejected = pd.DataFrame({"rejected": [(pvalues < level).mean() for level in levels]}, levels)
    study.add("Level of shape_test()", rejected, "That design with one shape for all, n = 200.")
    study.save()


if __name__ == "__main__":
    main()
