"""Each piece of advice that a study gives is followed."""

import dataclasses
import pathlib
import shutil
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from reference import standard_process

import lvjax as lv

PROCESS = standard_process()
POISSON = dataclasses.replace(PROCESS, observation=lv.Poisson())
EXACT = {"name": "efficiency-test", "method": "exact", "null": 0.7, "alternative": "greater"}
WALD = EXACT | {"method": "wald"}
RATE_CHANGE = {"name": "rate-change-test", "method": "likelihood-ratio"}
JOINT = {"name": "joint-test", "sites": 2, "method": "likelihood-ratio"}
DEATH = {"time": 20, "factors": {"death": 1.5}}


class Unitless(lv.Model):
    attack: float

    def rates(self, prey, predator):
        return 0.55 - self.attack * predator, 0.024 * prey - 0.8


class WithUnits(Unitless):
    attack: float = lv.parameter(predator=-1, time=-1)


def own(model):
    return dataclasses.replace(PROCESS, model=model)


def level(data):
    return jnp.log(data.prey + 1).mean()


def run(call=lv.study, **settings):
    return call(**{"process": PROCESS, "times": range(40), "analysis": EXACT, "replicates": 4} | settings)


# What was asked, the advice, and what following it changes.
REFUSALS = [
    ({"analysis": {}}, 'a name, such as "fit"', {"analysis": {"name": "fit"}}),
    ({"analysis": lambda data: np.mean(np.log(data.prey))}, "with jax.numpy", {"analysis": level}),
    ({"vary": {"phi": 0.5}}, "give a list", {"vary": {"phi": [0.5]}}),
    ({"vary": {"gain": [0.02], "efficiency": [1]}}, "only one of", {"vary": {"efficiency": [1]}}),
    ({"vary": {"sigma": [0.2], "sigma_prey": [0.2]}}, "either sigma or", {"vary": {"sigma_prey": [0.2]}}),
    ({"change": {"factors": {"death": 1.2}}}, "either its time", {"change": DEATH}),
    ({"change": {"time": 20}}, "factors, such as {death = 1.2}", {"change": DEATH}),
    ({"change": {"time": 20}}, "such as death_change", {"vary": {"death_change": [1.2]}}),
    (
        {"process": POISSON, "analysis": level, "vary": {"detection_limit": [5]}},
        "vary sample",
        {"vary": {"sample": [2]}},
    ),
    (
        {"process": own(Unitless(attack=0.028)), "analysis": level, "vary": {"sample": [1]}},
        "with lvjax.parameter",
        {"process": own(WithUnits(attack=0.028))},
    ),
    (
        {"analysis": WALD | {"shortcut": True}},
        'goes with method = "bootstrap"',
        {"analysis": WALD | {"shortcut": True, "method": "bootstrap"}},
    ),
    (
        {"analysis": WALD | {"shortcut": True, "method": "bootstrap", "replicates": 9}},
        "no replicates of its own",
        {"analysis": WALD | {"shortcut": True, "method": "bootstrap"}},
    ),
    ({"analysis": RATE_CHANGE}, "needs a time: its own", {"analysis": RATE_CHANGE | {"time": 20}}),
    ({"analysis": RATE_CHANGE}, "that of the simulated change", {"change": DEATH}),
    (
        {"analysis": {"name": "change-test", "alternative": "greater"}},
        "such as {growth = 0.6}",
        {"analysis": {"name": "change-test", "alternative": {"growth": 0.6}}},
    ),
    (
        {"analysis": {"name": "profile", "method": "innovations"}},
        "Only the bootstrap analysis",
        {"analysis": {"name": "bootstrap", "method": "innovations", "replicates": 39}},
    ),
    (
        {"analysis": {"name": "bootstrap", "method": "basic"}},
        "a list with one of each",
        {"analysis": {"name": "bootstrap", "method": ["maximum-likelihood", "parametric"], "replicates": 39}},
    ),
    ({"call": lv.power_curve}, 'as in vary={"n": ', {"vary": {"n": [20, 40, 80]}}),
    (
        {"call": lv.power_curve, "analysis": level, "vary": {"n": [40]}},
        "a dict with a pvalue",
        {"analysis": lambda data: {"pvalue": 1 / level(data)}},
    ),
    ({"call": lv.sample_size, "times": range(10)}, "Give more times", {"times": range(100)}),
]


@pytest.mark.parametrize(("asked", "advice", "followed"), REFUSALS, ids=[case[1] for case in REFUSALS])
def test_a_refusal_says_what_works(asked, advice, followed):
    with pytest.raises(lv.InputError) as refusal:
        run(**asked)
    assert advice in str(refusal.value)
    result = run(**asked | followed)
    assert getattr(result, "study", result).table["failed"].eq(0).all()


@pytest.mark.filterwarnings("ignore::lvjax.LvjaxWarning")
def test_the_advice_on_the_precision_of_an_estimate():
    for asked, advice in [
        ({"analysis": "fit"}, 'give a width, such as {"death": 0.2}'),
        ({"analysis": "fit", "width": 0.2}, 'as in width={"death": 0.2}'),
        ({"width": {"death": 0.2}, "analysis": level}, 'no intervals. Use "fit"'),
    ]:
        with pytest.raises(lv.InputError, match=advice):
            run(lv.sample_size, **asked)
    precise = dataclasses.replace(PROCESS, noise=lv.OUNoise(0.08, 0.5))
    size = run(lv.sample_size, process=precise, analysis="fit", width={"death": 0.2})
    assert size.table.set_index("n").loc[size.n, "median_width"] <= 0.2


@pytest.mark.parametrize(
    ("asked", "advice", "followed"),
    [
        ('observation = "binomial"', 'must be "poisson"', 'observation = "poisson"'),
        ("observation = 10", "{ detection_limit = 10 }", "observation = { detection_limit = 10 }"),
        ("times = 40", "{ start = 0, stop = 39, step = 1 }", "times = { start = 0, stop = 39, step = 1 }"),
    ],
)
def test_the_forms_that_a_study_file_is_told_to_use(study_text, tmp_path, asked, advice, followed):
    def run_with(line):
        rest = study_text.replace("times =", "# times =") if line.startswith("times") else study_text
        (tmp_path / "s.toml").write_text(f"{line}\n{rest}")
        return lv.study(tmp_path / "s.toml", analysis=level, vary={}, replicates=4)

    with pytest.raises(lv.InputError, match=advice):
        run_with(asked)
    assert run_with(followed).estimates["count"].tolist() == [4]


def test_the_shortcut_brings_a_study_within_the_limit_of_blocks(study_file):
    test = {"name": "efficiency-test", "null": 0.7}
    with pytest.raises(lv.InputError, match="shortcut = true in place of its own replicates"):
        run(analysis=test | {"replicates": 9999}, replicates=10**7)
    # The folder is looked at only when the plan has passed, and this one spares the work.
    with pytest.raises(lv.InputError, match="is a file"):
        run(analysis=test | {"shortcut": True}, replicates=10**7, out=study_file)


def test_the_advice_on_folders(tmp_path):
    old, new = tmp_path / "old", tmp_path / "new"
    run(out=old)
    with pytest.raises(lv.InputError, match=r"differs in replicates\. Choose a new folder\.$"):
        run(out=old, replicates=3)  # too few to extend it
    with pytest.raises(lv.InputError, match="set replicates to the larger total"):
        run(out=new, extend=old)
    with pytest.raises(lv.InputError, match=r"Choose a new folder\..*as extend"):
        run(out=old, replicates=6)
    rows = run(out=new, extend=old, replicates=6).to_frame()
    assert rows["replicate"].tolist() == list(range(6))

    (new / "replicates.csv").write_text("status\nok\n")
    with pytest.raises(lv.InputError, match="Remove it and run the study again"):
        lv.load_study(new).to_frame()
    (new / "replicates.csv").unlink()
    assert run(out=new, replicates=6).to_frame().equals(rows)

    shutil.rmtree(old)
    first = run(analysis=level, out=old).replay(0, 1)
    with pytest.raises(lv.InputError, match=r"Call lvjax\.study again"):
        lv.load_study(old).replay(0, 1)
    assert (run(analysis=level, out=old).replay(0, 1).prey == first.prey).all()


def test_the_note_on_starting_at_the_truth():
    truth, searched = run(analysis="fit"), run(analysis={"name": "fit", "start": "search"})
    assert 'start = "search" runs the full search' in truth.notes[0]
    assert "used the full search" in searched.notes[0]
    assert (searched.to_frame()["llf"] > truth.to_frame()["llf"] - 1e-3).all()


def at_a_site(**factors):
    return {"change": {"sites": 1, "factors": factors}}


SHARE_ALL = {"analysis": JOINT | {"share": "all"}}


@pytest.mark.parametrize(
    ("asked", "advice", "followed"),
    [
        ({"analysis": JOINT} | at_a_site(attack=3), 'change of attack.*share = "all"', SHARE_ALL),
        ({"analysis": JOINT} | at_a_site(gain=2, sigma=2), 'of gain, sigma.*share = "all"', SHARE_ALL),
        ({"analysis": JOINT, "change": DEATH}, "sites in place of its time", at_a_site(death=1.5)),
        (
            {"analysis": RATE_CHANGE | {"rates": "gain"}, "change": DEATH},
            "do not include death.*Leave out rates",
            {"analysis": RATE_CHANGE},
        ),
    ],
)
def test_a_change_that_the_test_cannot_see_is_announced_before_the_run(asked, advice, followed, tmp_path):
    precise = {"process": dataclasses.replace(PROCESS, noise=lv.OUNoise(0.1, 0.5, 0.3))}
    with warnings.catch_warnings(action="error", category=lv.LvjaxWarning):
        with pytest.raises(lv.LvjaxWarning, match=advice):
            run(**precise | asked, out=tmp_path)
        assert not any((tmp_path / "checkpoints").iterdir())
        assert run(**precise | asked | followed).table["power"].tolist() == [1]


@pytest.mark.filterwarnings("error::lvjax.LvjaxWarning")
def test_more_changes_that_go_unseen():
    with pytest.raises(lv.LvjaxWarning, match=r'change of attack.*share = "all"'):
        lv.study(pathlib.Path(__file__).parents[1] / "inputs" / "effect_the_test_cannot_see.toml")
    logistic = own(lv.LogisticLotkaVolterra(growth=0.55, capacity=500, attack=0.028, gain=0.024, death=0.8))
    with pytest.raises(lv.LvjaxWarning, match="change of capacity, gain"):  # together, another unit of prey
        run(process=logistic, analysis=JOINT, **at_a_site(capacity=2, gain=0.5))
    with pytest.raises(lv.LvjaxWarning, match="sites in place of its time"):
        run(analysis={"name": "panel-test", "sites": 2}, change=DEATH)


def test_the_table_keeps_the_warning_and_a_study_of_size_gets_none():
    with pytest.warns(lv.LvjaxWarning, match="change of attack"):
        assert 'share = "all"' in run(analysis=JOINT, **at_a_site(attack=3)).notes[0]
    assert "share" not in " ".join(run(analysis=JOINT, **at_a_site(attack=1)).notes)
