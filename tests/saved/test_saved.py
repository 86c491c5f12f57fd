"""Files of every format still open, and give the answers that they gave when they were saved."""

import io
import json
import pickle

import pytest
from numpy.testing import assert_allclose

import statsurv as ss
from statsurv.models import saving
from tests.saved.write import CASES, FOLDER, answers

FILES = sorted(FOLDER.glob("format-*/*.pickle"))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("file", FILES, ids=lambda file: f"{file.parent.name}/{file.stem}")
def test_a_saved_file_gives_the_same_answers(file):
    case = file.stem.removesuffix("-without-data")
    expected, result = json.loads((file.parent / "expected.json").read_text())[case], ss.load(file)
    assert not hasattr(result, "params") or "Converged" in str(result.summary())
    for one in (result, pickle.loads(pickle.dumps(result))):
        for name, values in answers(one, has_data=case == file.stem).items():
            assert_allclose(values, expected[name], rtol=1e-6, err_msg=name)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("case", CASES)
def test_a_file_names_no_module_of_ours_and_no_class_that_another_library_might_change(case):
    modules = set()

    class Recorder(saving.Reader):
        def find_class(self, module, name):
            modules.add(module if "statsurv" in module else module.split(".")[0])
            return super().find_class(module, name)

    result = CASES[case]()
    Recorder(io.BytesIO(saving.pack(getattr(result, "_results", result))[1])).load()
    assert modules <= {"builtins", "copyreg", "numpy", "patsy"}


def test_every_case_has_a_file_in_the_latest_format():
    latest = FOLDER / f"format-{saving.FORMAT_VERSION}"
    assert set(CASES) <= {file.stem for file in latest.glob("*.pickle")}
