import pytest

import statsurv as ss


@pytest.mark.parametrize("name", ss.datasets.names())
def test_each_has_usable_names_and_its_credit(name):
    data, text = ss.datasets.load(name), ss.datasets.describe(name)
    assert all(column.isidentifier() for column in data)
    assert f"{len(data):,}" in text
    assert "GPL" in text


def test_an_unknown_name_lists_the_known():
    with pytest.raises(ValueError, match="'veteran'"):
        ss.datasets.load("../README")
