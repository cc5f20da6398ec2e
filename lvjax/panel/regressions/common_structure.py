"""Do several regressions share their coefficients, or their error variance?"""

import dataclasses
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...data.concrete import in_64_bit
from ...data.panel import Panel
from ...data.series import as_numbers
from ...runtime.errors import InputError, check_choice, check_count, check_seed, listing, warn
from ...runtime.progress import progress_bar
from ...runtime.results import Result, Summary, number, plain
from .autoregression import complete_rows, lagged, site_regressions
from .kurtosis_law import kurtosis_pvalue
from .linear import MODELS, THRESHOLD_RULES, linear_kernel
from .nonlinear import check_function, check_starts, nonlinear_kernel
from .regression import Regression, least_squares, stack
from .resampling import HYPOTHESES, Status, block_count, run_kernel, summarise

THRESHOLD_NOTES = {
    "search": "Thresholds are searched again in every resample.",
    "common": "All fits use the pooled fit's threshold, so the test of variances rejects somewhat too often.",
    "frozen": "Thresholds are frozen in the resamples, so the test of coefficients rejects far too often.",
}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class CommonStructureTest(Result):
    """The result of `common_structure_test`.

    Attributes:
        statistic, pvalue: the likelihood ratio, and its p-value from the bootstrap.
        asymptotic_pvalue: from the chi-square law with `df` degrees of freedom.
        kurtosis_pvalue: for variances, from the large-sample law that allows for the kurtosis of each
            group's residuals, where the chi-square law assumes normal errors. It needs long series.
            None for coefficients.
        similarity: 1 if the statistic is below the resamples' mean, falling to 0 far above it.
        resampled: the statistic of each resample; NaN for the `failed_resamples`.
        pooled: the coefficients under the hypothesis that they are equal, a row for each regime.
        threshold: that of the pooled fit; None in a model without one.
        rows: the number of rows of each group.
        skipped: why sites of a panel were left out.
        df, failed_resamples: the degrees of freedom, and the number of resamples that could not be fitted.
        of, model, replicates, seed: as given to the test.
        notes: what to beware of, in plain words.
    """

    of: str
    model: str
    statistic: float
    pvalue: float
    asymptotic_pvalue: float
    kurtosis_pvalue: float | None
    df: int
    similarity: float
    resampled: np.ndarray
    pooled: pd.DataFrame
    threshold: float | None
    rows: pd.Series
    skipped: Mapping[str, str]
    replicates: int
    failed_resamples: int
    seed: int
    notes: tuple[str, ...]

    def summary(self) -> Summary:
        divided = "" if self.threshold is None else f", with threshold {number(self.threshold)}"
        corrected = ""
        if self.kurtosis_pvalue is not None:
            corrected = f", or {number(self.kurtosis_pvalue)} allowing for kurtosis; both need long series"
        return Summary.of(
            f"Test for equal {self.of} in {len(self.rows)} groups ({self.model} model)",
            f"Likelihood ratio {number(self.statistic)}, p = {number(self.pvalue)} from {self.replicates} "
            f"resamples ({self.failed_resamples} failed, seed {self.seed}). Asymptotic p = "
            f"{number(self.asymptotic_pvalue)} (chi-square, {self.df} df){corrected}.",
            " ".join(self.notes),
            f"Rows: {listing(f'{name}: {rows}' for name, rows in self.rows.items())}.",
            *([f"Pooled coefficients{divided}:", self.pooled] if self.of == "coefficients" else []),
            *skipped_blocks(self.skipped),
        )

    def to_dict(self) -> dict[str, Any]:
        return plain({name: value for name, value in vars(self).items() if name != "resampled"})


def level_note(of: str, standardized: bool, whole_series: bool) -> str:
    """Where a test misses its level. scripts/panel_sizes.py has the figures."""
    if not standardized:
        tails = ", above all if the errors have heavy tails" if of == "variances" else ""
        return f"In short series the test can reject too often{tails}."
    shares = "On standardised counts, the test of variances compares the shares that are left unexplained. "
    if not whole_series:
        note = (
            "With frozen thresholds or a model of your own, standardising can make the test miss its level "
            "by far. If the sites count in the same units, give standardize=False (--no-standardize)."
        )
    elif of == "variances":
        note = (
            "It rejects too often if the counts wander with no steady mean, and too seldom if the cycles are "
            "very regular or the past explains almost nothing."
        )
    else:
        note = "The test of coefficients rejects too seldom if the cycles are very regular."
    return shares * (of == "variances") + note


def skipped_blocks(skipped: Mapping[str, str]) -> list[str]:
    return ["Left out:\n" + "\n".join(f"  {site}: {why}" for site, why in skipped.items())] if skipped else []


@in_64_bit
def common_structure_test(
    groups: Iterable[Any] | Mapping[Any, Any] | Panel,
    *,
    of: Literal["coefficients", "variances"] = "coefficients",
    model: Literal["linear", "threshold"] | Callable[[Any, Any], Any] = "linear",
    threshold: Literal["search", "common", "frozen"] = "search",
    threshold_column: int | None = None,
    start: ArrayLike | None = None,
    lags: int | None = None,
    standardize: bool | None = None,
    replicates: int = 400,
    seed: int = 0,
    progress: bool = False,
) -> CommonStructureTest:
    """Test whether independent regressions have equal coefficients, or equal error variances.

    The statistics are the normal likelihood ratios of Yao, Tong, Finkenstädt and Stenseth (2000). With
    S_k the sum of squares of group k, that of the coefficients is min sum n_k log S_k less the same sum
    at the groups' own fits. Its p-value comes from resampling each group's residuals. For a
    standardised Panel, whole series are simulated from them and standardised again.

    Args:
        groups: two or more pairs (X, y), in a list or by name; X is used as given, with no intercept
            added. With `lags`, each group is instead one evenly spaced series, NaN where not observed.
            Or a Panel, whose sites are prepared as in `group_sites`.
        of: the hypothesis. Under "coefficients" the variances may differ, and the other way round.
        model: "linear"; "threshold", which is linear in each of two regimes; or a function
            `model(X, parameters)`, written with jax.numpy, that predicts each y from its row of X.
        threshold: "search" finds the thresholds again in every resample. "common" uses that of the pooled
            fit throughout. "frozen" keeps the estimates, as the paper does, and rejects far too often.
        threshold_column: the column of X that the threshold divides; by default the last.
        start: a function's first guess at the parameters, or several as rows.
        lags: the order of an autoregression. Its X holds 1, then lag 1, lag 2 and so on.
        standardize: whether a Panel's log counts get mean 0 and variance 1 at each site; by default they do.
        replicates: the number of resamples.
        seed: of the resamples.
        progress: show a bar on standard error.

    >>> ones, y = np.ones((8, 1)), np.array([1, 2, 4, 7, 3, 9, 5, 6])
    >>> round(common_structure_test([(ones, y), (ones, y + 3)]).statistic, 2)
    4.93
    """
    from scipy.special import chdtrc

    check_choice("hypothesis", of, HYPOTHESES)
    check_choice("threshold", threshold, THRESHOLD_RULES)
    replicates, seed = check_count("replicates", replicates), check_seed(seed)
    kind = "user's" if callable(model) else check_choice("model", model, MODELS)
    two_regimes, is_panel = kind == "threshold", isinstance(groups, Panel)
    from_pairs = two_regimes and lags is None and not is_panel
    for name, given, applies, where in (
        ("threshold", threshold != "search", two_regimes, 'model="threshold"'),
        ("threshold_column", threshold_column is not None, from_pairs, "a threshold model of (X, y)"),
        ("start", start is not None, callable(model), "a model that is a function"),
        ("standardize", standardize is not None, is_panel, "a Panel"),
    ):
        if given and not applies:
            raise InputError(f"{name}= applies only to {where}.")

    standardize = is_panel and standardize is not False
    whole_series = standardize and not callable(model) and threshold != "frozen"
    notes = [level_note(of, standardize, whole_series)]
    notes += ["The asymptotic laws ignore standardising."] * standardize
    if isinstance(groups, Panel):
        sites = site_regressions(groups, threshold=two_regimes, lags=lags, standardize=standardize)
        regressions, skipped, terms = sites.regressions, sites.skipped, sites.terms
        padded = sites.stacked(whole_series)
        notes.insert(0, f"Regression of {sites.equation}.")
    else:
        column = (-1 if threshold_column is None else threshold_column) if two_regimes else None
        regressions, terms = _given_regressions(groups, lags, column)
        padded, skipped = stack(list(regressions.values())), {}

    if callable(model):
        starts = check_starts(start)
        _check_each(regressions, lambda regression: check_function(model, starts, regression))
        kernel, terms = nonlinear_kernel(model, starts, of), [f"p{j}" for j in range(starts.shape[1])]
    else:
        _check_each(regressions, least_squares)
        kernel = linear_kernel((of,), threshold)

    with progress_bar(progress, "Blocks of resamples", block_count(replicates)) as advance:
        outcome = run_kernel(kernel, lambda _: padded, np.zeros(1, int), seed, replicates, advance)
    statistic, pvalue, similarity, failed, status = (part.item() for part in summarise(outcome))
    if status != Status.OK:
        advice = " Try another start, and check that the data determine every parameter." * callable(model)
        cause = Status(status).message
        raise InputError(f"Groups {listing(regressions)} cannot be compared: {cause}.{advice}")
    if failed:
        warn(f"{failed} of {replicates} resamples could not be fitted; the p-value rests on the others.")

    if of == "coefficients":
        differing, corrected = outcome.coefficients.size + (two_regimes and threshold != "common"), None
    else:
        differing, corrected = 1, kurtosis_pvalue(statistic, padded.rows, outcome.kurtosis[0])
    df = (len(regressions) - 1) * differing
    if two_regimes:
        notes += [THRESHOLD_NOTES[threshold], "No asymptotic law covers an estimated threshold."]
    return CommonStructureTest(
        of=of,
        model=kind,
        statistic=statistic,
        pvalue=pvalue,
        asymptotic_pvalue=float(chdtrc(df, statistic)),
        kurtosis_pvalue=corrected,
        df=df,
        similarity=similarity,
        resampled=np.where(np.isfinite(outcome.resampled[0, 0]), outcome.resampled[0, 0], np.nan),
        pooled=pd.DataFrame(outcome.coefficients[0], ["lower", "upper"] if two_regimes else ["all"], terms),
        threshold=float(outcome.threshold[0]) if two_regimes else None,
        rows=pd.Series(padded.rows, list(regressions), name="rows"),
        skipped=skipped,
        replicates=replicates,
        failed_resamples=failed,
        seed=seed,
        notes=tuple(notes),
    )


def _check_each(regressions: Mapping[str, Regression], check: Callable[[Regression], Any]) -> None:
    for name, regression in regressions.items():
        try:
            check(regression)
        except InputError as error:
            raise InputError(f"Group {name} cannot be used: {error}.") from error.__cause__


def _given_regressions(groups: Any, lags: Any, column: Any) -> tuple[dict[str, Regression], list[str]]:
    if isinstance(groups, str | pd.DataFrame) or not isinstance(groups, Iterable):
        raise InputError(f"groups must be a list of pairs (X, y) or a Panel, not a {type(groups).__name__}.")
    items = list(groups.items() if isinstance(groups, Mapping) else enumerate(groups, 1))
    named = {str(name): group for name, group in items}
    if len(named) < max(len(items), 2):
        raise InputError(f"The test compares two or more groups with distinct names, not {len(named)}.")
    if lags is not None:
        lags = check_count("lags", lags)
        regressions = {name: _from_series(name, one, lags, column is not None) for name, one in named.items()}
        return regressions, ["intercept", *(f"y[t-{lag}]" for lag in range(1, lags + 1))]

    regressions = {name: _from_pair(name, pair, column) for name, pair in named.items()}
    widths = {name: regression.X.shape[1] for name, regression in regressions.items()}
    if len(set(widths.values())) > 1:
        counts = listing(f"{width} in group {name}" for name, width in widths.items())
        raise InputError(f"Every X must have the same columns, but there are {counts}.")
    labels = {tuple(map(str, X.columns)) for X, _ in named.values() if isinstance(X, pd.DataFrame)}
    if len(labels) > 1:
        raise InputError(
            f"Every X must have the same columns in the same order, not {listing(sorted(labels))}."
        )
    return regressions, list(labels.pop()) if labels else [f"x{j}" for j in range(max(widths.values()))]


def _from_series(name: str, series: Any, lags: int, threshold: bool) -> Regression:
    values = as_numbers(f"Group {name}", series)
    if values.ndim != 1 or values.size == 0 or np.isinf(values).any():
        raise InputError(f"With lags=, group {name} must be one series of numbers, NaN where not observed.")
    return complete_rows(lagged(values[:, None], np.ones(len(values) - 1, bool), lags, threshold))[0]


def _from_pair(name: str, pair: Any, column: Any) -> Regression:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(
            f"Group {name} must be a pair (X, y). For an autoregression of one series, give lags=."
        )
    X, y = as_numbers(f"X of group {name}", pair[0]), as_numbers(f"y of group {name}", pair[1])
    X = X[:, None] if X.ndim == 1 else X
    y = y[:, 0] if y.shape[1:] == (1,) else y
    if X.ndim != 2 or X.shape[1] == 0 or y.shape != X.shape[:1]:
        raise InputError(
            f"Group {name} needs X of shape (n, columns) and y of (n,), not {X.shape} and {y.shape}."
        )
    complete = complete_rows(Regression(X, y))[1]
    if not complete.all():
        raise InputError(
            f"Group {name} has a missing or infinite value in row {listing(np.flatnonzero(~complete) + 1)}."
        )
    if column is None:
        return Regression(X, y)
    if not isinstance(column, numbers.Integral) or not -X.shape[1] <= int(column) < X.shape[1]:
        raise InputError(
            f"threshold_column must be a column's number, 0 to {X.shape[1] - 1}, not {column!r}."
        )
    return Regression(X, y, X[:, int(column)])
