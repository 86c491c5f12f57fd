from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import statsurv as ss

VETERAN = ss.datasets.load("veteran")
LONG = {1: "Standard chemotherapy, as given at the hospital", 2: "_Test chemotherapy, $5 a day"}


def assert_legible(figure):
    """No two texts of the table or the legend overlap, and all lie within the figure."""
    figure.draw_without_rendering()
    legends = [ax.get_legend() for ax in figure.axes if ax.get_legend()] + figure.legends
    texts = [one for ax in figure.axes for one in (*ax.texts, ax.xaxis.label)]
    boxes = [one.get_window_extent() for one in (*texts, *legends)]
    assert all(figure.bbox.padded(1).contains(*corner) for box in boxes for corner in box.corners())
    assert not any(a.padded(-1).overlaps(b.padded(-1)) for a, b in combinations(boxes, 2))


def test_the_numbers_at_risk_stand_under_their_ticks():
    curves = ss.survfit("Surv(time, status) ~ trt", VETERAN)
    (ax,) = curves.plot(at_risk=True, times=[0, 100, 200]).axes
    numbers = [(one.xy[0], int(one.get_text())) for one in ax.texts if one.get_text().isdigit()]
    groups = [rows["time"] for _, rows in VETERAN.groupby("trt")]
    assert numbers == [(t, (times >= t).sum()) for times in groups for t in (0, 100, 200)]
    assert [one.get_text() for one in ax.get_legend().texts] == ["trt = 1", "trt = 2"]
    steps, marks = ax.lines[:2]
    expected = curves.summary_frame().query("trt == 1")
    assert_allclose(steps.get_xydata()[1:], expected[["time", "estimate"]])
    assert_allclose(marks.get_xdata(), np.unique(VETERAN.query("trt == 1 and status == 0")["time"]))


@pytest.mark.parametrize("right", ["trt + celltype", "arm"])
def test_many_groups_and_long_labels_fit(right):
    data = VETERAN.assign(arm=VETERAN["trt"].map(LONG))
    assert_legible(ss.survfit(f"Surv(time, status) ~ {right}", data).plot(at_risk=True))


def test_causes_get_panels_or_share_the_callers_axes():
    curves = ss.survfit("Surv(etime, cause) ~ sex", ss.datasets.load("mgus2"))
    assert [ax.get_title() for ax in curves.plot().axes] == ["Cause 1", "Cause 2"]
    figure, ax = plt.subplots()
    assert curves.plot(at_risk=True, ax=ax) is figure
    assert len(ax.get_legend().texts) == 4
    assert_legible(figure)
