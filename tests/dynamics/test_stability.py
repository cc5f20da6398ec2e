"""Paths, equilibria and cycles against SciPy and closed forms. One file, so each solver compiles once."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure
from reference import RATES
from scipy import integrate

import lvjax as lv
from lvjax.cli.main import cli
from lvjax.dynamics.cycle import limit_cycle
from lvjax.dynamics.equilibrium import coexistence
from lvjax.process.specification import solved_log_path
from lvjax.report.phase_portrait import plot_phase_portrait

LOTKA_VOLTERRA = lv.LotkaVolterra(**RATES)
HOLLING = lv.Holling(growth=0.1, capacity=250, attack=0.05, half_saturation=40, gain=0.7, death=0.5)
HANSKI = lv.Hanski(
    growth=5.4, capacity=150, attack=600, half_saturation=5, predator_growth=2.8, prey_per_predator=100
)
ARDITI = lv.Arditi(growth=0.065, capacity=150, attack=0.1235, interference=1.3, gain=0.06, death=0.024)
MODELS = (LOTKA_VOLTERRA, HOLLING, HANSKI, ARDITI)
changed = dataclasses.replace


def name_of(model):
    return type(model).__name__


class Bazykin(lv.Model):
    """A user's model: Holling's with crowding among predators, or Lotka-Volterra's in the limit."""

    prey_crowding: float = 0.1 / 250
    handling: float = 1 / 40
    predator_crowding: float = 0.0
    signed = ("prey_crowding", "handling", "predator_crowding")

    def rates(self, prey, predator):
        encounters = 1 / 40 / (1 + self.handling * prey)
        return (
            0.1 - self.prey_crowding * prey - 0.05 * predator * encounters,
            0.7 * prey * encounters - 0.5 - self.predator_crowding * predator,
        )


def velocity(model, x, y):
    """The equations in the papers' symbols, independent of `rates`."""
    values = vars(model).values()
    if isinstance(model, lv.LotkaVolterra):
        a, b, g, d = values
        return np.array([(a - b * y) * x, (g * x - d) * y])
    a, k, b, w, g, d = values
    response = x / (x + w * y) if isinstance(model, lv.Arditi) else x / (x + w)
    predator = g * y * (1 - d * y / x) if isinstance(model, lv.Hanski) else (g * response - d) * y
    return np.array([a * x * (1 - x / k) - b * response * y, predator])


def scipy_path(model, initial, times):
    span = (0, times[-1])
    return integrate.solve_ivp(
        lambda _, state: velocity(model, *state), span, initial, "DOP853", times, rtol=1e-12, atol=1e-30
    ).y.T


def closed_form(model):
    """(prey at equilibrium, trace, determinant), or None without coexistence."""
    values = dataclasses.astuple(model)
    if isinstance(model, lv.LotkaVolterra):
        a, _, g, d = values
        return d / g, 0, a * d
    a, k, b, w, g, d = values
    if isinstance(model, lv.Hanski):
        c = k * a * d - a * d * w - k * b
        x = (c + np.sqrt(c**2 + 4 * a**2 * d**2 * k * w)) / (2 * a * d)
        return x, a * x * (k - w - 2 * x) / (k * (x + w)) - g, a * g * (x**2 + k * w) / (k * (x + w))
    if isinstance(model, lv.Holling):
        trace = a * d * (k * (g - d) - w * (g + d)) / (g * k * (g - d))
        exists = g > d and d * w / (g - d) < k
        return (d * w / (g - d), trace, a * d * (k * (g - d) - d * w) / (g * k)) if exists else None
    r, pressure = 1 - d / g, b / w
    found = k * (1 - pressure * r / a), -a + pressure * r * (2 - r) - d * r, d * r * (a - pressure * r)
    return found if g > d and pressure * r < a else None


class OneOf(lv.Model):
    """The rates of one of several models, so that the solver is compiled once for all of them."""

    models: tuple
    weights: np.ndarray

    def rates(self, prey, predator):
        return tuple(self.weights @ jnp.array([model.rates(prey, predator) for model in self.models]))


@pytest.mark.parametrize(
    ("chosen", "initial", "end"),
    [(0, (33, 6), 100), (1, (200, 50), 700), (2, (30, 0.1), 28), (3, (30, 20), 7000)],
    ids=map(name_of, MODELS),
)
def test_ten_cycles_match_scipy(chosen, initial, end):
    model, times = MODELS[chosen], np.linspace(0, end, 128)
    process = lv.Process(OneOf(MODELS, np.eye(4)[chosen]), initial=initial, noise=lv.OUNoise(sigma=0))
    path = np.exp(solved_log_path(process, times))
    np.testing.assert_allclose(path, scipy_path(model, initial, times), rtol=1e-6)


@pytest.mark.parametrize("typical", MODELS, ids=name_of)
def test_random_parameters_agree_with_closed_forms(typical):
    random = np.random.default_rng(1)
    for _ in range(8):
        model = jax.tree.map(lambda value: value * random.lognormal(0, 0.4), typical)
        if (expected := closed_form(model)) is None:
            with pytest.raises(lv.InputError, match="no coexistence"):
                lv.stability(model)
            continue
        result = lv.stability(model)
        _, trace, determinant = expected
        assert (result.equilibrium[0], result.trace, result.determinant) == pytest.approx(expected, rel=1e-8)
        assert velocity(model, *result.equilibrium) / result.equilibrium == pytest.approx(0, abs=1e-12)
        shape = "focus" if trace**2 < 4 * determinant else "node"
        assert result.kind == (f"{'un' * int(trace > 0)}stable {shape}" if trace else "centre")
        assert (result.outcome == "equilibrium") == (trace < 0)
        if isinstance(model, lv.Holling | lv.Hanski) and trace > 0:  # their paths are bounded
            assert result.outcome == "limit cycle"


@pytest.mark.parametrize(
    ("model", "period", "prey_range"),
    [
        (HOLLING, 71.5352, (61.689, 151.571)),
        (HANSKI, 2.8267, (7.074, 49.319)),
        (changed(HANSKI, capacity=50, half_saturation=2), 2.7877, (4.316, 11.084)),
        (ARDITI, 697.79, (2.174, 67.291)),
        (Bazykin(), 71.5352, (61.689, 151.571)),
    ],
)
def test_published_cycles(model, period, prey_range):
    cycle = limit_cycle(model)
    assert cycle.period == pytest.approx(period, rel=2e-5)
    assert cycle.prey_range == pytest.approx(prey_range, abs=1e-3)


@pytest.mark.parametrize(
    "model",
    [
        changed(HOLLING, capacity=240.01),
        changed(HOLLING, capacity=600),
        HANSKI,
        changed(ARDITI, attack=0.124),
    ],
    ids=["just past the Hopf point", "deep", "hanski", "close to collapse"],
)
def test_scipy_closes_the_cycle(model):
    cycle = limit_cycle(model)
    path = scipy_path(model, cycle.path[0], np.linspace(0, cycle.period, 20001))
    np.testing.assert_allclose(path[-1], path[0], rtol=1e-7)
    ranges = np.c_[path.min(axis=0), path.max(axis=0)]
    np.testing.assert_allclose([cycle.prey_range, cycle.predator_range], ranges, rtol=1e-5)


def test_cycle_around_a_stable_equilibrium():
    model = lv.Hanski(
        growth=1.43,
        capacity=32,
        attack=8.22,
        half_saturation=0.431,
        predator_growth=0.355,
        prey_per_predator=1.07,
    )
    result = lv.stability(model)
    assert (result.kind, result.outcome) == ("stable focus", "equilibrium")
    path = scipy_path(model, result.cycle.path[0], [result.cycle.period])
    np.testing.assert_allclose(path[-1], result.cycle.path[0], rtol=1e-7)
    assert result.cycle.prey_range[1] > 100 * result.equilibrium[0]


def test_unstable_equilibrium_without_a_cycle():
    model = changed(ARDITI, attack=0.1245)
    result = lv.stability(model)
    assert (result.kind, result.outcome, result.cycle) == ("unstable focus", "collapse", None)
    assert "collapses" in result.summary()
    assert scipy_path(model, result.equilibrium * 1.1, [12000.0]).max() < 1e-6


@pytest.mark.parametrize(
    ("model", "outcome"),
    [
        (changed(HANSKI, capacity=50), "equilibrium"),
        (changed(ARDITI, attack=0.12), "equilibrium"),
        (LOTKA_VOLTERRA, "closed orbits"),
        (Bazykin(prey_crowding=0.0, handling=0.0), "closed orbits"),
        (Bazykin(predator_crowding=1e-3), "equilibrium"),
    ],
)
def test_no_cycle(model, outcome):
    result = lv.stability(model)
    assert (result.outcome, result.cycle) == (outcome, None)


def test_stiffness_is_reported():
    with pytest.warns(lv.LvjaxWarning, match="too stiff"):
        result = lv.stability(changed(HANSKI, predator_growth=1e9, capacity=50))
    assert (result.kind, result.cycle) == ("stable node", None)


def test_boundary_equilibria():
    expected = [(LOTKA_VOLTERRA, ["saddle"]), (HOLLING, ["saddle"] * 2), (Bazykin(), ["saddle"] * 2)]
    for model, kinds in [*expected, (HANSKI, ["singular", "saddle"]), (ARDITI, ["singular", "saddle"])]:
        boundary = lv.stability(model).boundary
        assert list(boundary["kind"]) == kinds
        assert list(boundary["prey"]) == pytest.approx([0, getattr(model, "capacity", 250)][: len(kinds)])


def test_isoclines():
    levels = np.array([5.0, 100, 140, 300])
    holling, arditi = lv.stability(HOLLING), lv.stability(ARDITI)
    parabola = 0.1 * (250 - levels) * (levels + 40) / (250 * 0.05)
    np.testing.assert_allclose(holling.prey_isocline(levels), np.where(parabola > 0, parabola, np.nan))
    np.testing.assert_allclose(holling.predator_isocline(levels), 100)
    np.testing.assert_allclose(arditi.predator_isocline(levels), levels * 1.3 * 0.024 / 0.036)


def test_newton_maps_and_differentiates(x64):
    def prey(handling):
        return coexistence(Bazykin(handling=handling), near=(3.0, 5000.0))[0]

    handling = np.array([0.0, 0.02, 0.03, 0.04])  # the last leaves the predator no surplus
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(prey)))(handling)
    expected = 1 / (0.035 - handling[:3])
    np.testing.assert_allclose(values, [*expected, np.nan], rtol=1e-12)
    np.testing.assert_allclose(slopes[:3], expected**2, rtol=1e-9)


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [
        (changed(HOLLING, gain=0.5), {}, "does not exceed death"),
        (changed(HOLLING, capacity=90), {}, "needs 100 prey"),
        (changed(ARDITI, attack=0.2), {}, "not below 0.1408"),
        (Bazykin(handling=0.04), {}, "near="),
        (Bazykin(), {"near": (1, -1)}, "two positive numbers"),
        (lv.Holling, {}, "the class Holling"),
    ],
)
def test_refusals(model, options, cause):
    with pytest.raises(lv.InputError, match=cause):
        lv.stability(model, **options)


def test_portrait_holds_the_cycle_and_keeps_names_as_text():
    data = lv.Series([0, 1], [90, np.nan], [500, 100], names=("t", "$\\hare{$", "lynx"))
    ax = plot_phase_portrait(HOLLING, Figure().subplots(), data=data)
    ax.figure.draw_without_rendering()
    (cycle,) = (line for line in ax.lines if line.get_label().startswith("cycle"))
    assert cycle.get_xdata().max() == pytest.approx(151.571, rel=1e-3)
    assert ax.get_xlim()[1] > 250
    assert ax.get_ylim()[1] > 500


def test_command(tmp_path):
    command = ["stability", "--model=holling", "--set=growth=0.1,capacity=250,attack=0.05,half_saturation=40"]
    plot = tmp_path / "portrait.svg"
    run = CliRunner().invoke(cli, [*command, "--set", "gain=0.7,death=0.5", "--json", "--plot", str(plot)])
    assert json.loads(run.stdout)["cycle"]["period"] == pytest.approx(71.5352, abs=1e-4)
    assert "<svg" in plot.read_text()
    run = CliRunner().invoke(cli, [*command, "--set", "gain=0.4,death=0.5"])
    assert run.exit_code == 2
    assert "predator dies out" in run.stderr
