"""One-step-ahead errors on the last counts of a file, for both estimators and the baselines.

    python scripts/forecast_holdout.py mink_muskrat_1848_1911.csv --holdout 10

Cells are root mean squared errors of the log counts: prey / predator / both.
"""

import argparse
import warnings

import lvjax as lv

ESTIMATORS = {
    "maximum likelihood": {},
    "closed orbit": {"method": "closed-orbit"},
    "closed orbit, ungrouped": {"method": "closed-orbit", "grouped": False},
}


def cell(result, method):
    failed = f" ({len(result.failures)} failed)" if result.failures else ""
    return " / ".join(f"{error:.3f}" for error in result.rmse.loc[method]) + failed


def main(path, holdout):
    data, rows = lv.read(path), {}
    for name, options in ESTIMATORS.items():
        try:
            results = [
                lv.evaluate_forecasts(data, holdout=holdout, rolling=r, **options) for r in (False, True)
            ]
        except lv.InputError as error:
            rows[name] = [f"refused: {error}", "-"]
            continue
        if "ar2" not in rows:
            rows |= {
                method: [cell(result, method) for result in results]
                for method in ("persistence", "ar2", "var2")
            }
        rows[name] = [cell(result, "model") for result in results]
    print("| Method | Fitted once | Rolling origin |\n|---|---|---|")
    for name, cells in rows.items():
        print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path")
    parser.add_argument("--holdout", type=int, default=10)
    warnings.simplefilter("ignore", lv.LvjaxWarning)  # failures are counted instead
    main(**vars(parser.parse_args()))
