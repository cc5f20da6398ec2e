"""The expanded path against the solved one, and its guard."""

import numpy as np
import pandas as pd
import pytest
import threadpoolctl
from hypothesis import given
from hypothesis import strategies as st
from reference import standard_process

import lvjax as lv
from lvjax.engine.paths.polynomial import terms
from lvjax.fitting.expansion.design import least_squares
from lvjax.fitting.expansion.tangent_plane import Solver, tangent_plane
from lvjax.fitting.setup import pose
from lvjax.kernels import batching
from lvjax.kernels.compiling import LARGE_BATCH

PROCESS, TIMES, COUNT = standard_process(), np.arange(64.0), 2560
RATES = ["growth", "attack", "gain", "death", "prey0", "predator0"]


@pytest.fixture(scope="module")
def batch():
    return PROCESS.simulate(TIMES, seed=1, replicates=COUNT)


@pytest.fixture(autouse=True)
def as_on_an_accelerator(monkeypatch):
    """Only XLA takes the expanded path. What that leaves over goes to the CPU's kernels."""
    monkeypatch.setattr(batching, "uses_xla", lambda: batching.current().backend != "fused")
    monkeypatch.setattr(batching, "using_cpu", lambda: lv.computing(backend="fused"))


def solved(analysis, *args, **options):
    with lv.computing(path="solved", backend="fused"):
        return analysis(*args, **options)


def assert_same_fits(ours, theirs):
    assert theirs.path_counts["expanded"] == 0
    np.testing.assert_array_equal(ours.status, theirs.status)
    np.testing.assert_allclose(ours.llf, theirs.llf, atol=0.01)
    gaps = ((ours.params - theirs.params).abs() / theirs.bse).max(axis=1)
    assert gaps.quantile(0.999) < 0.02
    np.testing.assert_allclose(ours.bse[RATES], theirs.bse[RATES], rtol=0.03)


@given(st.integers(1, 3), st.integers(0, 2), st.integers(1, 5), st.integers(0, 100))
def test_a_polynomials_derivatives_match_finite_differences(curved, linear, degree, seed):
    basis, random, step = terms(curved, linear, degree), np.random.default_rng(seed), 1e-6
    coefficients, at = random.normal(size=len(basis)), random.normal(size=(curved + linear, 1))
    np.testing.assert_allclose(basis.at(at)[:, 0], np.prod(at.T**basis.powers, axis=1))
    moves = step * np.eye(len(at))
    differences = coefficients @ (basis.at(at + moves) - basis.at(at - moves)) / (2 * step)
    slopes = basis.derivatives(coefficients) @ basis.of_degree(degree - 1).at(at)
    np.testing.assert_allclose(slopes[:, 0], differences, rtol=1e-5, atol=1e-5)


def test_a_large_batch_takes_the_expanded_path_to_the_same_fits(batch):
    fit = lv.fit(batch, start=PROCESS)
    assert sum(fit.path_counts.values()) == COUNT
    assert fit.path_counts["expanded"] > 0.98 * COUNT
    assert f"{fit.path_counts['expanded']:,} fits ended on the expanded path" in str(fit)
    assert_same_fits(fit, solved(lv.fit, batch, start=PROCESS))


def test_the_reported_likelihood_is_that_of_the_reported_process(batch, x64):
    fit = lv.fit(batch, start=PROCESS)
    for row in (0, *np.argsort(fit.llf)[[0, -1]], fit.params["death"].idxmax()):
        assert fit.llf[row] == pytest.approx(float(fit[row].process.log_likelihood(batch[row])), abs=3e-3)


def test_a_small_batch_is_solved(batch):
    fit = lv.fit(batch[: LARGE_BATCH - 1], start=PROCESS)
    assert fit.path_counts == {"expanded": 0, "solved": LARGE_BATCH - 1}
    assert "expanded" not in str(fit)


def test_series_that_the_expansion_cannot_vouch_for_are_solved(batch):
    """Some lie beyond its region, and some are so quiet that they would feel its error."""
    strangers = [standard_process(death=0.95, growth=0.46), standard_process(sigma=0.001)]
    parts = [batch, *(process.simulate(TIMES, seed=2, replicates=20) for process in strangers)]
    prey, predator = (np.vstack([getattr(part, role) for part in parts]) for role in ("prey", "predator"))
    prey[5], mixed = 1.0, "1 of .* fits failed .*constant"
    data = lv.Series(TIMES, prey, predator)
    with pytest.warns(lv.LvjaxWarning, match=mixed):
        fit, reference = lv.fit(data, start=PROCESS), solved(lv.fit, data, start=PROCESS)
    assert fit.path_counts["expanded"] > 0.98 * COUNT
    assert fit.path_counts["solved"] >= 20
    assert_same_fits(fit, reference)


def test_missing_counts_uneven_times_and_a_constraint_are_expanded_too():
    random = np.random.default_rng(0)
    times = TIMES + random.uniform(-0.3, 0.3, len(TIMES))
    whole = PROCESS.simulate(times, seed=3, replicates=COUNT)
    counts = np.where(random.random((2, *whole.prey.shape)) < 0.1, np.nan, [whole.prey, whole.predator])
    data, options = lv.Series(times, *counts), {"start": PROCESS, "fixed": {"efficiency": 0.9}}
    fit = lv.fit(data, **options)
    assert fit.path_counts["expanded"] > 0.95 * COUNT
    np.testing.assert_allclose(fit.efficiency, 0.9, rtol=1e-12)
    assert_same_fits(fit, solved(lv.fit, data, **options))


def test_a_bootstrap_gives_the_same_intervals_on_both_paths(batch):
    fit = lv.fit(batch[0], start=PROCESS)
    ours, theirs = lv.bootstrap(fit, replicates=COUNT), solved(lv.bootstrap, fit, replicates=COUNT)
    assert ours.path_counts["expanded"] > 0.98 * 2 * COUNT  # both rounds
    assert theirs.path_counts == {"expanded": 0, "solved": 2 * COUNT}
    assert (ours.conf_int() - theirs.conf_int()).abs().div(fit.bse, axis=0).max().max() < 0.02


def test_a_study_counts_its_paths_and_resumes_to_the_identical_table(tmp_path):
    def run(**options):
        return lv.study(PROCESS, TIMES, "fit", vary={"gain": [0.024, 0.03]}, replicates=COUNT, **options)

    first = run(out=tmp_path)
    assert first.path_counts["expanded"] > 0.98 * 2 * COUNT
    assert lv.load_study(tmp_path).path_counts == first.path_counts
    assert solved(run).path_counts == {"expanded": 0, "solved": 2 * COUNT}
    replayed = lv.fit(first.replay(0, 7), start=PROCESS)
    assert first.to_frame(0)["llf"][7] == pytest.approx(replayed.llf, abs=3e-3)

    for name in ("checkpoints/00001-00000000.npz", "replicates.csv", "estimates.csv", "summary.csv"):
        (tmp_path / name).unlink()
    with lv.computing(threads=1):
        pd.testing.assert_frame_equal(run(out=tmp_path).estimates, first.estimates, check_exact=True)


def test_an_unknown_path_is_refused():
    with pytest.raises(lv.InputError, match="path"), lv.computing(path="fast"):
        pass


def test_a_cusp_at_no_memory_fails_no_fit_and_narrows_no_interval():
    """With uneven gaps and little memory, the two shortest gaps can pull phi in opposite ways."""
    times = TIMES[:36] + np.random.default_rng(0).uniform(-0.45, 0.45, 36)
    process = lv.Process(PROCESS.model, PROCESS.initial, lv.OUNoise(0.23, phi=0.05, rho=-0.4))
    fit = lv.fit(process.simulate(times, seed=0, replicates=1500), start=process)
    assert fit.failures == {}
    assert np.mean(fit.conf_int()["phi", "upper"] < 0.05) < 0.025 + 0.008  # two errors of the simulation


def test_the_fits_agree_whatever_threads_numpy_has_and_leave_it_those(batch):
    fits = []
    for threads in (1, 2):
        least_squares.cache_clear()
        with threadpoolctl.threadpool_limits(threads, "blas"):
            before = threadpoolctl.threadpool_info()
            fits.append(lv.fit(batch, start=PROCESS).params)
            assert threadpoolctl.threadpool_info()[: len(before)] == before
    pd.testing.assert_frame_equal(*fits, atol=1e-4)


def test_the_linear_variables_move_the_path_exactly(batch, x64):
    """The guard checks only the curved ones."""
    problem, (start,) = pose(batch, start=PROCESS)
    solver = Solver.at(problem, start)
    plane = tangent_plane(solver, start[problem.theta], np.log(np.hstack([batch.prey, batch.predator])))
    solved_paths = solver.paths(plane.centre + 4 * plane.axes[plane.curved :])
    assert len(solved_paths) == 2
    np.testing.assert_allclose(
        solved_paths, plane.path + 4 * plane.slopes[plane.curved :], rtol=0, atol=1e-10
    )
