"""The isocline method for users: checks, batches and tables."""

import dataclasses
import functools
import numbers
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
import pandas as pd

from ...data.concrete import in_64_bit
from ...data.series import Series, check_series
from ...kernels.batching import chunk_size, map_chunks
from ...process.observation import check_plain
from ...runtime.errors import InputError, check_count, check_probability, listing
from ...runtime.results import Result, Summary, plain
from .extrema import MAXIMUM, gather, mark_extrema
from .method import CHOICES, FAILURES, Verdict, analyse

SERIES_WINDOWS, BATCH_WINDOW = (1, 2, 3, 4, 5, 7), 3

# A gap may miss a whole number of steps by this share of a step, as calendar months do.
_STEP_TOLERANCE = 0.25

_KEY = (
    "The slope is that of log prey on log predator at the predator's extrema: 0 for Holling and "
    "Lotka-Volterra, 1 for Hanski and Arditi. The choice is holling if slope 0 stands, none if slope 1 falls "
    "too, hanski if the prey isocline is curved, and otherwise undecided."
)
_LIMITS = (
    "Limits: the choice cannot tell Holling from Lotka-Volterra, or Hanski from Arditi. Noise flattens the "
    "slope, which hides a true Hanski model, and biases the ratios even in a long series. To choose a model "
    "use compare, and to estimate it use fit."
)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class IsoclineAnalysis(Result):
    """The isocline method's results: a row per window for one series, a row per replicate for a batch.

    Attributes:
        table: numbers of extrema, variance estimates, the predator isocline's line, the p-values, the
            step-wise `choice`, and `failure`, the reason why a row has no results (missing if it has).
        estimates: for each model's name, a table of its isoclines' coefficients and the parameters and
            ratios that follow; these are NaN where the fit is not `admissible`.
        extrema: the points used, by window; None for a batch.
        windows: the numbers of neighbours on each side that an extremum had to beat.
        alpha: the level of the tests behind the choice.
    """

    table: pd.DataFrame
    estimates: dict[str, pd.DataFrame]
    extrema: pd.DataFrame | None
    windows: tuple[int, ...]
    alpha: float

    def summary(self) -> Summary:
        blocks = self._batch_blocks() if self.extrema is None else self._series_blocks()
        return Summary.of(f"Isocline analysis, tests at level {self.alpha:g}", *blocks, _KEY, _LIMITS)

    def _series_blocks(self) -> list[str | pd.DataFrame]:
        failed = self.table["failure"].notna()
        table = self.table[~failed]
        choices = table["choice"].unique()
        if len(choices) > 1:
            verdict = f"The choice depends on the window ({listing(choices)}), so it settles nothing."
        else:
            verdict = f"The choice is {choices[0]} with window {listing(table.index)}."
        blocks: list[str | pd.DataFrame] = [
            table[["prey_extrema", "predator_extrema", "variance", "intercept", "slope", "slope_se"]],
            table[["p_slope_0", "p_t", "p_wilcoxon", "p_slope_1", "p_curvature", "choice"]],
            verdict,
        ]
        for cause, rows in self.table[failed].groupby("failure", observed=True):
            blocks.append(f"No result with window {listing(rows.index)}: {cause}.")
        for name, estimates in self.estimates.items():
            admissible = estimates["admissible"]
            if admissible.any():
                blocks.append(_ratios(estimates)[admissible].rename_axis(columns=name))
            if (refused := ~admissible & ~failed).any():
                windows = listing(estimates.index[refused])
                blocks.append(f"The {name} fit is inadmissible with window {windows}.")
        return blocks

    def _batch_blocks(self) -> list[str | pd.DataFrame]:
        total = len(self.table)
        failures = self.table["failure"].value_counts()
        counts = pd.concat([self.table["choice"].value_counts(sort=False), failures[failures > 0]])
        share = counts / total
        outcomes = {"replicates": counts, "share": share, "share_se": np.sqrt(share * (1 - share) / total)}
        medians = {
            name: {"admissible": estimates["admissible"].mean(), **_ratios(estimates).dropna().median()}
            for name, estimates in self.estimates.items()
        }
        return [
            f"{total} replicates with window {self.windows[0]}, of which {failures.sum()} failed.",
            pd.DataFrame(outcomes),
            "The share of admissible fits, and the medians among them:",
            pd.DataFrame(medians),
        ]

    def to_dict(self) -> dict[str, Any]:
        return plain(vars(self) | {"limits": _LIMITS})


def _ratios(estimates: pd.DataFrame) -> pd.DataFrame:
    return estimates.loc[:, "intercept":"admissible"].iloc[:, 1:-1]


@in_64_bit
def isocline_analysis(
    data: Series,
    *,
    window: int | Iterable[int] | None = None,
    alpha: float = 0.05,
    settled_at: float | None = None,
) -> IsoclineAnalysis:
    """Fit the four models' isoclines through the extrema of a series, and choose among them step-wise.

    This needs no differential equation to be solved, but is far weaker than `compare` and `fit`.

    Args:
        data: one series or a batch, at evenly spaced times. Counts and whole rows may be missing.
        window: how many neighbours on each side an extremum must beat. One series takes several, by
            default 1, 2, 3, 4, 5 and 7; a batch takes one, by default 3. Aim for a third of a cycle.
        alpha: the level of the tests behind the choice.
        settled_at: the time from which the series is on its cycle. Later extrema then give the variance
            and the predator's tests, and earlier ones the estimates. By default all serve both.

    One series is refused if no window gives a result. In a batch, each failure is a row with its cause.
    """
    single = check_plain(check_series(data), "The isocline method").replicates is None
    windows = _check_windows(window, single)
    alpha = check_probability("alpha", alpha)
    times, counts = _with_gaps_marked(data)
    parts = _parts(times, settled_at)

    size = 1 if single else chunk_size(len(counts), on_cpu=int(np.clip(2**16 // len(times), 1, 256)))
    # No window of the series' length is complete, so a longer one need not be compiled.
    kernels = [functools.partial(_mark_batch, min(width, len(times))) for width in windows]
    marks = np.concatenate([map_chunks(kernel, counts, size=size) for kernel in kernels])
    totals = np.count_nonzero(marks, axis=-1)
    # The statistics see the extrema alone, in a few fixed shapes, so most series share one compilation.
    slots = max(32, 1 << (int(totals.max()) - 1).bit_length())
    marked = np.broadcast_to(counts, marks.shape), marks
    found = map_chunks(lambda chunk: _gather_batch(*chunk, parts, slots), marked, size=size)
    verdict = map_chunks(lambda chunk: _analyse_batch(chunk, np.float64(alpha)), found)

    index = pd.Index(list(windows), name="window") if single else pd.RangeIndex(len(counts), name="replicate")
    table, estimates = _tables(verdict, totals, index)
    if single and table["failure"].notna().all():
        row = table.iloc[0]
        raise InputError(
            f"The isocline method finds {row['failure']} (with window {windows[0]}: {row['prey_extrema']} of "
            f"the prey, {row['predator_extrema']} of the predator). It needs at least two maxima and two "
            "minima of each species, with noise; fit and compare need fewer cycles."
        )
    extrema = _extrema_table(times, counts[0], marks, windows) if single else None
    return IsoclineAnalysis(table, estimates, extrema, windows, alpha)


_mark_batch = jax.jit(jax.vmap(mark_extrema, in_axes=(None, 0)), static_argnums=0)
_gather_batch = jax.jit(jax.vmap(gather, in_axes=(0, 0, None, None)), static_argnums=3)
_analyse_batch = jax.jit(jax.vmap(analyse, in_axes=(0, None)))


def _check_windows(window: Any, single: bool) -> tuple[int, ...]:
    if window is None:
        return SERIES_WINDOWS if single else (BATCH_WINDOW,)
    given = window if isinstance(window, Iterable) and not isinstance(window, str) else [window]
    windows = tuple(sorted({check_count("window", width) for width in given}))
    if not windows:
        raise InputError("window is empty; give at least one.")
    if len(windows) > 1 and not single:
        raise InputError(f"A batch takes one window, not {listing(windows)}. Analyse it once for each.")
    return windows


def _parts(times: np.ndarray, settled_at: Any) -> np.ndarray:
    """The rows that give the tests, and those that give the estimates."""
    if settled_at is None:
        return np.ones((2, len(times)), bool)
    if not isinstance(settled_at, numbers.Real) or not times[0] < float(settled_at) < times[-1]:
        raise InputError(
            f"settled_at must be a time between {times[0]:g} and {times[-1]:g}, not {settled_at!r}."
        )
    return np.stack([times >= settled_at, times < settled_at])


def _with_gaps_marked(data: Series) -> tuple[np.ndarray, np.ndarray]:
    """Times, and counts of shape (replicates, 2, n) with a row of NaN wherever rows were skipped."""
    times = data.times
    counts = np.stack([data.prey, data.predator], axis=-2).reshape(-1, 2, len(times))
    if len(times) == 1:
        return times, counts
    gaps = np.diff(times)
    step = np.quantile(gaps, 0.25, method="lower")  # still one step if most rows follow a skipped one
    steps = np.maximum(np.rint(gaps / step), 1)
    if (uneven := np.abs(gaps / step - steps) > _STEP_TOLERANCE).any():
        first = uneven.argmax()
        raise InputError(
            f"The isocline method needs evenly spaced times, but the gap from {times[first]:.10g} to "
            f"{times[first + 1]:.10g} is not a multiple of the step, {step:.6g}. Use fit or compare, which "
            "take any times."
        )
    skips = np.flatnonzero(steps > 1) + 1
    if not len(skips):
        return times, counts
    return np.insert(times, skips, times[skips] - step), np.insert(counts, skips, np.nan, axis=-1)


def _tables(
    verdict: Verdict, totals: np.ndarray, index: pd.Index
) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
    solved = verdict.status == 0

    def blanked(columns: dict[str, Any]) -> dict[str, np.ndarray]:
        return {
            name: values & solved if values.dtype == bool else np.where(solved, values, np.nan)
            for name, values in columns.items()
        }

    labels = {
        "choice": pd.Categorical.from_codes(np.where(solved, verdict.choice, -1), CHOICES),
        "failure": pd.Categorical.from_codes(verdict.status - 1, FAILURES[1:]),
    }
    extrema = {"prey_extrema": totals[:, 0], "predator_extrema": totals[:, 1]}
    table = pd.DataFrame({**extrema, **blanked(verdict.statistics), **labels}, index)
    return table, {name: pd.DataFrame(blanked(columns), index) for name, columns in verdict.estimates.items()}


def _extrema_table(
    times: np.ndarray, counts: np.ndarray, marks: np.ndarray, windows: tuple[int, ...]
) -> pd.DataFrame:
    which, species, rows = np.nonzero(marks)
    columns = {
        "window": np.array(windows)[which],
        "species": np.array(["prey", "predator"])[species],
        "kind": np.where(marks[which, species, rows] == MAXIMUM, "maximum", "minimum"),
        "time": times[rows],
        "prey": counts[0, rows],
        "predator": counts[1, rows],
    }
    return pd.DataFrame(columns)
