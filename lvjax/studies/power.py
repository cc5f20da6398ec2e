"""Power against an effect or the length of the series, and the length that reaches a power or a precision."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..process.process import Process
from ..runtime.errors import InputError, check_choice, check_probability
from ..runtime.results import Result, Summary, plain
from .analyses.analysis import OK
from .analyses.catalogue import built_in
from .cluster import connected
from .grid import check_times, first_times
from .plan import Plan, make_plan
from .result import Study
from .study import Folder, carry_out, plan_arguments
from .summaries import WIDTHS
from .values import check_number

_SETTINGS = ("change", "missing", "replicates", "seed", "alpha", "dtype")
_POWER = 0.8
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
        n: the smallest number of times found to reach the target.
        target: the power, or the width of the interval.
        table: a row for each length that was tried, with the columns of `Study.table`. For a width it has
            the quantity's `coverage` and `median_width`, in which a failed replicate is infinitely wide.
        study: the study at `n`.
        quantity: whose interval was aimed at; None for a power.
    """

    n: int
    target: float
    table: pd.DataFrame
    study: Study
    quantity: str | None = None

    def summary(self) -> Summary:
        study, table = self.study, self.table.set_index("n")
        aim, column = f"Power {self.target:g} at level {study.alpha:g}", "power_all"
        basis = "Failed replicates count as not rejecting."
        if self.quantity is not None:
            aim = f"Width {self.target:g} for the {100 * (1 - study.alpha):g}% interval of {self.quantity}"
            column, basis = WIDTHS[0], "Failed replicates count as infinitely wide."
            row = table.loc[self.n]
            if row["coverage"] + 2 * row["coverage_se"] < 1 - study.alpha:
                basis += f" But the intervals are too narrow: only {row['coverage']:.0%} hold the truth."
        if "exact_power" in self.table:
            basis = "The search used the exact formula; only the answer was simulated."
        else:
            close = table.index[(table[column] - self.target).abs() <= 2 * table[f"{column}_se"]]
            basis += (
                f" Lengths tried from {close.min()} to {close.max()} are within two standard errors of the "
                "target; more replicates sharpen the answer."
            ) * (len(close) > 1)
        return Summary.of(f"{aim} needs {self.n} times", table, f"{basis} Seed {study.seed}.", *study.notes)

    def to_dict(self) -> dict[str, Any]:
        return plain({name: getattr(self, name) for name in ("n", "target", "quantity", "table", "study")})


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

    Args:
        process, times, analysis, vary, out, client, progress: as in `study`.
        settings: `change`, `missing`, `replicates`, `seed`, `alpha` and `dtype`, as in `study`.

    >>> import lvjax as lv
    >>> model = lv.LotkaVolterra(growth=0.55, attack=0.028, gain=0.028, death=0.8)
    >>> process = lv.Process(model, initial=(33, 6), noise=lv.OUNoise(sigma=0.25, phi=0.5))
    >>> test = {"name": "efficiency-test", "method": "exact", "null": 0.8, "alternative": "greater"}
    >>> lv.power_curve(process, range(20), test, vary={"n": [20, 80]}).table["exact_power"].round(2).tolist()
    [0.53, 0.95]
    """
    arguments = _arguments(process, {"times": times, "analysis": analysis, "vary": vary}, settings)
    _check_test(arguments["analysis"])
    plan = make_plan(**arguments)
    if not plan.description["vary"]:
        raise InputError('A power curve needs something to vary, as in vary={"n": [20, 40, 80]}.')
    with connected(client) as cluster:
        return PowerCurve(next(iter(plan.description["vary"])), _test_study(plan, out, cluster, progress))


def sample_size(
    process: Process | Folder,
    times: ArrayLike | None = None,
    analysis: Any = None,
    *,
    power: float = _POWER,
    width: Mapping[str, float] | None = None,
    client: Any = None,
    progress: bool = False,
    **settings: Any,
) -> SampleSize:
    """The smallest n for which an analysis of the first n of `times` reaches a power, or a precision.

    `times` is the longest series that you could afford. The search halves the range, so it assumes that
    longer series do better. All lengths share their draws, which keeps the simulated curve smooth. Where a
    formula gives the power, the formula decides.

    Args:
        process, times, analysis, client, progress, settings: as in `power_curve`.
        power: that a test should have.
        width: in place of a power, the median width that one quantity's interval should have, as in
            `{"death": 0.2}`. Any analysis that gives intervals will do.

    >>> import lvjax as lv
    >>> model = lv.LotkaVolterra(growth=0.55, attack=0.028, gain=0.028, death=0.8)
    >>> process = lv.Process(model, initial=(33, 6), noise=lv.OUNoise(sigma=0.25, phi=0.5))
    >>> test = {"name": "efficiency-test", "method": "exact", "null": 0.8, "alternative": "greater"}
    >>> lv.sample_size(process, range(100), test, power=0.8).n
    45
    """
    arguments = _arguments(process, {"times": times, "analysis": analysis}, settings)
    quantity, target = _aim(arguments["analysis"], power, width)
    if arguments.get("vary"):
        raise InputError("A sample size is found for one scenario, so the study file cannot have a [vary].")
    every = check_times(arguments.pop("times"))
    studies: dict[int, Study] = {}
    rows: dict[int, dict[str, Any]] = {}

    def simulate(plan: Plan, cluster: Any) -> float:
        count = len(np.unique(plan.scenarios[0].times))
        studies[count] = (_test_study if quantity is None else carry_out)(plan, None, cluster, progress)
        row = studies[count].table.drop(columns="scenario").to_dict("records")[0]
        if quantity is not None:
            row = _precision(studies[count], quantity) | {key: row[key] for key in ("replicates", "failed")}
        rows[count] = row
        return row["power_all" if quantity is None else WIDTHS[0]]

    def value_at(count: int, cluster: Any) -> float:
        try:
            plan = make_plan(times=first_times(every, count), **arguments)
        except InputError:
            if count == len(np.unique(every)):
                raise
            return np.nan  # the arguments suit the longest series, so this one is too short for the analysis
        if quantity is not None or (exact := plan.exact_powers[0]) is None:
            return simulate(plan, cluster)
        rows[count] = {"exact_power": exact}
        return exact

    def reaches(value: float) -> bool:
        return value >= target if quantity is None else value <= target

    short, enough = 0, len(np.unique(every))
    with connected(client) as cluster:
        if not reaches(best := value_at(enough, cluster)):
            found = f"power is only {best:.3f}" if quantity is None else f"median width is still {best:.4g}"
            raise InputError(f"With all {enough} times the {found}. Give more times.")
        while enough - short > 1:
            middle = (short + enough) // 2
            short, enough = (short, middle) if reaches(value_at(middle, cluster)) else (middle, enough)
        if enough not in studies:
            simulate(make_plan(times=first_times(every, enough), **arguments), cluster)
    table = pd.DataFrame([{"n": count} | rows[count] for count in sorted(rows)])
    return SampleSize(enough, target, table, studies[enough], quantity)


def _aim(analysis: Any, power: float, width: Any) -> tuple[str | None, float]:
    """The quantity whose interval is aimed at, if any, and the target."""
    if width is None:
        _check_test(analysis, ' For the precision of an estimate, give a width, such as {"death": 0.2}.')
        return None, check_probability("power", power)
    if power != _POWER:
        raise InputError("Aim at either a power or a width, not both.")
    if not isinstance(width, Mapping) or len(width) != 1:
        raise InputError(f'width must name one quantity, as in width={{"death": 0.2}}, not {width!r}.')
    ((quantity, target),) = width.items()
    if check_number("The width", target) <= 0:
        raise InputError(f"The width must be positive, not {target!r}.")
    return str(quantity), float(target)


def _precision(study: Study, quantity: str) -> dict[str, float]:
    """In a short series most fits may fail, and the width of the others must not pass for the answer."""
    frame = study.to_frame()
    names = [name for name in study.estimates["quantity"] if {f"{name}_lower", f"{name}_upper"} <= {*frame}]
    if not names:
        raise InputError('This analysis gives no intervals. Use "fit", "bootstrap", "profile" or "forecast".')
    row = study.estimates.set_index("quantity").loc[check_choice("quantity", quantity, names)]
    widths = (frame[f"{quantity}_upper"] - frame[f"{quantity}_lower"]).where(frame["status"] == OK)
    median = np.median(widths.fillna(np.inf))
    return {WIDTHS[0]: median} | row[[WIDTHS[1], "coverage", "coverage_se"]].to_dict()


def _arguments(process: Any, given: Mapping[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    for name in settings:
        check_choice("argument", name, _SETTINGS)
    return plan_arguments(process, {**given, **settings})


def _check_test(request: Any, advice: str = "") -> None:
    analysis = built_in(request)[0]
    if analysis is not None and not analysis.name.endswith("-test"):
        raise InputError(_NO_TEST + advice)


def _test_study(plan: Plan, out: Folder | None, client: Any, progress: bool) -> Study:
    result = carry_out(plan, out, client, progress)
    if "power" not in result.table:
        raise InputError(_NO_TEST)
    return result
