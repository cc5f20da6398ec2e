"""The calls that a release and every later version both make. Add to them, and never change one."""

import functools
import json
import pathlib

import jax.numpy as jnp
import numpy as np
from click.testing import CliRunner

import lvjax as lv
from lvjax.cli.main import cli

RATES = {"growth": 0.55, "attack": 0.028, "gain": 0.024, "death": 0.8}
SATURATING = {"growth": 0.1, "capacity": 250, "attack": 0.05}
EXACT = {"name": "efficiency-test", "method": "exact", "null": 0.6, "alternative": "greater"}
# The calls below name everything that passes through `**options` and `**settings`.
OPTIONS = {
    "fixed": None,
    "independent": False,
    "sigma_per_species": False,
    "pace": None,
    "estimate_pace": False,
}
SETTINGS = {"change": None, "replicates": 300, "seed": 1, "alpha": 0.1, "dtype": "float64"}
TEN_YEARS = range(1921, 1931)


def process(origin=0.0, pace=None, sigma=0.25, **rates):
    return lv.Process(lv.LotkaVolterra(**RATES | rates), (33, 6), lv.OUNoise(sigma, 0.5, 0.3), origin, pace)


def hare_lynx():
    return lv.example("hare_lynx")


def fit_options():
    return OPTIONS | {"model": lv.LotkaVolterra, "start": result("fit").process}


def sites():
    return {name: process(sigma=0.1).simulate(range(24), seed=seed) for seed, name in enumerate("ab")}


def panel():
    return lv.example("simulated_panel")


RESULTS = {
    "series": hare_lynx,
    "batch": lambda: process().simulate(range(21), seed=0, replicates=3),
    "panel": panel,
    "process": process,
    "noise": lambda: process().noise,
    "process noise": lambda: lv.ProcessNoise(tau=0.1),
    "poisson": lambda: lv.Poisson(),
    "detection limit": lambda: lv.DetectionLimit(limit=10),
    "logistic": lambda: lv.LogisticLotkaVolterra(**RATES, capacity=250),
    "pace": lambda: lv.CosinePace(amplitude=0.5, period=7),
    "lotka-volterra": lambda: process().model,
    "holling": lambda: lv.Holling(**SATURATING, half_saturation=40, gain=0.7, death=0.5),
    "hanski": lambda: lv.Hanski(**SATURATING, half_saturation=40, predator_growth=0.1, prey_per_predator=2),
    "arditi": lambda: lv.Arditi(**SATURATING, interference=1, gain=0.7, death=0.5),
    "stability": lambda: lv.stability(result("holling")),
    "moments": lambda: lv.conserved_moments(process(), range(21)),
    "fit": lambda: lv.fit(hare_lynx()),
    "batch fit": lambda: lv.fit(result("batch"), start=process()),
    "closed orbit": lambda: lv.fit(hare_lynx(), method="closed-orbit"),
    "bootstrap": lambda: lv.bootstrap(result("fit"), replicates=199),
    "innovations bootstrap": lambda: lv.bootstrap(
        result("fit"), replicates=199, seed=3, method="innovations"
    ),
    "profile": lambda: lv.profile(result("fit"), "death"),
    "efficiency test": lambda: lv.efficiency_test(hare_lynx(), 0.7, replicates=99, **fit_options()),
    "wald test": lambda: lv.efficiency_test(
        hare_lynx(), 0.7, method="wald", **fit_options() | {"fixed": {"death": 0.8}}
    ),
    "exact test": lambda: lv.efficiency_test(hare_lynx(), 0.7, known=process(1900)),
    "change test": lambda: lv.change_test(hare_lynx(), process(1900), process(1900, death=0.78)),
    "rate change test": lambda: lv.rate_change_test(
        hare_lynx(), 1910, rates="death", method="likelihood-ratio", **fit_options()
    ),
    "likelihood ratio test": lambda: lv.likelihood_ratio_test(
        hare_lynx(), {"death": 0.7}, replicates=99, **fit_options()
    ),
    "comparison": lambda: lv.compare(
        hare_lynx(), {"a": result("fit").process, "b": process(1900)}, **OPTIONS
    ),
    "isoclines": lambda: lv.isocline_analysis(hare_lynx()),
    "forecast": lambda: lv.forecast(result("fit"), TEN_YEARS, replicates=100),
    "evaluation": lambda: lv.evaluate_forecasts(
        hare_lynx(),
        holdout=5,
        **fit_options() | {"method": "maximum-likelihood", "period": None, "grouped": True},
        **{"optimizer": None, "penalty": None, "iterations": 1000},
    ),
    "panel test": lambda: lv.common_structure_test(
        {name: np.log(panel().sites[name].prey) for name in ("west-1", "east-1")}, lags=1, replicates=39
    ),
    "groups": lambda: lv.group_sites(panel(), model="linear", groups=2, replicates=39),
    "joint fit": lambda: lv.joint_fit(sites(), start=process()),
    "joint test": lambda: lv.joint_test(sites(), start=process(), replicates=19),
    "study": lambda: lv.study(process(), range(40), EXACT, vary={"gain": [0.017, 0.024]}, **SETTINGS),
    "power curve": lambda: lv.power_curve(process(), range(40), EXACT, vary={"n": [20, 40]}, **SETTINGS),
    "sample size": lambda: lv.sample_size(process(), range(40), EXACT, **SETTINGS),
}


@functools.cache
def result(name):
    return RESULTS[name]()


# Batch refits stop within about 0.02 standard errors of a maximum, so two routes can differ by twice that.
SINGLE, REFIT = 0.005, 0.05


def estimates(fit):
    return fit.params, SINGLE * fit.bse


def in_errors(values, share=REFIT):
    """Values with a column for each rate."""
    return values[list(RATES)], share * result("fit").bse[list(RATES)].to_numpy()


def relative(values, share):
    return values, share * np.abs(np.asarray(values, float))


def resampled(name, count=10):
    """The roots of the first statistics, which are in standard errors."""
    return np.sqrt(np.abs(np.ravel(result(name).resampled)[:count])), REFIT


def counts(data):
    """Some of every series, from the first time to the last."""
    kept = np.linspace(0, len(data.times) - 1, 4).astype(int)
    return relative(np.array([data.prey, data.predator])[..., kept], 1e-5)


def simulated(times, seed=1, replicates=None, **changes):
    return lambda: counts(process(**changes).simulate(times, seed=seed, replicates=replicates))


# Each gives values, and how far a later version may be from them.
NUMBERS = {
    "fit": lambda: estimates(result("fit")),
    "fit errors": lambda: relative(result("fit").bse, 0.01),
    "fit likelihood": lambda: ([result("fit").llf, result("fit").aicc], 1e-3),
    "batch fit": lambda: in_errors(result("batch fit").params),
    "closed orbit": lambda: in_errors(result("closed orbit").params, SINGLE),
    "bootstrap interval": lambda: in_errors(result("bootstrap").conf_int().T, 2 * REFIT),
    "bootstrap draws": lambda: in_errors(result("bootstrap").params.iloc[[0, 1, 198]]),
    "innovations bootstrap draws": lambda: in_errors(
        result("innovations bootstrap").params.iloc[[0, 1, 198]]
    ),
    "profile interval": lambda: (result("profile").conf_int(), REFIT * result("fit").bse["death"]),
    "forecast median": lambda: relative(result("forecast").median[::3], 0.005),
    "forecast limits": lambda: relative([result("forecast").lower[::3], result("forecast").upper[::3]], 0.02),
    "evaluation": lambda: relative(result("evaluation").rmse.loc[["model", "persistence", "ar2"]], 0.01),
    "joint fit": lambda: estimates(result("joint fit")),
    "limit cycle": lambda: relative(result("stability").cycle.period, 1e-4),
    "study power": lambda: (result("study").table["power"], 1e-9),
    "study draws": lambda: counts(result("study").replay(1, 299)),
    "draws at 5 times": simulated(range(5)),
    "draws at 21 times": simulated(range(21), seed=0),
    "draws at 40 times": simulated(range(40), replicates=3),
    "draws at 129 times": simulated(range(129), seed=2**31 + 5),
    "draws at 1,100 times": simulated(np.arange(1100) / 10),
    "draws at uneven times": simulated(1900 + np.arange(21) ** 1.2, origin=1900),
    "draws under a pace": simulated(range(21), pace=RESULTS["pace"](), sigma=(0.1, 0.3)),
}
RESAMPLING_TESTS = ("efficiency test", "likelihood ratio test", "panel test", "joint test")
for test in (name for name in RESULTS if name.endswith(" test")):
    NUMBERS[f"{test} statistic"] = lambda test=test: (result(test).statistic, 0.01)
    # One resample may pass to the other side of the statistic.
    NUMBERS[f"{test} pvalue"] = lambda test=test: (
        result(test).pvalue,
        1.5 / (result(test).replicates + 1) if test in RESAMPLING_TESTS else 0.02 * result(test).pvalue,
    )
NUMBERS |= {f"{test} draws": functools.partial(resampled, test) for test in RESAMPLING_TESTS}

# They run in the folder of stored files, so each --out meets what the release wrote there.
COMMANDS = (
    "analyze hare_lynx --replicates 199 --no-compare --out series-report",
    "compare hare_lynx --model lotka-volterra --model holling",
    "fit hare_lynx",
    "forecast hare_lynx --replicates 100",
    "forecast hare_lynx --holdout 5",
    "isoclines hare_lynx",
    "panel simulated_panel --model linear --groups 2 --replicates 39 --out groups-report",
    "panel sites.csv --joint lotka-volterra --replicates 19 --out joint-report",
    "simulate --times 0:20",
    "stability --model holling --set growth=.1,capacity=250,attack=.05,half_saturation=40,gain=.7,death=.5",
    "study exact.toml --out exact",
    "test hare_lynx --efficiency 0.7 --method wald",
    "analyze whole.csv --observation poisson --replicates 39 --no-compare --out counts-report",
    "panel sites.csv --share all --fix rho=0.3 --replicates 19 --out cultures-report",
    "study bootstrap.toml --out bootstrap",
)


def run(command):
    """What it prints with --json, and the record and files of its report."""
    words = command.split()
    done = CliRunner().invoke(cli, [*words, "--json"], prog_name="lvjax", catch_exceptions=False)
    assert done.exit_code == 0, done.stderr
    output = {"printed": json.loads(done.stdout)}
    if "--out" in words:
        folder = pathlib.Path(words[-1])
        output["report"] = json.loads((folder / "report.json").read_bytes())
        output["files"] = dict.fromkeys(sorted(path.name for path in folder.iterdir() if path.is_file()))
    return output


class Logistic(lv.Model):
    growth: float
    capacity: float

    def rates(self, prey, predator):
        return self.growth * (1 - prey / self.capacity) - 0.028 * predator, 0.024 * prey - 0.8


def seasons(time):
    return 1 + 0.2 * jnp.sin(time)


def own_analysis(data):
    return {"trend": jnp.mean(data.times * jnp.log(data.prey)), "outbreak": data.predator.max() > 30}


def own_study(out, **more):
    """A user's model, pace and analysis, which a folder knows by digests of their programs."""
    own = lv.Process(Logistic(growth=0.55, capacity=500.0), (33, 6), lv.OUNoise(0.25, 0.5), pace=seasons)
    return lv.study(own, range(21), own_analysis, vary={"sigma": [0.1, 0.2]}, replicates=5, out=out, **more)
