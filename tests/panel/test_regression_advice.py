"""Advice from the panel regressions, tested by following it."""

import jax.numpy as jnp
import numpy as np
import pytest
from panel_models import V_SHAPED, as_panel, simulate_logs

import lvjax as lv

LOGS = simulate_logs(np.random.default_rng(0), V_SHAPED, (2,))
PAIRS = [(np.column_stack([np.ones(24), site[:-1, ::-1]]), site[1:, 1]) for site in LOGS]


def bent(X, p):
    return p[0] + p[1] * X[:, 1] + p[2] ** 2 * jnp.abs(X[:, 2])


@pytest.mark.parametrize(
    ("groups", "given", "advice", "changed"),
    [
        (list(LOGS[..., 0]), {}, "give lags=", {"lags": 2}),
        (PAIRS, {"threshold": "common"}, 'only to model="threshold"', {"model": "threshold"}),
        (PAIRS, {"threshold_column": 2}, "only to a threshold model", {"model": "threshold"}),
        (PAIRS, {"start": [0, 0, 1]}, "a model that is a function", {"model": bent}),
        (PAIRS, {"model": bent}, "needs start=", {"start": [0, 0, 1]}),
        (PAIRS, {"model": bent, "start": [0, 0, 0]}, "Try another start", {"start": [0, 0, 1]}),
        (PAIRS, {"model": lambda X, p: np.dot(X, p), "start": [0, 0, 1]}, "use jax.numpy", {"model": bent}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refused_test_works_with_the_advised_options(groups, given, advice, changed):
    with pytest.raises(lv.InputError, match=advice):
        lv.common_structure_test(groups, **given)
    assert lv.common_structure_test(groups, **given | changed).pvalue > 0.01


@pytest.mark.parametrize("rule", ["search", "common"])
def test_frozen_thresholds_quote_no_rate_and_the_advised_ones_do_not_warn(rule):
    with pytest.warns(lv.LvjaxWarning, match=f'^[^%]*Prefer threshold=.*"{rule}"'):
        lv.group_sites(as_panel(LOGS), threshold="frozen", replicates=19)
    with pytest.raises(lv.InputError, match='only to model="threshold"'):
        lv.group_sites(as_panel(LOGS), model="linear", threshold="common")
    assert len(lv.group_sites(as_panel(LOGS), model="threshold", threshold=rule, replicates=19).groups) == 1


@pytest.mark.filterwarnings("ignore:.*resamples could not be fitted")
def test_a_function_is_sent_to_counts_that_are_not_standardised():
    options = {"model": bent, "start": [0, 0, 1], "replicates": 39}
    assert "give standardize=False" in " ".join(lv.common_structure_test(as_panel(LOGS), **options).notes)
    advised = lv.common_structure_test(as_panel(LOGS), standardize=False, **options)
    assert "standardis" not in " ".join(advised.notes)
    assert advised.pvalue > 0.05
