"""Save one result of every model in the current format, with what it should answer when opened.

    python -m tests.saved.write

Run it after raising ``FORMAT_VERSION``. The folders of released formats must never change.
"""

import json
from pathlib import Path

import pandas as pd

from statsurv.models.saving import FORMAT_VERSION
from tests import every_model

FOLDER = Path(__file__).parent
NEW = pd.DataFrame({"x1": [0.5, -0.3], "x2": [-0.5, 0.2], "arm": [1, 0], "level": [0.0, 1.0]})
TIMES = [0.5, 1.0]


def answers(result, has_data):
    """Give what a result must still say in every later release."""
    found = {"params": result.params, "bse": result.bse, "curves": result.predict(NEW, times=TIMES)}
    if has_data:
        found["errors"] = result.get_prediction(NEW, times=TIMES).se
    return {name: values.to_numpy().tolist() for name, values in found.items()}


def write(folder):
    folder.mkdir(exist_ok=True)
    expected = {}
    for model in every_model.MODELS:
        result = every_model.clean_fit(model)
        result.save(folder / f"{model}.pickle")
        result.save(folder / f"{model}-without-data.pickle", remove_data=True)
        expected[model] = answers(result, has_data=True)
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    write(FOLDER / f"format-{FORMAT_VERSION}")
