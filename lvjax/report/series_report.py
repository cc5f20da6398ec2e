"""The report on one series."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..data.display import remarks
from ..data.series import Series
from ..dynamics.catalogue import COMPARED, model_name
from ..fitting.batches import describe_failures
from ..fitting.result.fit import Fit, estimates_table, estimation_of
from ..inference.bootstrap import Bootstrap
from ..inference.comparison import compare
from ..inference.drift import Drift
from ..inference.forecast import Forecast
from ..pairs.efficiency import UNITS_NOTE
from ..process.observation import DetectionLimit
from ..reading.options import ROLES
from ..runtime.results import number
from .document import Block, Code, Failure, Report, Table, attempt, picture, section
from .fit_plots import plot_fit, plot_forecast, plot_phase_plane, plot_residuals, zero_levels
from .wording import ESTIMATE_HEADINGS, columns_read, full_title, meanings

TABLES = ("estimates.csv", "fitted.csv", "residual_test.csv", "comparison.csv", "forecast.csv")
_NOISE = ("sigma", "sigma_prey", "sigma_predator", "phi", "rho", "omega", "tau", "tau_prey", "tau_predator")
_SMOOTHED = (
    "Dots are counts, and lines are the abundances that the model and all the counts imply. The true "
    "abundances should lie in the bands 19 times in 20; the counts scatter further."
)
_LEVEL = 0.05
_CLOSE = 2  # in AICc; the customary limit of "about as good"


def compare_alike(data: Series, options: Mapping[str, Any]) -> pd.DataFrame:
    """Compare the models under a fit's options. A held rate is let go: it means something else in each."""
    fixed = {name: value for name, value in options["fixed"].items() if name in _NOISE}
    shared = {**options, "fixed": fixed}
    return compare(data, list(dict.fromkeys([*COMPARED, shared.pop("model")])), progress=True, **shared)


def series_report(
    fit: Fit,
    refits: Bootstrap | Failure,
    ahead: Forecast | Failure,
    ranking: pd.DataFrame | Failure | None,
    drift: Drift | None = None,
    remedy: str = "",
) -> Report:
    """`ranking` is the table of `compare`, or None if that was skipped. `remedy` is a command for `drift`."""
    model, (time, prey, predator) = model_name(type(fit.process.model)), fit.data.names
    first, last = fit.data.times[[0, -1]]
    intervals, source = _intervals(fit, refits)
    estimates = estimates_table(fit, intervals).rename_axis("parameter")
    sections = {
        **({"Drift": _drift(drift, model, remedy)} if drift else {}),
        "Data": _data(fit.data),
        "Fit": _fit(fit),
        "Estimates": _estimates(fit, model, estimates, source),
        "Efficiency": _efficiency(fit, estimates),
        "Residual checks": _residuals(fit),
        "Model comparison": _comparison(fit, model, ranking),
        "Forecast": _forecast(ahead),
    }
    if "efficiency" not in estimates.index or estimation_of(fit).problem.hidden is not None:
        del sections["Efficiency"]
    tables = {
        "estimates.csv": estimates.reset_index(),
        "fitted.csv": _fitted(fit),
        "residual_test.csv": _residual_test(fit),
    }
    if isinstance(ranking, pd.DataFrame):
        tables["comparison.csv"] = ranking.reset_index()
    if isinstance(ahead, Forecast):
        tables["forecast.csv"] = ahead.to_frame().reset_index()
    parts = {"fit": fit, "bootstrap": refits, "forecast": ahead, "drift": drift}
    return Report(
        kind="series",
        title=f"{prey} and {predator}",
        subtitle=f"The {full_title(model)} model, {time} {first:.8g} to {last:.8g}",
        warnings=fit.warnings,
        sections=[section(title, blocks) for title, blocks in sections.items()],
        tables=tables,
        results={name: None if isinstance(part, Failure) else part for name, part in parts.items()},
    )


def _intervals(fit: Fit, refits: Bootstrap | Failure) -> tuple[pd.DataFrame, str]:
    """The best intervals there are, and where they come from."""
    if isinstance(refits, Bootstrap):
        intervals = attempt("The bootstrap", lambda: refits.conf_int(derived=True))
        if not isinstance(intervals, Failure):
            return intervals, (
                f"The 95% intervals come from refitting {refits.replicates} simulated series (a bootstrap, "
                f"seed {refits.seed}). {describe_failures(refits.failures, refits.replicates, 'refits')}"
            )
    return fit.conf_int(derived=True), (
        "The bootstrap failed, so these are 95% Wald intervals, which are too narrow in short series."
    )


def _fitted(fit: Fit) -> pd.DataFrame:
    data, counts = fit.data, np.column_stack([fit.data.prey, fit.data.predator])
    pairs = {"": counts, "_fitted": fit.fittedvalues, "_residual": fit.resid, "_innovation": fit.innovations}
    if isinstance(fit.process.observation, DetectionLimit):
        pairs["_limit"] = zero_levels(fit)
    if data.relative_errors is not None:
        pairs["_se"] = counts * data.relative_errors
    columns = {role + name: pair[:, k] for name, pair in pairs.items() for k, role in enumerate(ROLES)}
    return pd.DataFrame({"time": data.times} | columns)


def _residual_test(fit: Fit) -> pd.DataFrame:
    return fit.residual_test().iloc[estimation_of(fit).problem.counted].rename_axis("species").reset_index()


def _drift(drift: Drift, model: str, remedy: str) -> Iterator[Block]:
    yield "The rest of this report takes the cycle to be regular. For a report on the fit with process noise:"
    yield Code(remedy)
    caption = f"The fit with process noise. {_SMOOTHED} The regular fit is under “Fit”."
    yield picture(plot_fit, drift.fit, caption)
    table = drift.table.rename(index={"llf": "log-likelihood", "aic": "AIC"}).rename_axis("parameter")
    notes = {name: note for name, note in meanings(model).items() if "tau" in name}
    yield Table(table.reset_index(), ESTIMATE_HEADINGS | {"process_noise": "with process noise"}, notes)
    yield "The intervals are Wald intervals, for the fit with process noise."


def _data(data: Series) -> Iterator[Block]:
    missing = int(np.isnan([data.prey, data.predator]).sum())
    more = "".join(f", {remark}" for remark in remarks([data]))
    yield (
        f"{len(np.unique(data.times))} times, with {missing or 'no'} missing count{'s' * (missing != 1)}"
        f"{more}. Check the columns: if the species are swapped, all that follows is wrong. "
        "The options --prey and --predator choose the columns."
    )
    yield columns_read(data.names)


def _fit(fit: Fit) -> Iterator[Block]:
    time, prey, predator = fit.data.names
    if fit.period > np.ptp(fit.data.times):
        yield "The data show no cycle in full: the fitted period is longer than the series."
    elif np.isfinite(fit.period):
        yield f"One cycle takes {number(fit.period)}, in the units of “{time}”."
    if np.isfinite(fit.equilibrium).all():
        levels = [number(level) for level in fit.equilibrium]
        yield f"The species would be in balance with {prey} at {levels[0]} and {predator} at {levels[1]}."
    regular = (
        "Dots are counts and lines are the model. About 19 counts in 20 should fall in their band, which "
        "shows the noise, not the uncertainty of the line."
    )
    caption = regular if fit.process.process_noise is None else _SMOOTHED
    yield picture(plot_fit, fit, f"{caption} The numbers are in fitted.csv.")
    turning = "Predators follow their prey, so the counts should circle anticlockwise."
    yield picture(plot_phase_plane, fit, f"{turning} The arrow is the start.")


def _estimates(fit: Fit, model: str, estimates: pd.DataFrame, source: str) -> Iterator[Block]:
    yield Code("\n".join(fit.process.model.equations))
    paced = " Every rate is multiplied by the pace." * (fit.process.pace is not None)
    yield (
        f"A prime (') is a rate of change. Rates are per unit of “{fit.data.names[0]}”, and animals are in "
        f"the units of their counts.{paced} {source}"
    )
    notes = {
        name: meaning + " Held at this value, not estimated." * (name in fit.fixed)
        for name, meaning in meanings(model).items()
    }
    yield Table(estimates.reset_index(), ESTIMATE_HEADINGS, notes, "estimates.csv")
    agreed = f" {fit.starts_agreed} of {fit.starts} starts of the search reached this fit." * (fit.starts > 1)
    yield (
        f"Log-likelihood {fit.llf:.4f} and AIC {fit.aic:.2f}, with {fit.df_model} parameters and "
        f"{fit.nobs} counts.{agreed}"
    )


def _efficiency(fit: Fit, estimates: pd.DataFrame) -> Iterator[Block]:
    estimate, lower, upper = map(number, estimates.loc["efficiency", ["estimate", "lower", "upper"]])
    if "efficiency" in fit.fixed or {"gain", "attack"} <= fit.fixed.keys():
        yield f"The conversion efficiency was held at {estimate}."
    else:
        yield f"The conversion efficiency is {estimate}, with a 95% interval from {lower} to {upper}."
    yield UNITS_NOTE


def _residuals(fit: Fit) -> Iterator[Block]:
    expected = "these show no waves or trend, and about 19 in 20 lie in the grey band."
    yield picture(plot_residuals, fit, f"If the model suits the data, {expected}")
    test = _residual_test(fit)
    patterned = " and ".join(test["species"][test["pvalue"] < _LEVEL])
    if test["pvalue"].isna().any():
        yield "The Ljung-Box test, for a pattern left in the residuals, cannot be made for both species."
    elif patterned:
        yield (
            f"The Ljung-Box test finds a pattern left in the residuals of {patterned} (p < {_LEVEL}). "
            "The model may miss something, and the intervals cannot be trusted."
        )
    else:
        yield (
            f"The Ljung-Box test finds no pattern left in the residuals (p ≥ {_LEVEL}). In a short series it "
            "would miss a mild one."
        )
    headings = {"lag_1_correlation": "correlation with the previous", "pvalue": "p"}
    yield Table(test, headings, file="residual_test.csv")


def _comparison(fit: Fit, model: str, ranking: pd.DataFrame | Failure | None) -> Iterator[Block]:
    if not isinstance(ranking, pd.DataFrame):
        yield ranking or "The comparison was skipped. Run the command without --no-compare to include it."
        return
    named = ranking.rename(index=full_title)
    best, *close = named.index[named["delta"] < _CLOSE]
    rivals = f", but the data hardly tell it from {' or '.join(close)}" if close else ""
    yield f"{best} ranks first{rivals}."
    if ranking.loc[model, "delta"] >= _CLOSE:
        yield f"This report is about {full_title(model)}. To change that: --model {ranking.index[0]}."
    headings = {"df_model": "parameters", "aicc": "AICc", "delta": "above the best"}
    shown = named[["df_model", "aicc", "delta", "weight"]].round({"aicc": 1, "delta": 1, "weight": 3})
    yield Table(shown.reset_index(), headings, named["note"].to_dict(), "comparison.csv")
    held_rates = fit.fixed.keys() - estimation_of(fit).problem.with_free_rates.fixed.keys()
    freed = " Rates held with --fix are free here." if held_rates else ""
    yield (
        "AICc rewards a close fit and charges for each parameter; lower is better. The weights share the "
        f"support among these models, and do not say that any of them is right.{freed}"
    )


def _forecast(ahead: Forecast | Failure) -> Iterator[Block]:
    if isinstance(ahead, Failure):
        yield ahead
        return
    timing = ", and that the cycle keeps its timing" * (ahead.fit.process.process_noise is None)
    allowed = "The intervals allow for the noise and for the uncertainty of the estimates."
    yield picture(plot_forecast, ahead, f"{allowed} They assume that the model is right{timing}.")
    time, *species = ahead.fit.data.names
    table = ahead.to_frame().drop(columns=["prey_mean", "predator_mean"]).rename(index="{:.8g}".format)
    headings = {"time": time}
    for role, name in zip(ROLES, species, strict=True):
        headings |= {f"{role}_median": name, f"{role}_lower": "95% from", f"{role}_upper": "to"}
    yield Table(table.reset_index(), headings, file="forecast.csv")
