"""The jackknife beside the sandwich, where a few subjects or clusters sway the fit."""

import numpy as np
import pandas as pd

import statsurv as ss
from validation.measurement_error import published_model
from validation.study import Study, accuracy, estimates


def both(model, term, **options):
    kinds = {"sandwich": "HC0", "jackknife": "jackknife"}
    fits = {name: model.fit(cov_type=kind, **options) for name, kind in kinds.items()}
    errors = {name: res.bse[term] for name, res in fits.items()}
    values = {name: res.params[term] for name, res in fits.items()}
    return estimates(values, errors) if np.isfinite(list(errors.values())).all() else None


def marker(rng):
    return both(published_model(0.25, 0.2, rng), "w", n_boot=8)


def clinics(rng):
    """Twelve clinics of unequal size, with a covariate and a frailty of their own."""
    clinic = np.repeat(np.arange(12), 5 * np.arange(1, 13))
    x, frailty = rng.normal(size=12), rng.lognormal(0, 0.3, 12)
    time, end = rng.exponential(1 / frailty[clinic]), rng.uniform(0, 3, len(clinic))
    data = pd.DataFrame({"time": np.minimum(time, end), "status": time < end, "x": x[clinic]})
    model = ss.TransformationModel.from_formula("Surv(time, status) ~ x", data)
    return both(model, "x", groups=clinic)


def main():
    study = Study("jackknife", "The jackknife", replicates=500)
    designs = {"marker": (marker, 0.5), "clinics": (clinics, 0.0)}
    tables = {
        name: accuracy(study.run(one), {"sandwich": true, "jackknife": true})
        for name, (one, true) in designs.items()
    }
    study.add(
        "Influential subjects, and few clusters",
        pd.concat(tables, names=["design", "covariance"]),
        f"""{study.replicates} replicates each. The marker is w of Cheng's Table 5.1, with 25% exact
        times and an error of 0.2; its jackknife has `n_boot=8`. The clinics are 12 clusters of 5 to
        60 subjects, with a covariate and a frailty that are constant within each.""",
    )
    study.save()


if __name__ == "__main__":
    main()
