"""The test of all sites at once, on many replicate panels: the form that a simulation study needs."""

import numpy as np
from numpy.typing import ArrayLike

from ...data.concrete import in_64_bit
from ...runtime.errors import InputError, check_choice, check_count, check_seed
from .autoregression import SiteSeries, choose_lags, is_consecutive, lagged, standardized, usual_step
from .linear import MODELS, linear_kernel
from .regression import pad, rows_needed
from .resampling import HYPOTHESES, Status, Tests, run_tests, select


@in_64_bit
def common_structure_batch(
    log_abundances: ArrayLike,
    seed: int,
    numbers: ArrayLike,
    *,
    times: ArrayLike | None = None,
    of: str = "coefficients",
    model: str = "linear",
    threshold: str = "search",
    lags: int | None = None,
    standardize: bool = True,
    replicates: int = 400,
) -> Tests:
    """Test each panel of an array (panels, sites, n, species), in which NaN means not observed.

    Panel i's draws depend on the seed and `numbers[i]` alone; number 0 gives those of
    `common_structure_test`, whose options these are. Times are evenly spaced unless given.
    """
    values, numbers = np.asarray(log_abundances, float), np.asarray(numbers)
    if values.ndim != 4 or 0 in values.shape or values.shape[1] < 2 or values.shape[3] > 2:
        raise InputError(f"Expected (panels, two or more sites, times, 1 or 2 species), not {values.shape}.")
    times = np.arange(values.shape[2]) if times is None else np.asarray(times, float)
    if numbers.shape != values.shape[:1] or times.shape != values.shape[2:3]:
        raise InputError("Give one number for each panel and one time for each row.")
    hypothesis = check_choice("hypothesis", of, HYPOTHESES)
    two_regimes = check_choice("model", model, MODELS) == "threshold"
    seed, replicates = check_seed(seed), check_count("replicates", replicates)

    consecutive = is_consecutive(times, usual_step(np.diff(times)))
    values = standardized(values) if standardize else values
    lags = choose_lags(lags, values.shape[3])
    X, y, level = lagged(values, consecutive, lags, two_regimes)
    needed = rows_needed(X.shape[-1], two_regimes)
    if y.shape[-1] < needed:
        raise InputError(f"The series are too short, with {y.shape[-1]} rows where the model needs {needed}.")
    panels = pad(X, y, level)
    if standardize and not (two_regimes and threshold == "frozen"):
        series = [[SiteSeries(site, consecutive, lags, two_regimes) for site in panel] for panel in values]
        panels = panels._replace(series=np.array(series, object))
    kernel = linear_kernel((hypothesis,), threshold if two_regimes else "search")
    tests = run_tests(kernel, lambda panel: select(panels, panel), numbers, seed, replicates)
    tests, short = Tests(*(part[:, 0] for part in tests)), (panels.rows < needed).any(axis=1)
    tests.statistic[short] = tests.pvalue[short] = tests.similarity[short] = np.nan
    tests.status[short] = Status.UNUSABLE_GROUP
    return tests
