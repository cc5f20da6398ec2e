"""Bias and RMSE of the closed-orbit estimator beside maximum likelihood, as the series grows.

    python scripts/closed_orbit_accuracy.py [--runs 4000]

Longer series get fewer runs. The path error is the median over runs of the RMS error of the log path.
"""

import argparse
import warnings

import numpy as np

import lvjax as lv

MODEL = lv.LotkaVolterra(growth=0.55, attack=0.028, gain=0.024, death=0.8)
PROCESS = lv.Process(MODEL, initial=(33, 6), noise=lv.OUNoise(sigma=0.25, phi=0.5))
RATES = ["growth", "attack", "gain", "death"]


def estimates(batch):
    period = float(MODEL.period(*PROCESS.initial))
    yield "maximum likelihood", lv.fit(batch, start=PROCESS)
    grouped = lv.fit(batch, method="closed-orbit", period=period)
    yield "Step I", grouped.preliminary
    yield "Step II", grouped
    yield "Step I, period estimated", lv.fit(batch, method="closed-orbit").preliminary
    ungrouped = lv.fit(batch, method="closed-orbit", period=period, grouped=False)
    yield "Step I, ungrouped", ungrouped.preliminary
    yield "Step II, ungrouped", ungrouped


def row(fit, path):
    errors = np.log(fit.params.loc[fit.converged, RATES] / [getattr(MODEL, name) for name in RATES])
    squares = errors["attack"] ** 2
    rmse = np.sqrt(squares.mean())
    worst = errors.mean().abs().idxmax()
    path_error = np.nanmedian(np.sqrt(np.mean(np.log(fit.fittedvalues / path) ** 2, axis=(1, 2))))
    return (
        f"{rmse:.3f} ({squares.sem() / (2 * rmse):.3f}) | {errors[worst].mean():+.3f} {worst} | "
        f"{path_error:.3f} | {sum(fit.failures.values())} of {fit.data.replicates}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=4000)
    runs = parser.parse_args().runs
    warnings.simplefilter("ignore", lv.LvjaxWarning)  # failures are counted instead
    print(
        "| Pairs | Method | RMSE of log attack | Largest log bias | Path error | Failed |\n"
        + "|---" * 6
        + "|"
    )
    for pairs, share in ((64, 1), (500, 8)):
        batch = PROCESS.simulate(range(pairs), seed=0, replicates=max(runs // share, 2))
        for name, fit in estimates(batch):
            print(f"| {pairs} | {name} | {row(fit, np.asarray(PROCESS.path(batch.times)))} |", flush=True)
