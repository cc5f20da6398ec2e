"""A cycle of a year or a day may be the calendar's, whatever unit the times have."""

import warnings

import numpy as np
import pandas as pd
import pytest

import lvjax as lv

MONTHS = np.arange(72)


@pytest.mark.parametrize(
    ("times", "cause"),
    [
        (None, "The seasons"),
        ({"date": pd.date_range("2011-01-01", periods=72, freq="MS")}, "The seasons"),
        ({"date": pd.date_range("2011-01-01", periods=72, freq="2h")}, "Day and night"),
        ({"week": MONTHS * 4.35}, "The seasons"),
        ({"time": 2011 + MONTHS / 12}, "The seasons"),
        ({"Time (h)": MONTHS * 2}, "Day and night"),
        ({"week": MONTHS}, None),
        ({"generation": MONTHS / 12}, None),
    ],
)
def test_two_waves_that_do_not_interact(inputs, times, cause):
    source = inputs / "seasons_only.csv"
    if times:
        source = pd.read_csv(source)[["prey", "predator"]].assign(**times)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        lv.fit(lv.read(source))
    said = [str(each.message) for each in caught if "may drive both" in str(each.message)]
    assert [cause in each for each in said] == [True] * bool(cause)


def test_every_kind_of_fit_warns(inputs):
    series = lv.read(inputs / "seasons_only.csv")
    halves = series.to_frame().assign(site=np.repeat(["early", "late"], 36))
    batch = lv.Series(series.times, [series.prey] * 2, [series.predator] * 2, names=series.names)
    for fit in (lambda: lv.fit(batch), lambda: lv.fit(series, method="closed-orbit")):
        with pytest.warns(lv.LvjaxWarning, match="close to a year"):
            fit()
    with pytest.warns(lv.LvjaxWarning, match="At early, late: The period is close to a year"):
        lv.joint_fit(lv.read_panel(halves))
