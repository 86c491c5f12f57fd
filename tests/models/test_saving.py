import copy
import io
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import statsurv as ss
from statsurv.models import saving

SPLINES = "bs(age, df=3) + cr(karno, df=3, constraints='center') + np.log(diagtime) + celltype"
MODELS = {
    "splines": (SPLINES, {"transformation": "po", "strata": "trt"}),
    "centred": ("center(age):C(prior, Sum) + standardize(karno) + Q('cell type')", {}),
    "in time": ("karno + karno:np.log(t)", {"time": "t", "offset": "prior"}),
}
OPEN_AND_PREDICT = """
import pathlib, pandas as pd, statsmodels.api as sm
for file in pathlib.Path().glob("*.pickle"):
    result = sm.load(file)
    result.summary()
    result.predict(pd.read_csv("new.csv"), times=[30, 90]).to_csv(f"{file.stem}.csv", index=False)
"""


@pytest.fixture
def data():
    return ss.datasets.load("veteran").assign(
        **{"cell type": lambda d: d["celltype"].astype("category")}
    )


def fit(data, terms="karno + celltype", **options):
    return ss.TransformationModel.from_formula(
        f"Surv(time, status) ~ {terms}", data, **options
    ).fit()


def test_formulas_predict_in_a_new_process(data, tmp_path):
    data.head(2).to_csv(tmp_path / "new.csv")
    results = {name: fit(data, terms, **options) for name, (terms, options) in MODELS.items()}
    for name, result in results.items():
        for slim in (False, True):
            result.save(tmp_path / f"{name}-{slim}.pickle", remove_data=slim)
    subprocess.run([sys.executable, "-c", OPEN_AND_PREDICT], cwd=tmp_path, check=True)
    for name, result in results.items():
        for slim in (False, True):
            found = pd.read_csv(tmp_path / f"{name}-{slim}.csv")
            assert_allclose(found, result.predict(data.head(2), times=[30, 90]))


@pytest.mark.parametrize(
    "again", [copy.deepcopy, lambda result: pickle.loads(pickle.dumps(result))]
)
def test_a_copy_does_everything_and_ignores_later_edits(data, again):
    data.index = pd.MultiIndex.from_arrays(
        [data["celltype"], pd.to_datetime(data["time"], unit="D", utc=True)], names=["a", "b"]
    )
    result, new = fit(data), data.head(2).copy()
    copied = again(result)
    data["karno"] = 0
    for call in (
        lambda one: one.get_prediction(new, "quantile").summary_frame(),
        lambda one: one.standardize({"karno": [50, 80]}, [90]).contrast(),
        lambda one: one.predict(times=[90]),
        lambda one: one.baseline_hazard(),
        lambda one: one.model.fit(cov_type="HC0").cov_params(),
    ):
        assert_frame_equal(call(copied), call(result))


def test_removing_the_data(data):
    data.index = [f"patient-{k}" for k in data.index]
    result, file = fit(data.assign(unused="private")), io.BytesIO()
    result.save(file, remove_data=True)
    assert b"patient-" not in file.getvalue()
    assert b"private" not in pickle.dumps(result)
    assert result.baseline([90])["se"].notna().all()

    slim = ss.load(io.BytesIO(file.getvalue()))
    assert str(slim.summary()) == str(result.summary())
    assert_frame_equal(slim.predict(data, "quantile"), result.predict(data, "quantile"))
    assert slim.plot(data.head(2), alpha=None).axes[0].lines
    with pytest.warns(UserWarning, match="no intervals"):
        assert_allclose(slim.baseline()["estimate"], result.baseline()["estimate"])
    for call in (
        slim.predict,
        slim.baseline_hazard,
        slim.bootstrap,
        lambda: slim.get_prediction(data),
    ):
        with pytest.raises(ValueError, match="remove_data"):
            call()


def test_a_local_function_is_named_and_the_old_file_kept(data, tmp_path):
    def squash(x):
        return np.sqrt(x)

    result = ss.TransformationModel.from_formula("Surv(time, status) ~ squash(karno)", data).fit()
    (tmp_path / "fit").write_text("old")
    with pytest.raises((ValueError, pickle.PicklingError), match="squash"):
        result.save(tmp_path / "fit")
    assert (tmp_path / "fit").read_text() == "old"


def test_a_newer_format_is_refused(data, monkeypatch):
    with monkeypatch.context() as newer:
        newer.setattr(saving, "FORMAT_VERSION", saving.FORMAT_VERSION + 1)
        content = pickle.dumps(fit(data))
    with pytest.raises(ValueError, match="Upgrade statsurv"):
        pickle.loads(content)


@pytest.mark.parametrize("content", [b"", b"time,status\n1,0\n", pickle.dumps([1]), "cut"])
def test_a_file_of_something_else_is_refused(data, content):
    content = pickle.dumps(fit(data))[:-100] if content == "cut" else content
    with pytest.raises(ValueError, match="not hold saved results"):
        ss.load(io.BytesIO(content))
