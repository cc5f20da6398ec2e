"""Size and power of the 5% threshold tests on two sites of 24 rows, and the recovery of planted groups.

    python scripts/panel_sizes.py [--runs 4000] [--panels 50]

Size: both sites follow the paper's Group 2. Power: Group 2 against Group 3. 199 resamples a test.
"""

import argparse
import warnings

import numpy as np
from panel_models import PAPER_GROUP_2, PAPER_GROUP_3, as_panel, is_recovered, planted_panel, simulate_logs

import lvjax as lv
from lvjax.panel.regressions.batch import common_structure_batch
from lvjax.panel.regressions.resampling import Status


def rejections(logs, **options):
    tests = common_structure_batch(
        logs, 0, np.arange(len(logs)), model="threshold", replicates=199, **options
    )
    rejected = tests.pvalue[tests.status == Status.OK] <= 0.05
    error = rejected.std() / np.sqrt(len(rejected))
    return f"{rejected.mean():.3f} ({error:.3f}), {len(logs) - len(rejected)} failed"


def print_sizes(rng, runs):
    same = simulate_logs(rng, PAPER_GROUP_2, (runs, 2))
    different = np.stack([same[:, 0], simulate_logs(rng, PAPER_GROUP_3, (runs,))], axis=1)
    print("| Test | Threshold | Size, standardised | Size, raw | Power, standardised |\n" + "|---" * 5 + "|")
    rules = [("coefficients", rule) for rule in ("search", "common", "frozen")] + [("variances", "search")]
    for of, rule in rules:
        cases = (same, True), (same, False), (different, True)
        cells = [rejections(logs, of=of, threshold=rule, standardize=flag) for logs, flag in cases]
        print(f"| {of} | {rule} | {' | '.join(cells)} |", flush=True)


def print_recovery(rng, panels):
    planted = [planted_panel(rng, 4) for _ in range(panels)]
    found, told = (
        sum(is_recovered(lv.group_sites(panel, groups=groups, replicates=199)) for panel in planted)
        for groups in (None, 3)
    )
    alike = (as_panel(simulate_logs(rng, PAPER_GROUP_2, (12,))) for _ in range(panels))
    whole = sum(len(lv.group_sites(panel, replicates=199).groups) == 1 for panel in alike)
    print(
        f"\nThree planted groups of 4 sites: recovered in {found} of {panels} panels; with groups=3, {told}."
    )
    print(f"12 sites of one kind: left as one group in {whole} of {panels} panels.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=4000)
    parser.add_argument("--panels", type=int, default=50)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "With thresholds frozen", lv.LvjaxWarning)
    print_sizes(np.random.default_rng(0), options.runs)
    print_recovery(np.random.default_rng(1), options.panels)
