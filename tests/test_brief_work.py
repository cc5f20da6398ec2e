"""What a short command does to start sooner: kept traces, and one program for several models."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import lvjax as lv
from lvjax.batching import CPU_CHUNK
from lvjax.engine.chosen import ChosenPath
from lvjax.engine.refinement import ROUGH, TIGHT, Round
from lvjax.fitting.rounds import _as_in_usual_chunks, _compared_curves, by_level
from lvjax.fitting.search import multistart, repeats
from lvjax.fitting.setup import pose
from lvjax.traces import with_kept_trace

TRACED = []


def kernel(power, unused, values):
    TRACED.append(power)
    return Round((values**power, None), [values.sum()], values > 1)


def test_a_kept_trace_serves_only_the_same_program_and_heals(tmp_path):
    def run(power, values):
        return jax.jit(with_kept_trace(kernel, (power,), tmp_path))(np.ones(3), np.array(values, "float32"))

    TRACED.clear()
    for _ in range(2):
        end = run(2, [1, 3])
        assert end.state[0].tolist() == [1, 9]
        assert (end.state[1], end.result, end.finished.tolist()) == (None, [4], [False, True])
    assert TRACED == [2]
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:-9])
    for power, values in [(2, [1, 3]), (2, [1, 3]), (3, [1, 3]), (2, [2])]:
        assert run(power, values).state[0].tolist() == [value**power for value in values]
    assert TRACED == [2, 2, 3, 2]


def test_a_function_that_its_name_does_not_identify_is_not_kept(tmp_path):
    def times(factor):
        return lambda value: factor * value

    assert [jax.jit(with_kept_trace(times(factor), (), tmp_path))(1.0) for factor in (2, 3)] == [2, 3]
    assert not list(tmp_path.iterdir())


def test_a_shared_program_gives_each_model_its_own_path_slope_and_step(x64):
    curves, times = _compared_curves(8), np.arange(5.0)
    grid = jax.tree.map(jnp.asarray, pose(lv.Series(times, times + 1, times + 2))[0].grid.cut_to(5))
    theta, direction = np.log([1, 3, 0.8, 0.6, 1.5, 0.7, 1, 0.5]), np.linspace(-0.1, 0.2, 8)

    def shared(chosen):
        path = ChosenPath.at_level(curves, chosen, grid, 6)
        values, columns, basis, _ = path.linearise(jnp.asarray(theta[:, None]))
        slopes = jnp.stack(columns(4))[:, 1:, 0] @ basis[..., 0] @ direction
        return jnp.hstack(values), slopes, path.moved(theta[:, None], direction[:, None], np.ones(8, bool))

    program = jax.jit(shared, compiler_options={"xla_backend_optimization_level": 0})
    for chosen, curve in enumerate(curves):

        def solved(shift, curve=curve):
            point = theta + shift * direction
            model = curve.coordinates.model(point)
            rates = lambda _, logs: model.rates(*np.exp(logs))  # noqa: E731
            return solve_ivp(rates, (0, 4), point[6:], "DOP853", times, rtol=1e-12, atol=1e-12).y.T

        values, slopes, moved = program(np.int32(chosen))
        assert np.asarray(values) == pytest.approx(solved(0), abs=1e-6)
        assert np.asarray(slopes) == pytest.approx((solved(1e-4) - solved(-1e-4))[-1] / 2e-4, abs=1e-5)
        assert np.allclose(moved[:, 0], theta + direction) == (curve.kind is lv.Hanski)  # it has no bend


def test_a_search_is_reused_only_for_the_same_problem_and_no_finer_precision(x64, monkeypatch):
    data, searched, search = lv.example("hare_lynx"), [], multistart._search
    monkeypatch.setattr(repeats, "is_brief", lambda: True)
    monkeypatch.setattr(multistart, "_done", {})
    monkeypatch.setattr(multistart, "_search", lambda *args: searched.append(args) or search(*args))
    problem, doubled = pose(data)[0], lv.Series(data.times, 2 * data.prey, data.predator)
    calls = [(problem, data, ROUGH), (problem, data, TIGHT), (problem, data, ROUGH), (problem, data, TIGHT)]
    calls += [(problem, doubled, ROUGH), (problem.fixing({"phi": 0}), data, ROUGH)]
    counts = []
    for call in calls:
        llf = multistart.search(*call).solution.llf
        assert np.isfinite(llf[0])
        llf[0] = np.nan  # a caller may change what it gets
        counts.append(len(searched))
    assert counts == [1, 2, 2, 2, 3, 4]


def test_narrow_chunks_get_the_levels_of_usual_ones():
    levels = np.random.default_rng(0).integers(0, 7, 250)
    usual = by_level(lambda chunk: np.full_like(chunk, chunk.max()), levels, levels, CPU_CHUNK)
    assert _as_in_usual_chunks(levels).tolist() == usual.tolist()
