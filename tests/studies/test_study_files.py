import pathlib

import numpy as np
import pytest
from reference import standard_process

import lvjax as lv
from lvjax.studies.analyses.analysis import fit_options
from lvjax.studies.plan import make_plan
from lvjax.studies.study_file import read_document, study_arguments

EXAMPLES = sorted((pathlib.Path(__file__).parents[2] / "docs" / "examples").rglob("*.toml"))
ANALYSIS = 'name = "efficiency-test"\nmethod = "exact"\nnull = 0.857\nalternative = "greater"'
VARY = "sigma = [0.2, 0.3]"


def planned(path):
    return make_plan(**study_arguments(read_document(path)))


@pytest.mark.filterwarnings("ignore:The (plug-in|closed-orbit) test", "ignore:Without grouping")
@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_every_example_is_a_valid_study(path):
    assert planned(path).replicates == read_document(path)["replicates"]


def test_a_file_and_python_state_the_same_study(study_file):
    analysis = {"name": "efficiency-test", "method": "exact", "null": 0.857, "alternative": "greater"}
    vary = {"gain": np.array([0.024, 0.028, 0.032]), "sigma": (0.2, 0.3)}
    plan = make_plan(standard_process(), range(40), analysis, vary=vary, replicates=300, seed=1)
    assert plan.fingerprint == planned(study_file).fingerprint
    assert [list(scenario.values.values()) for scenario in plan.scenarios[:3]] == [
        [0.024, 0.2],
        [0.024, 0.3],
        [0.028, 0.2],
    ]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_from_windows_editors(study_file, study_text, tmp_path, encoding):
    (tmp_path / "s.toml").write_text(study_text, encoding, newline="\r\n")
    assert planned(tmp_path / "s.toml").fingerprint == planned(study_file).fingerprint


@pytest.mark.parametrize(
    ("stated", "observation"),
    [('"poisson"', lv.Poisson()), ("{ detection_limit = [0, 8] }", lv.DetectionLimit((0, 8)))],
)
def test_the_observation_model_reaches_every_scenario_and_its_fits(study_text, tmp_path, stated, observation):
    text = study_text.replace(ANALYSIS, 'name = "fit"').replace("rho = 0.3", "rho = 0.3\nomega = 0.1")
    (tmp_path / "s.toml").write_text(f"observation = {stated}\n{text}")
    plan = planned(tmp_path / "s.toml")
    scenario = plan.scenarios[-1]
    assert (
        repr(scenario.process.observation) == repr(fit_options(scenario)["observation"]) == repr(observation)
    )
    assert scenario.process.noise.omega == plan.analysis.truth(scenario)["omega"] == 0.1
    assert {"observation"} < plan.description.keys()
    assert make_plan(**study_arguments(plan.description)).fingerprint == plan.fingerprint


def test_a_pace_a_pair_and_a_longer_series(study_text, tmp_path):
    vary = "pace_amplitude = [0.5]\ninitial = [[20, 5]]\nsigma_predator = [0.1]\nn = [42]"
    text = study_text.replace(VARY, vary).replace(
        "start = 0, stop = 39, step = 1", "start = 1900, stop = 1902, step = 0.1"
    )
    (tmp_path / "s.toml").write_text(text + "[pace]\namplitude = 0.1\nperiod = 12\n")
    scenario = planned(tmp_path / "s.toml").scenarios[0]
    process = scenario.process
    assert (process.pace.amplitude, process.pace.period, process.origin) == (0.5, 12, 1900)
    assert [*process.initial, *process.noise.sigma] == [20, 5, 0.25, 0.1]
    np.testing.assert_allclose(scenario.times, 1900 + np.arange(42) / 10, atol=1e-9, rtol=0)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("replicates", "replicate", "Did you mean 'replicates'"),
        ("growth", "grwoth", "Did you mean 'growth'"),
        ("null =", "nul =", "Did you mean 'null'"),
        ("efficiency-test", "efficiency_test", "Did you mean 'efficiency-test'"),
        (VARY, "sgima = [1]", "Did you mean 'sigma'"),
        ("death = 0.8", "", "also needs death"),
        ("null = 0.857", "", "also needs null"),
        ("death = 0.8", 'death = "0.8"', "death must be a finite number"),
        ("death = 0.8", "death = 0,8", "not valid TOML.*line"),
        ('"greater"', "\u201cgreater\u201d", "curly quotes"),
        ("replicates = 300", "replicates = 0", "whole number"),
        ("replicates = 300", "replicates = 99999999999999999999", "limits are"),
        ("seed = 1", 'dtype = "float16"', "Unknown dtype"),
        ("step = 1", "step = 1e-300", "at most 100,000 times"),
        ("step = 1", "step = 0", "positive step"),
        (VARY, "phi = [0.5, 1.5]", "scenario with gain = 0.024, phi = 1.5: phi must"),
        ("seed = 1", 'observation = "binomial"', "observation must be"),
        ("seed = 1", "missing = 10", "share of counts"),
        (VARY, "missing = [0, 1]", "missing = 1.0: missing is the share"),
        (ANALYSIS, 'name = "bootstrap"\nreplicates = 19', "at least 39"),
        (ANALYSIS, 'name = "bootstrap"\nmethod = "basic"', "method must be"),
        (
            ANALYSIS,
            'name = "bootstrap"\nmethod = "closed-orbit"\ninterval = "studentised"',
            "no standard errors",
        ),
        (ANALYSIS, 'name = "profile"\nof = ["daeth"]', "Did you mean 'death'"),
        (ANALYSIS, 'name = "profile"\nmethod = "closed-orbit"', "needs a maximum-likelihood fit"),
        (ANALYSIS, 'name = "forecast"\nahead = [0, 1]', "must be positive"),
        (VARY, "phi = 0.5", "give a list"),
        (VARY, "phi = []", "empty"),
        (VARY, "n = [10.5]", "whole number"),
        (VARY, "efficiency = [1]", "only one of the two"),
        (VARY, 'alternative = ["less", "more"]', "alternative = more: Unknown alternative"),
        (VARY, f"n = {[*range(5, 105)]}\nprey0 = {[*range(5, 105)]}", "more than 10,000 scenarios"),
        (VARY, "death_change = [1.1]", "needs either its time"),
        (VARY, "death_change = [1.1]\nchange_time = [50]", "outside the times"),
        (VARY, "death_change = [1.1]\nchange_sites = [1]", "sites of the panel"),
        (ANALYSIS, ANALYSIS + "\nshortcut = true", "shortcut goes with"),
        (ANALYSIS, 'name = "fit"\nindependent = "false"', "true or false"),
        (ANALYSIS, 'name = "fit"\nstart = "serach"', "Did you mean 'search'"),
        (ANALYSIS, 'name = "fit"\nfixed = { daeth = 1 }', "Did you mean 'death'"),
        (ANALYSIS, 'name = "rate-change-test"\ntime = 37', "too near an end"),
        (ANALYSIS, 'name = "change-test"\nalternative = "greater"', "must be a process"),
        (ANALYSIS, 'name = "compare"\nmodels = 2', "list of at least two"),
        (ANALYSIS, 'name = "panel-test"\nsites = 1', "sites must be"),
    ],
    ids=lambda value: value[:24],
)
def test_mistakes_are_refused_before_a_folder_is_made(study_text, tmp_path, old, new, message):
    (tmp_path / "s.toml").write_text(study_text.replace(old, new), "utf-8")
    with pytest.raises(lv.InputError, match=message):
        lv.study(tmp_path / "s.toml", out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("analysis", "message"),
    [
        (lambda data: np.mean(np.log(data.prey)), "jax.numpy"),
        (lambda data: {"status": data.prey[0]}, "cannot be called 'status'"),
        (lambda data: None, "must return numbers"),
        (lambda data: {"pvalue": data.prey[0]}, "outside 0 to 1"),
        (3, "needs a name"),
    ],
)
def test_unusable_functions(analysis, message):
    with pytest.raises(lv.InputError, match=message):
        lv.study(standard_process(), range(40), analysis, replicates=2)
