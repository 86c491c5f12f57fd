"""Files of every format still open, and give the answers that they gave when they were saved."""

import io
import json
import pickle

import pytest
from numpy.testing import assert_allclose

import statsurv as ss
from statsurv.models import saving
from tests import every_model
from tests.saved.write import FOLDER, answers

FILES = sorted(FOLDER.glob("format-*/*.pickle"))


def test_every_format_and_model_has_files():
    assert {file.parent.name for file in FILES} == {
        f"format-{version + 1}" for version in range(saving.FORMAT_VERSION)
    }
    latest = {file.stem for file in FILES if file.parent.name == f"format-{saving.FORMAT_VERSION}"}
    assert latest >= set(every_model.MODELS)


@pytest.mark.parametrize("file", FILES, ids=lambda file: f"{file.parent.name}/{file.stem}")
def test_a_saved_file_gives_the_same_answers(file):
    model = file.stem.removesuffix("-without-data")
    expected, result = json.loads((file.parent / "expected.json").read_text())[model], ss.load(file)
    assert "Converged" in str(result.summary())
    for name, values in answers(result, has_data=model == file.stem).items():
        assert_allclose(values, expected[name], rtol=1e-6, err_msg=name)


@pytest.mark.parametrize("model", every_model.MODELS)
def test_a_file_names_no_class_that_another_library_might_change(model):
    packages = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            packages.add(module.split(".")[0])
            return super().find_class(module, name)

    Recorder(io.BytesIO(saving.pack(every_model.clean_fit(model)._results)[1])).load()
    assert packages <= {"builtins", "copyreg", "numpy", "statsurv"}
