"""Tables 1 and 2 of Nkurunziza's closed-orbit paper beside our figures, for a mink-muskrat file.

    python scripts/closed_orbit_tables.py mink_muskrat_1848_1911.csv

The file holds the years, then muskrat and mink as whole pelts; the tables are in thousands. All fits take
the paper's period of ten years. A figure counts as reproduced within 1%.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import lvjax as lv
from lvjax.dynamics.orbit import orbit_period
from lvjax.fitting.search.orbit_regression import ClosedCurve, expected_terms, weighted_regression

PERIOD = 10
RATES, NOISE = ["gain", "attack", "death", "growth"], ["sigma^2", "phi", "rho"]
PAPER_PRELIMINARY = pd.Series([0.001001, 0.02288, 0.509261, 0.976582], RATES)
PAPER_FINAL = pd.Series([0.001398, 0.023885, 0.547321, 0.893325, 0.5083, 0.5612, 0.3393], RATES + NOISE)


def literal_step_one(data):
    """The paper's (22) in the data's own units, with no allowance for noise.

    The level of H is negative here, so the signs are flipped. The result changes with the units, which is
    why `lv.fit` divides by geometric means first.
    """
    terms = expected_terms(np.log([data.prey, data.predator]))
    coefficients = weighted_regression(terms, 1.0, np.ones(len(data.times)))
    level = np.sign(coefficients[0])
    curve = ClosedCurve.of(level * coefficients, level)
    scale = orbit_period(curve.growth, curve.death, curve.energy) / PERIOD
    return pd.Series(scale * level * coefficients, RATES)


def figures(fit):
    return fit.params.rename({"sigma": "sigma^2"}) ** np.where(fit.params.index == "sigma", 2, 1)


def print_table(title, paper, ours):
    table = pd.DataFrame({"paper": paper} | ours).loc[paper.index]
    table.loc["growth/death"] = table.loc["growth"] / table.loc["death"]
    close = (table.div(table["paper"], axis=0) - 1).abs().drop(columns="paper") < 0.01
    table["reproduced by"] = [", ".join(close.columns[row]) or "none" for row in close.to_numpy()]
    print(f"{title}\n{table.to_string(float_format='{:.5g}'.format)}\n")


def main(path):
    pelts = lv.read(path)
    data = lv.Series(pelts.times - pelts.times[0] + 1, pelts.prey / 1000, pelts.predator / 1000)
    pace = lv.CosinePace(amplitude=0.5, period=PERIOD)
    choices = {"ungrouped": {"grouped": False}, "grouped": {}, "paced": {"grouped": False, "pace": pace}}
    fits = {}
    for name, options in choices.items():
        try:
            fits[name] = lv.fit(data, method="closed-orbit", period=PERIOD, **options)
        except lv.InputError as error:
            print(f"{name}: {error}\n")
    first = {"literal": literal_step_one(data)} | {
        name: figures(fit.preliminary) for name, fit in fits.items()
    }
    print_table("Table 1, preliminary estimates", PAPER_PRELIMINARY, first)
    final = {name: figures(fit) for name, fit in (fits | {"likelihood": lv.fit(data)}).items()}
    print_table("Tables 1 and 2, final estimates", PAPER_FINAL, final)
    print("paced: ungrouped, with the paper's pace 1 + 0.5 cos(2 pi t/10) and t = 1 in the first year.")
    print(
        f"Constant means alone leave sigma^2 = {np.log([data.prey, data.predator]).var(axis=1).mean():.3f}."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path")
    warnings.simplefilter("ignore", lv.LvjaxWarning)
    main(parser.parse_args().path)
