"""Power against an effect or the length of the series, and the length that reaches a given power."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from ..errors import InputError, check_choice, check_probability
from ..process import Process
from ..results import Result, Summary, plain
from .analyses.catalogue import built_in
from .cluster import connected
from .grid import check_times
from .plan import Plan, make_plan
from .result import Study
from .study import Folder, carry_out, plan_arguments

_SETTINGS = ("change", "replicates", "seed", "alpha", "dtype")
_NO_TEST = "Power needs a test: a built-in one, or a function that returns a dict with a pvalue."


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class PowerCurve(Result):
    """The result of `lvjax.power_curve`.

    Attributes:
        over: the name of the value along the curve.
        study: the study behind it, with its estimates, failures and replicates.
    """

    over: str
    study: Study

    @property
    def table(self) -> pd.DataFrame:
        """A row for each point: `power`, `power_se`, `failed`, and `exact_power` where there is a formula."""
        return self.study.table

    def summary(self) -> Summary:
        return self.study.summary()

    def to_dict(self) -> dict[str, Any]:
        return {"over": self.over} | self.study.to_dict()


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class SampleSize(Result):
    """The result of `lvjax.sample_size`.

    Attributes:
        n: the smallest number of times found to reach the power.
        target: that power.
        table: a row for each length that was tried, with the columns of `Study.table`.
        study: the study at `n`.
    """

    n: int
    target: float
    table: pd.DataFrame
    study: Study

    def summary(self) -> Summary:
        study = self.study
        basis = "The search used the exact formula; only the answer was simulated."
        if "exact_power" not in self.table:
            close = self.table["n"][
                (self.table["power_all"] - self.target).abs() <= 2 * self.table["power_all_se"]
            ]
            basis = "Failed replicates count as not rejecting. " + (
                f"Lengths tried from {close.min()} to {close.max()} are within two standard errors of the "
                "target; more replicates sharpen the answer."
            ) * (len(close) > 1)
        return Summary.of(
            f"Power {self.target:g} at level {study.alpha:g} needs {self.n} times",
            self.table.set_index("n"),
            f"{basis} Seed {study.seed}.",
            *study.notes,
        )

    def to_dict(self) -> dict[str, Any]:
        return plain({"n": self.n, "target": self.target, "table": self.table, "study": self.study})


def power_curve(
    process: Process | Folder,
    times: ArrayLike | None = None,
    analysis: Any = None,
    *,
    vary: Mapping[str, Iterable[Any]] | None = None,
    out: Folder | None = None,
    client: Any = None,
    progress: bool = False,
    **settings: Any,
) -> PowerCurve:
    """A study of a test, read as a curve over the first name in `vary`. Further names make further curves.

    The arguments are those of `study`; `settings` are `change`, `replicates`, `seed`, `alpha` and `dtype`.

    >>> import lvjax as lv
    >>> model = lv.LotkaVolterra(growth=0.55, attack=0.028, gain=0.028, death=0.8)
    >>> process = lv.Process(model, initial=(33, 6), noise=lv.OUNoise(sigma=0.25, phi=0.5))
    >>> test = {"name": "efficiency-test", "method": "exact", "null": 0.8, "alternative": "greater"}
    >>> lv.power_curve(process, range(20), test, vary={"n": [20, 80]}).table["exact_power"].round(2).tolist()
    [0.53, 0.95]
    """
    plan = make_plan(**_arguments(process, {"times": times, "analysis": analysis, "vary": vary}, settings))
    if not plan.description["vary"]:
        raise InputError('A power curve needs something to vary, as in vary={"n": [20, 40, 80]}.')
    with connected(client) as cluster:
        return PowerCurve(next(iter(plan.description["vary"])), _test_study(plan, out, cluster, progress))


def sample_size(
    process: Process | Folder,
    times: ArrayLike | None = None,
    analysis: Any = None,
    *,
    power: float = 0.8,
    client: Any = None,
    progress: bool = False,
    **settings: Any,
) -> SampleSize:
    """The smallest n for which a test on the first n of `times` reaches the power.

    `times` is the longest series that you could afford. The search halves the range, so it assumes that
    power grows with n. All lengths share their draws, which keeps the simulated curve smooth. Where a formula
    gives the power, the formula decides. The other arguments are those of `power_curve`.

    >>> import lvjax as lv
    >>> model = lv.LotkaVolterra(growth=0.55, attack=0.028, gain=0.028, death=0.8)
    >>> process = lv.Process(model, initial=(33, 6), noise=lv.OUNoise(sigma=0.25, phi=0.5))
    >>> test = {"name": "efficiency-test", "method": "exact", "null": 0.8, "alternative": "greater"}
    >>> lv.sample_size(process, range(100), test, power=0.8).n
    45
    """
    target = check_probability("power", power)
    arguments = _arguments(process, {"times": times, "analysis": analysis}, settings)
    if arguments.get("vary"):
        raise InputError("A sample size is found for one scenario, so the study file cannot have a [vary].")
    every = check_times(arguments.pop("times"))
    studies: dict[int, Study] = {}
    rows: dict[int, dict[str, Any]] = {}

    def simulate(plan: Plan, cluster: Any) -> float:
        count = len(plan.scenarios[0].times)
        studies[count] = _test_study(plan, None, cluster, progress)
        rows[count] = studies[count].table.drop(columns="scenario").to_dict("records")[0]
        return rows[count]["power_all"]

    def power_at(count: int, cluster: Any) -> float:
        try:
            plan = make_plan(times=every[:count], **arguments)
        except InputError:
            if count == len(every):
                raise
            return 0  # the arguments suit the longest series, so this one is too short for the test
        if (exact := plan.exact_powers[0]) is None:
            return simulate(plan, cluster)
        rows[count] = {"exact_power": exact}
        return exact

    short, enough = 0, len(every)
    with connected(client) as cluster:
        if (most := power_at(enough, cluster)) < target:
            raise InputError(f"With all {enough} times the power is only {most:.3f}. Give more times.")
        while enough - short > 1:
            middle = (short + enough) // 2
            short, enough = (short, middle) if power_at(middle, cluster) >= target else (middle, enough)
        if enough not in studies:
            simulate(make_plan(times=every[:enough], **arguments), cluster)
    table = pd.DataFrame([{"n": count} | rows[count] for count in sorted(rows)])
    return SampleSize(enough, target, table, studies[enough])


def _arguments(process: Any, given: Mapping[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    for name in settings:
        check_choice("argument", name, _SETTINGS)
    arguments = plan_arguments(process, {**given, **settings})
    analysis = built_in(arguments["analysis"])[0]
    if analysis is not None and not analysis.name.endswith("-test"):
        raise InputError(_NO_TEST)
    return arguments


def _test_study(plan: Plan, out: Folder | None, client: Any, progress: bool) -> Study:
    result = carry_out(plan, out, client, progress)
    if "power" not in result.table:
        raise InputError(_NO_TEST)
    return result
