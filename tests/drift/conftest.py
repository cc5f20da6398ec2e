import warnings

import pytest
from drift.drift_reference import disturbed

import lvjax as lv


@pytest.fixture(scope="session")
def drifting():
    """The fit of one clearly drifting series."""
    with warnings.catch_warnings(action="ignore", category=lv.LvjaxWarning):
        return lv.fit(disturbed().simulate(range(64), seed=1), process_noise=True)
