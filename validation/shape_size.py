"""The shape-size model in Sun and Sheng's designs, and in others of our own."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import betainc, expit, ndtr

import statsurv as ss
from statsurv.estimation.estimate import Settings
from statsurv.estimation.shape_size.solver import solve
from validation.study import Study, accuracy, estimates, watch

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


def direction(title, res, warned, equation):
    """Read one equation at unit norm."""
    table = res.directions(alpha=0.02 if warned else 0.05)
    table = table.filter(like=equation, axis=0).set_axis(list(SHAPE))
    # The paper fixes the shape's sign by its last coefficient.
    if equation == "shape" and table["coef"].iloc[-1] < 0:
        table[["coef", "ci_lower", "ci_upper"]] = -table[["coef", "ci_upper", "ci_lower"]].values
    return with_limits(table.assign(warned=warned).rename(lambda name: f"{title}: {name}"))


def with_limits(table):
    suffixes = {"coef": "", "se": " se", "ci_lower": " lower", "ci_upper": " upper"}
    cells = table.stack().items()
    return {name + suffixes.get(column, f" {column}"): value for (name, column), value in cells}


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
    full = watch(partial(fit, data, rng))
    simple = watch(partial(fit, data, rng, objective="simplified", size_link="monotone"))
    if not all(res.mle_retvals["converged"] for res, _ in (full, simple)):
        return None
    sources = [(*full, "shape"), (*simple, "shape"), (*full, "size"), (*simple, "size")]
    parts = [direction(title, *source) for title, source in zip(PAPER, sources, strict=True)]
    return {name: value for part in parts for name, value in part.items()}


def paper_table(title, drawn):
    tables = {}
    for key, published in PAPER[title].items():
        truth = SHAPE if title.startswith("Shape") else DESIGNS[key[0]]["size"]
        named = {f"{title}: {name}": truth[name] for name in truth}
        table = accuracy(drawn[key], named)
        without_limits = drawn[key].filter(regex="(?<!lower)(?<!upper)$")
        plain = accuracy(without_limits, named)[["coverage", "coverage if silent"]]
        table = table.drop(columns="coverage if silent").join(plain.add_prefix("Wald "))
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
    res, warned = watch(partial(fit, hard_data(400, rng), rng))
    if not res.mle_retvals["converged"]:
        return None
    frames = [
        res.get_prediction(PROFILE, times=TIMES).summary_frame(),
        res.shape_function(PROFILE, TIMES, cumulative=True),
        res.shape_function(PROFILE, TIMES),
    ]
    found = estimates(res.params, res.bse, warned) | with_limits(
        res.directions(alpha=0.02 if warned else 0.05).filter(regex="shape", axis=0)
    )
    for curve, frame in zip(HARD_CURVES, frames, strict=True):
        for row in frame.itertuples():
            name = f"{curve} at {row.time}"
            found |= estimates({name: row.estimate}, {name: row.se}, warned)
            found |= {f"{name} lower": row.ci_lower, f"{name} upper": row.ci_upper}
    return found


def null_replicate(rng):
    res = fit(hard_data(200, rng, dict.fromkeys(HARD_SHAPE, 0.0)), rng, n_boot=0)
    return {"pvalue": res.shape_test().pvalue}


def correlated(rng, n):
    shared = rng.normal(size=n)
    return {f"x{j}": 0.7 * (shared + rng.normal(size=n)) for j in range(1, 6)}


def heavy_tailed(rng, n):
    return {name: rng.standard_t(4, n) / 1.4 for name in SHAPE}


def two_waves(t, x):
    return expit(x) * betainc(3, 12, t.clip(0, 1)) + expit(-x) * betainc(12, 3, t.clip(0, 1))


def moving_peak(t, x):
    start, now, end = (ndtr((at - expit(-x / 3)) / 0.1) for at in (0.0, t, 1.0))
    return (now - start) / (end - start)


def rising_or_falling(t, x):
    return t ** np.exp(-np.tanh(x))


FIVE = dict(zip(["x1", "x2", "x3", "x4", "x5"], [0.7, -0.5, 0.5, 0.1, 0.0], strict=True))
# Subjects, mean count, the shape's coefficients, its function, and the covariates.
OTHER_DESIGNS = {
    "two waves, five correlated covariates, n = 500": (500, 3.0, FIVE, two_waves, correlated),
    "a narrow moving peak, n = 150": (150, 6.0, SHAPE, moving_peak, normal),
    "rare events, heavy-tailed covariates, n = 1,500": (
        1500,
        0.4,
        SHAPE,
        rising_or_falling,
        heavy_tailed,
    ),
    "two waves, skewed covariates, n = 1,000": (1000, 1.5, HARD_SHAPE, two_waves, skewed),
}


def bandwidth_replicate(name, rng):
    """Give the squared errors of shape and size, under the default bandwidths and others."""
    n, count, shape, function, covariates = OTHER_DESIGNS[name]
    size = dict.fromkeys(shape, 0.0) | {"x1": -0.3, "x2": 0.3}
    data = ss.simulate.shape_size(
        n,
        shape=shape,
        size=size,
        cumulative_shape=function,
        size_link=lambda index: count * np.exp(index),
        frailty=0.5,
        dropout=0.3,
        covariates=covariates,
        seed=rng,
    )
    res = fit(data, rng, n_boot=0)
    problem, found = res._fit.estimate.problem, {"default": res.params.to_numpy()}
    for label, factor in {"½": 0.5, "2": 2.0}.items():
        likelihood, smoother = problem.likelihood, problem.smoother
        changes = {
            "index": {"likelihood": replace(likelihood, x=likelihood.x / factor)},
            "time": {"likelihood": replace(likelihood, when=likelihood.when / factor)},
            "cumulative": {"smoother": replace(smoother, bandwidth=smoother.bandwidth * factor)},
        }
        for which, change in changes.items():
            other = solve(replace(problem, **change), problem.counts, Settings())
            found[f"{which} × {label}"] = other.params
    errors, direction = {}, np.array([*shape.values()]) / np.linalg.norm([*shape.values()])
    for label, params in found.items():
        own, slopes = np.split(params, 2)
        errors["shape", label] = np.arccos(min(abs(own @ direction), 1.0)) ** 2
        errors["size", label] = ((slopes - [*size.values()]) ** 2).sum()
    return errors


def bandwidth_table(errors):
    tables = {}
    for name, drawn in errors.items():
        table = pd.Series(np.sqrt(drawn.mean()).to_dict()).unstack()
        ratios = table.drop(columns="default").div(table["default"], axis=0)
        tables[name] = table[["default"]].join(ratios)
    return pd.concat(tables, names=["design", "equation"])


def main():
    study = Study("shape_size", "Shape and size", replicates=200)
    errors = {name: study.run(partial(bandwidth_replicate, name), 50) for name in OTHER_DESIGNS}
    about = """Designs that had no part in choosing the constants, with frailty and dropout, and 50
        data sets each. The default's column has the root mean squared error: of the shape's
        direction in radians, and of the size's coefficients as a vector. The others have its ratio
        to that when one bandwidth is halved or doubled: the index's (`bandwidth=`) or time's in the
        shape's objective, or the index's in the cumulative shape, which only the size uses."""
    study.add("The bandwidths, on other designs", bandwidth_table(errors), about)

    drawn = {
        (design, label): study.run(partial(paper_replicate, design, frailty))
        for design in DESIGNS
        for label, frailty in FRAILTIES.items()
    }
    about = f"""Sun and Sheng's Tables 1 and 2, n = 200. We ran {study.replicates} data sets with
        {N_BOOT} bootstrap replicates; they ran 1,000 with 200. M1's shape is Beta(2, exp(x) + 1),
        as their formula has it, and M3's rate is cut at 0. The exponential link follows the full
        objective, and the monotone link the simplified one. Coverage is that of `directions()`, at
        the level that a warning advises, and Wald coverage that of `conf_int()`."""
    tables = {title: paper_table(title, drawn) for title in PAPER}
    for title, table in tables.items():
        study.add(title, table, about)
        about = "The same data sets."
    pooled = {
        title: table.filter(regex="^(cov|Wald|warn)").mean() for title, table in tables.items()
    }
    about = "Each table above, over its six designs. The Monte Carlo error is about 0.01."
    study.add("Coverage over all designs", pd.DataFrame(pooled).T.rename_axis("table"), about)

    truth = {f"shape.{name}": value for name, value in HARD_SHAPE.items()}
    truth |= {f"size.{name}": value for name, value in HARD_SIZE.items()}
    for curve, values in HARD_CURVES.items():
        truth |= {f"{curve} at {t}": value for t, value in zip(TIMES, values, strict=True)}
    about = """Our own design, n = 400, with 150 data sets: M1 with thrice the events,
        two skewed, correlated covariates and a binary one (x3), frailty, and two in three subjects
        leaving early. Curves are at covariates zero."""
    table = accuracy(study.run(hard_replicate, 150), truth)
    study.add("Skewed covariates, and curves", table, about)

    pvalues = study.run(null_replicate, 500)["pvalue"]
    levels = pd.Index([0.01, 0.05, 0.1], name="level")
    rejected = pd.DataFrame({"rejected": [(pvalues < level).mean() for level in levels]}, levels)
    study.add("Level of shape_test()", rejected, "That design with one shape for all, n = 200.")
    study.save()


if __name__ == "__main__":
    main()
