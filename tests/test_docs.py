"""Every example in the README and the manual runs, and prints what its page shows."""

import re
import runpy
from decimal import Decimal

import pytest

from docs import refresh

NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")
ROOT = refresh.DOCS.parent


@pytest.mark.parametrize("page", refresh.pages(), ids=lambda page: page.stem)
def test_page(page, tmp_path):
    found, shown = refresh.run(page, tmp_path), page.read_text(encoding="utf-8")
    # Counts of iterations and last digits differ between processors.
    found, shown = (re.sub(r"\d+ iterations", "", text) for text in (found, shown))
    for new, old in zip(NUMBER.findall(found), NUMBER.findall(shown), strict=True):
        last_digit = 10.0 ** Decimal(old).as_tuple().exponent if "." in old else 0.0
        assert abs(float(new) - float(old)) <= 1.01 * last_digit, "Run python docs/refresh.py"
    for link in re.findall(r"\]\((?!https?:|#)([^)#]+)", shown):
        assert (page.parent / link).exists(), link


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda one: one.stem)
def test_example(script, capsys):
    runpy.run_path(str(script))
    assert "Converged:               yes" in capsys.readouterr().out
