"""Write the bundled example "simulated_panel": three planted groups of six sites.

python scripts/make_simulated_panel.py
"""

import pathlib

import numpy as np
import pandas as pd
from panel_models import PLANTED, simulate_logs

TARGET = pathlib.Path(__file__).parents[1] / "lvjax" / "data" / "examples" / "simulated_panel.csv"
HEADER = "# Simulated by scripts/make_simulated_panel.py. The sites, coordinates and counts are not real.\n"


def simulated_panel():
    rng, tables = np.random.default_rng(0), []
    for (region, kind), longitude in zip(PLANTED.items(), (-118, -98, -78), strict=True):
        for number, logs in enumerate(simulate_logs(rng, kind, (6,)), 1):
            effort = rng.lognormal(sigma=0.5)
            prey, predator = np.rint(effort * np.array([8000, 900]) * np.exp(0.6 * logs)).astype(int).T
            columns = {
                "site": f"{region}-{number}",
                "year": np.arange(1, 26),
                "prey": prey,
                "predator": predator,
            }
            place = {"longitude": longitude + rng.uniform(-10, 10), "latitude": rng.uniform(50, 62)}
            tables.append(pd.DataFrame(columns | place).round(2))
    return pd.concat(tables, ignore_index=True)


if __name__ == "__main__":
    TARGET.write_text(HEADER + simulated_panel().to_csv(index=False, lineterminator="\n"), encoding="utf-8")
