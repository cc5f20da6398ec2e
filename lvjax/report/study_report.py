"""The report on a study. Its tables are already in the study's folder."""

import functools
import json
from collections.abc import Iterator
from typing import Any

import pandas as pd

from ..studies.result import Study, failures_in_words, mixing_in_words
from .document import Block, Report, Table, facts, picture, section
from .study_plots import is_of_intervals, plot_study

_ESTIMATES = ["truth", "mean", "mean_se", "bias", "rmse", "median"]
_INTERVALS = ["truth", "coverage", "coverage_se", "median_width", "median_width_se"]
_MOST_PLOTS, _MOST_COMPARED, _LONGEST_LIST = 4, 8, 12
_RATES = "Bars reach 1.96 Monte Carlo standard errors to each side."
_QUARTILES = "The median and quartiles of the estimates, beside the truth where there is one."


def study_report(study: Study) -> Report:
    description, count = study.description, len(study.table)
    sections = [section("Results", _results(study))]
    if study.estimates[["coverage", "median_width"]].notna().any(axis=None):
        sections.append(section("Intervals", _intervals(study)))
    if len(study.estimates):
        sections.append(section("Estimates", _estimates(study)))
    sections += [section("Failures", _failures(study)), section("Design", _design(study))]
    return Report(
        kind="study",
        title=f"Study of {description['analysis']['name']} on {description['model']['name']}",
        subtitle=f"{count} scenario{'s' * (count > 1)} of {study.replicates:,} replicates, seed {study.seed}",
        warnings=mixing_in_words(study) + [failures_in_words(study)] * bool(len(study.failures)),
        sections=sections,
        tables={},
        results={"study": study},
    )


def _results(study: Study) -> Iterator[Block]:
    if "power" in study.table:
        yield (
            f"Power is the share of replicates in which the test rejects at level {study.alpha:g}. Where the "
            "null is true it is the test's size, and should be near that level."
        )
    if any(name == "power" or name.startswith("chose_") for name in study.table):
        yield picture(plot_study, study, _RATES)
    yield Table(_summary(study), file="summary.csv")
    yield "A name ending in _se is a Monte Carlo standard error: more replicates would shrink it."
    yield from study.notes


def _summary(study: Study) -> pd.DataFrame:
    """A row for each scenario, or a column for each where the table would be too wide."""
    table = study._shown_table()
    if table.index.names != [None]:
        return table.reset_index()
    scenarios = study.table[study.varied or ["scenario"]].to_dict("records")
    return table.set_axis(list(map(_in_words, scenarios)), axis=1).rename_axis("result").reset_index()


def _intervals(study: Study) -> Iterator[Block]:
    rows = study.estimates.dropna(subset=["coverage", "median_width"], how="all")
    yield (
        f"Coverage is the share of {100 * (1 - study.alpha):g}% intervals that held the truth. Intervals "
        "that cover less often are too narrow. A width is the upper end less the lower one."
    )
    if rows["coverage"].count() > len(study.table) and len(study.table) <= _MOST_COMPARED:
        yield picture(functools.partial(plot_study, quantity="coverage"), study, _RATES)
    yield _by_quantity(study, rows, _INTERVALS)
    if study.varied and is_of_intervals(study):
        for quantity in rows.dropna(subset="median_width")["quantity"].unique()[:_MOST_PLOTS]:
            yield picture(functools.partial(plot_study, quantity=f"{quantity}_width"), study, _RATES)


def _estimates(study: Study) -> Iterator[Block]:
    if study.varied and not is_of_intervals(study):
        for quantity in study.estimates["quantity"].unique()[:_MOST_PLOTS]:
            yield picture(functools.partial(plot_study, quantity=quantity), study, _QUARTILES)
    yield _by_quantity(study, study.estimates, _ESTIMATES)
    yield "rmse is the root mean square error. Failed replicates are left out."


def _by_quantity(study: Study, rows: pd.DataFrame, columns: list[str]) -> Table:
    shown = rows.sort_values("quantity", key=lambda names: names.factorize()[0], kind="stable")
    return Table(shown[["quantity", *study.varied, *columns]].dropna(axis=1, how="all"), file="estimates.csv")


def _failures(study: Study) -> Iterator[Block]:
    yield failures_in_words(study)
    if len(study.failures):
        yield Table(study.failures, file="failures.csv")
        if "power" in study.table:
            yield "power leaves failed replicates out; power_all counts them as not rejecting."


def _design(study: Study) -> Iterator[Block]:
    settings = {name: value for name, value in study.description.items() if value not in (None, {})}
    yield facts("setting", {name: _in_words(value) for name, value in settings.items()})
    for place in study.environments:
        yield f"Computed on {place['device']}, with lvjax {place['lvjax']} and JAX {place['jax']}."


def _in_words(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{name} = {_in_words(item)}" for name, item in value.items())
    if isinstance(value, list):
        if len(value) > _LONGEST_LIST:
            return f"{len(value)} values from {_in_words(value[0])} to {_in_words(value[-1])}"
        return f"[{', '.join(map(_in_words, value))}]"
    if isinstance(value, float):
        return f"{value:.10g}"
    return value if isinstance(value, str) else json.dumps(value)
