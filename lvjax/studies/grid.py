"""From `vary` to the scenarios: every combination, with the last name changing fastest."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from ..data.checks import as_times
from ..dynamics.model import scalar_parameters
from ..process.process import Process
from ..process.simulation import sorted_times
from ..process.specification import solved_log_path
from ..runtime.errors import InputError, check_count, listing
from .scenario import Change, Scenario, derived_seed
from .values import check_number, check_table, check_value, value_names, with_values

MOST_SCENARIOS, MOST_TIMES, MOST_SITES = 10_000, 100_000, 1_000


def check_times(times: Any) -> np.ndarray:
    if isinstance(times, Collection) and len(times) > MOST_TIMES:
        raise InputError(f"A study's series can have at most {MOST_TIMES:,} times, not {len(times):,}.")
    return np.sort(as_times(times))


def check_missing(share: Any) -> float:
    if not 0 <= check_number("missing", share) < 1:
        raise InputError(f"missing is the share of counts that are lost, from 0 to below 1, not {share!r}.")
    return float(share)


def check_vary(vary: Any, process: Process, arguments: Collection[str]) -> dict[str, list[Any]]:
    """Each varied name with its values, as plain Python."""
    changes = [f"{name}_change" for name in (*scalar_parameters(process.model), "sigma")]
    names = [*value_names(process), "n", "missing", *arguments, *changes, "change_time", "change_sites"]
    lists = {}
    for name, values in check_table("vary", {} if vary is None else vary, names).items():
        if names.count(name) > 1:
            raise InputError(f"{name} cannot be varied, because it names two things in this study.")
        is_iterable = isinstance(values, Iterable) and getattr(values, "ndim", 1) != 0
        if not is_iterable or isinstance(values, str | Mapping):
            raise InputError(f"To vary {name}, give a list of values, not {values!r}.")
        lists[name] = list(itertools.islice(values, MOST_SCENARIOS + 1))
        if not lists[name]:
            raise InputError(f"The list of values of {name} is empty.")
    if math.prod(map(len, lists.values())) > MOST_SCENARIOS:
        raise InputError(
            f"vary makes more than {MOST_SCENARIOS:,} scenarios, which is the limit. Split the study."
        )
    return {name: [_varied(name, value, arguments) for value in values] for name, values in lists.items()}


def _varied(name: str, value: Any, arguments: Collection[str]) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if name in ("n", "change_sites"):
        return check_count(name, value, least=int(name == "n"))
    if name not in arguments:
        return check_value(name, value)
    if not isinstance(value, str | int):
        return check_number(f"A varied {name} that is no word", value)
    return value


def scenarios(
    base: Scenario, change: Any, arguments: Collection[str], vary: Mapping[str, list[Any]]
) -> Iterator[Scenario]:
    """The base with each combination of values, checked as far as its series go."""
    process, of_process = base.process, value_names(base.process)
    for combination in itertools.product(*vary.values()):
        values = dict(zip(vary, combination, strict=True))
        drawn = {name: value for name, value in values.items() if name not in arguments}
        with naming(values):
            scenario = dataclasses.replace(
                base,
                values=values,
                process=with_values(process, {name: values[name] for name in values if name in of_process}),
                times=first_times(base.times, values["n"]) if "n" in values else base.times,
                change=_change(change, {key: drawn[key] for key in drawn if key not in of_process}, process),
                options={**base.options, **{name: values[name] for name in values if name in arguments}},
                # By its values and not its place, so that a scenario keeps its draws in another grid.
                seed=derived_seed(base.seed, drawn) if drawn else base.seed,
                missing=check_missing(values.get("missing", base.missing)),
            )
            _check_series(scenario)
        yield scenario


@contextlib.contextmanager
def naming(values: Mapping[str, Any]) -> Iterator[None]:
    """Say in which scenario the input was refused."""
    try:
        yield
    except InputError as error:
        if not values:
            raise
        where = listing(f"{name} = {value}" for name, value in values.items())
        raise InputError(f"In the scenario with {where}: {error}") from None


def first_times(times: np.ndarray, count: int) -> np.ndarray:
    """The first `count` distinct times; even ones carry on past their end, repeated like the last."""
    distinct, repeats = np.unique(times, return_counts=True)
    if count <= len(distinct):
        return times[: repeats[:count].sum()]
    if count * repeats[-1] > MOST_TIMES:
        raise InputError(f"n can be at most {MOST_TIMES // repeats[-1]:,}.")
    gaps = np.diff(distinct)
    if not len(gaps) or np.ptp(gaps) > 1e-6 * gaps[0]:
        raise InputError(f"There are only {len(distinct)} times, and no even step to carry on with.")
    return np.r_[times, times[-1] + gaps.mean() * np.arange(1, count - len(distinct) + 1).repeat(repeats[-1])]


def _change(stated: Any, varied: Mapping[str, Any], process: Process) -> Change | None:
    table = check_table("change", {} if stated is None else stated, Change._fields)
    factors = check_table("factors", table.get("factors", {}), [*scalar_parameters(process.model), "sigma"])
    factors |= {name.removesuffix("_change"): by for name, by in varied.items() if name.endswith("_change")}
    time, sites = (varied.get(f"change_{key}", table.get(key)) for key in ("time", "sites"))
    if not factors and time is None and sites is None:
        return None
    if (time is None) == (sites is None):
        raise InputError("A change needs either its time or, in a panel, the number of sites that differ.")
    if not factors:
        raise InputError(
            "A change needs factors, such as {death = 1.2}, or a varied one, such as death_change."
        )
    if time is not None and "sigma" in factors:
        raise InputError("sigma can differ between sites, but it cannot change in time.")
    return Change(
        {name: check_number(f"The factor of {name}", by) for name, by in factors.items()},
        None if time is None else check_number("The time of the change", time),
        None if sites is None else check_count("The number of sites that differ", sites, least=0),
    )


def _check_series(scenario: Scenario) -> None:
    sorted_times(scenario.process, scenario.times)
    change, sites, (first, last) = scenario.change, scenario.sites, scenario.times[[0, -1]]
    if sites is not None:
        check_count("sites", sites, least=2, most=MOST_SITES)
    if change is not None and change.time is not None and not first < change.time < last:
        raise InputError(f"The change at time {change.time:g} is outside the times ({first:g} to {last:g}).")
    if change is not None and change.sites is not None:
        if sites is None or change.sites >= sites:
            raise InputError("The sites that differ must be fewer than the sites of the panel.")
        solved_log_path(scenario.changed_process(), scenario.times)
    scenario.log_path()
