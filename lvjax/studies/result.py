"""`Study`: the tables of a finished study."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..data.concrete import in_64_bit
from ..data.series import Series
from ..fitting.batches import describe_failures
from ..fitting.path_counts import describe_paths, no_fits
from ..runtime.errors import InputError, check_count, listing
from ..runtime.results import Result, Summary, plain
from .scenario import Scenario

_SHOWN = (
    *("count", "truth", "mean", "mean_se", "bias", "rmse"),
    *("coverage", "coverage_se", "median_width", "q1", "median", "q3"),
)
_WIDEST = 100  # characters of a printed table
MIXING = (
    "If the analysis differs between those releases, the study mixes two methods. To recompute all of it "
    "with one, run it into a new folder, without extend (--extend)."
)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Study(Result):
    """The result of `lvjax.study`. A column `x_se` is the Monte Carlo standard error of `x`.

    Attributes:
        table: a row for each scenario: the varied values, `replicates` and `failed`. A test adds `power`,
            among the replicates that did not fail, and `power_all`, with failures counted as not rejecting.
            If several releases of lvjax took part, `computed_by` names those of each scenario.
        estimates: a row for each scenario and estimated quantity: bias, RMSE and quartiles, and the
            `coverage` and `median_width` of its intervals, among the `count` replicates that have a value.
        failures: a row for each scenario and cause of failure, with its `count`.
        description: what was asked for, in the form of a study file.
        environments: the versions, device and back end that computed the results; several if they differed.
        notes: what to know when reading the tables, such as where the fits started.
        path_counts: how many of the fits behind it ended on the "expanded" path, and on the "solved" one.
    """

    table: pd.DataFrame
    estimates: pd.DataFrame
    failures: pd.DataFrame
    description: dict[str, Any]
    environments: list[dict[str, str]]
    notes: tuple[str, ...]
    _rows: Callable[[], Iterable[pd.DataFrame]]
    _scenarios: Callable[[], list[Scenario]]
    path_counts: dict[str, int] = dataclasses.field(default_factory=no_fits)

    @property
    def varied(self) -> list[str]:
        """The names that differ between the scenarios."""
        return list(self.description["vary"])

    @property
    def replicates(self) -> int:
        """The number of replicates of each scenario."""
        return self.description["replicates"]

    @property
    def seed(self) -> int:
        """The seed of all the draws."""
        return self.description["seed"]

    @property
    def alpha(self) -> float:
        """The level of the tests and intervals."""
        return self.description["alpha"]

    def to_frame(self, scenario: int | None = None) -> pd.DataFrame:
        """A row for each replicate, of one scenario or of all. `status` is "ok" or the cause of failure.

        Args:
            scenario: its number, counted from 0; by default all.
        """
        parts = self._rows()
        if scenario is not None:
            _check_index("scenario", scenario, len(self.table))
            parts = (part[part["scenario"] == scenario] for part in parts)
        frame = pd.concat([part for part in parts if len(part)], ignore_index=True)
        return frame.assign(status=frame["status"].astype(str).astype("category"))

    @in_64_bit
    def replay(self, scenario: int, replicate: int) -> Series:
        """The counts that one replicate drew. A panel comes as a batch with a row for each site.

        Args:
            scenario, replicate: their numbers, counted from 0.
        """
        _check_index("scenario", scenario, len(self.table))
        _check_index("replicate", replicate, self.replicates)
        chosen = self._scenarios()[scenario]
        data = chosen.simulate(np.array([replicate]))
        return data if chosen.sites else data[0]

    def summary(self) -> Summary:
        count, description = len(self.table), self.description
        title = (
            f"Study of {description['analysis']['name']} on {description['model']['name']}: {count} "
            f"scenario{'s' * (count > 1)} x {self.replicates} replicates, seed {self.seed}"
        )
        blocks: list[str | pd.DataFrame] = [*mixing_in_words(self), self._shown_table()]
        if "power" in self.table:
            both = " power leaves failed replicates out; power_all counts them as not rejecting."
            blocks.append(f"Tests are at level {self.alpha:g}.{both * bool(len(self.failures))}")
        if len(self.estimates):
            shown = self.estimates.set_index([*self.varied, "quantity"])[list(_SHOWN)]
            shown = shown.dropna(axis=1, how="all")
            blocks.append(shown.drop(columns="count") if (shown["count"] == self.replicates).all() else shown)
        blocks += [failures_in_words(self), describe_paths(self.path_counts), *self.notes]
        places = (f"{e['device']} (lvjax {e['lvjax']}, JAX {e['jax']})" for e in self.environments)
        computed = f"Computed in {description['dtype']} on {listing(dict.fromkeys(places))}."
        return Summary.of(title, *blocks, f"_se: Monte Carlo standard error. {computed}")

    def _shown_table(self) -> pd.DataFrame:
        table = self.table.set_index(self.varied or "scenario").drop(columns="replicates")
        unneeded = ["scenario", *(() if len(self.failures) else ("power_all", "power_all_se"))]
        table = table.drop(columns=unneeded, errors="ignore")
        too_wide = len("  ".join(table.columns)) > _WIDEST and len(table) < table.shape[1]
        return table.T if too_wide else table

    def to_dict(self) -> dict[str, Any]:
        names = ("description", "environments", "notes", "table", "estimates", "failures")
        return plain({name: getattr(self, name) for name in names})


def failures_in_words(study: Study) -> str:
    causes = study.failures.groupby("cause")["count"].sum().to_dict()
    words = describe_failures(causes, study.replicates * len(study.table), "replicates")
    lost = int(np.nansum(study.table.get("failed_resamples", 0)))
    return words + f" {lost} resamples could not be fitted; the results use the others." * bool(lost)


def distinct(environments: Iterable[dict[str, str]]) -> list[dict[str, str]]:
    return list({frozenset(place.items()): place for place in environments}.values())


def releases(environments: Iterable[dict[str, str]]) -> list[str]:
    return sorted({place["lvjax"] for place in environments})


def mixing_in_words(study: Study) -> list[str]:
    used = releases(study.environments)
    return [f"The results come from lvjax {' and '.join(used)}. {MIXING}"] * (len(used) > 1)


def _check_index(name: str, index: Any, count: int) -> None:
    if check_count(name, index, least=0) >= count:
        raise InputError(f"There is no {name} {index}; they are numbered from 0 to {count - 1}.")
