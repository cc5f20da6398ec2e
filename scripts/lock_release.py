"""Record what a release promises, in tests/release/VERSION. Run it on the released code:

PYTHONPATH=RELEASED_CHECKOUT python scripts/lock_release.py
"""

import contextlib
import importlib.metadata
import json
import os
import pathlib
import sys
import tempfile
import zipfile
from unittest import mock

import click
import numpy as np

import lvjax as lv
from lvjax.cli.main import cli

TESTS = pathlib.Path(__file__).resolve().parents[1] / "tests"
sys.path.append(str(TESTS))
from release import cases, likelihoods, outline  # noqa: E402

PROCESS = """\
seed = 1
times = { start = 0, stop = 20, step = 1 }
noise = { sigma = 0.25, phi = 0.5, rho = 0.3 }

[model]
name = "lotka-volterra"
growth = 0.55
attack = 0.028
gain = 0.024
death = 0.8
initial = [33, 6]
"""
EXACT = """\
replicates = 20
analysis = { name = "efficiency-test", method = "exact", null = 0.857, alternative = "greater" }
vary = { gain = [0.024, 0.032], sigma = [0.2, 0.3] }
"""
# A study of each analysis. Between them they use every key of a study file, and one has failures.
STUDIES = {
    "fit": """analysis = { name = "fit", fixed = { death = 0.8 } }
pace = { amplitude = 0.2, period = 7, phase = 1 }""",
    "wald": """analysis = { name = "efficiency-test", method = "wald", null = 0.857, alternative = "greater" }
vary = { n = [4, 21] }""",
    "likelihood-ratio": """alpha = 0.1
analysis = { name = "likelihood-ratio-test", null = { death = 0.8 }, shortcut = true }""",
    "change": """dtype = "float32"
analysis = { name = "change-test", alternative = { growth = 0.57 } }""",
    "rate-change": """analysis = { name = "rate-change-test", rates = "death", method = "likelihood-ratio" }
change = { time = 10, factors = { death = 1.2 } }""",
    "compare": 'analysis = { name = "compare", models = ["lotka-volterra", "holling"] }',
    "isoclines": 'analysis = { name = "isoclines", window = 1 }',
    "panel": """analysis = { name = "panel-test", sites = 2, model = "linear", lags = 1, replicates = 19 }
change = { sites = 1, factors = { sigma = 2 } }""",
    "joint": 'analysis = { name = "joint-test", sites = 2, method = "likelihood-ratio" }',
    "bootstrap": """missing = 0.1
analysis = { name = "bootstrap", replicates = 39, interval = "basic" }""",
    "profile": """analysis = { name = "profile", of = ["death"] }
vary = { missing = [0, 0.1] }""",
    "forecast": 'analysis = { name = "forecast", ahead = [1, 10], replicates = 20 }',
    "poisson": """observation = "poisson"
analysis = { name = "fit" }
vary = { sample = [1, 2], zeros = ["keep", "missing"] }""",
    "limit": """observation = { detection_limit = [0, 10] }
analysis = { name = "fit", only = "predator" }
vary = { detection_limit = [5, 10] }""",
    "process-noise": """process_noise = { tau = 0.1 }
analysis = { name = "fit", independent = true }
vary = { tau = [0.05, 0.1], process_noise = [true, false] }""",
    "cultures": 'analysis = { name = "joint-test", sites = 2, share = "all", method = "likelihood-ratio" }',
}
REPEATED = PROCESS.replace("step = 1", "step = 1, repeats = 3").replace(
    "rho = 0.3", "rho = 0.3, omega = 0.15"
)


def interrupted(study, folder):
    """Press Ctrl-C once a block has been saved."""

    def fsync(descriptor):
        if any(pathlib.Path(folder).glob("checkpoints/*.npz")):
            raise KeyboardInterrupt

    with mock.patch.object(os, "fsync", fsync), contextlib.suppress(KeyboardInterrupt):
        study(out=folder)


def write_stored_files():
    lv.Panel(cases.sites()).to_frame().to_csv("sites.csv", index=False)
    likelihoods.data("Poisson").to_frame().to_csv("whole.csv", index=False)
    files = {name: f"replicates = 4\n{text}\n{PROCESS}" for name, text in STUDIES.items()}
    files |= {"exact": EXACT + PROCESS, "repeats": f'replicates = 4\nanalysis = "fit"\n{REPEATED}'}
    for name, text in files.items():
        pathlib.Path(f"{name}.toml").write_text(text)
        lv.study(f"{name}.toml", out=name)
    cases.own_study("own")
    interrupted(cases.own_study, "own-half")
    interrupted(lambda out: lv.study("exact.toml", out=out), "exact-half")


def numbers(case):
    values, tolerance = (np.asarray(part, float) for part in case())
    return {"values": values.tolist(), "tolerance": tolerance.tolist()}


def write_json(path, entries):
    lines = [f"{json.dumps(name)}: {json.dumps(entry, allow_nan=False)}" for name, entry in entries.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main():
    target = TESTS / "release" / importlib.metadata.version("lvjax")
    if target.exists():
        sys.exit(f"{target} exists, and what a release promised does not change.")
    print(f"Recording {pathlib.Path(lv.__file__).parent}")
    records = {
        "names": {name: outline.public_name(name) for name in lv.__all__},
        "flags": {
            name or "": outline.command(name) for name in [None, *cli.list_commands(click.Context(cli))]
        },
        "results": {name: outline.shape(cases.result(name)) for name in cases.RESULTS},
        "numbers": {name: numbers(case) for name, case in (cases.NUMBERS | likelihoods.NUMBERS).items()},
    }
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        write_stored_files()
        records["outputs"] = {command: outline.shape(cases.run(command)) for command in cases.COMMANDS}
        target.mkdir()
        # In an archive Git cannot change the line ends, on which a report's checksums depend.
        with zipfile.ZipFile(target / "stored.zip", "w", zipfile.ZIP_DEFLATED) as archive:
            for path in sorted(filter(pathlib.Path.is_file, pathlib.Path().rglob("*"))):
                archive.write(path)
    for name, entries in records.items():
        write_json(target / f"{name}.json", entries)


if __name__ == "__main__":
    main()
