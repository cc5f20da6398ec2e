"""The reports on a panel: its groups of sites, or one model for them all."""

import functools
from collections.abc import Iterator, Mapping

import pandas as pd

from ..data.panel import Panel
from ..dynamics.catalogue import MODELS, model_name
from ..panel.joint.fit import JointTest
from ..panel.joint.result import JointFit, describe_sharing, site_fits, stack_of
from ..panel.regressions.common_structure import THRESHOLD_NOTES
from ..panel.regressions.grouping import LEVEL, SiteGroups
from ..panel.regressions.resampling import HYPOTHESES
from ..runtime.results import number
from . import panel_plots as plots
from .document import Block, Code, Report, Table, facts, picture, section
from .wording import ESTIMATE_HEADINGS, columns_read, full_title, meanings

GROUP_TABLES = ("sites.csv", "fits.csv", "pairs.csv")
JOINT_TABLES = ("estimates.csv", "sites.csv")
_MOST_CULTURES = 24  # that get a plot


def groups_report(panel: Panel, result: SiteGroups) -> Report:
    count, found = len(result.groups), f"Sites that can be pooled, by the {result.of} of their regressions"
    return Report(
        kind="groups",
        title=f"{len(result.sites)} sites in {count} group{'s' * (count > 1)}",
        subtitle="Pooled fits of the groups that you named" if result._named else found,
        warnings=[*result.notes, *_left_out(result.skipped)],
        sections=[
            section("Data", _data(panel)),
            section("Groups", _groups(result)),
            section("Pairs of sites", _pairs(result)),
            section("Pooled fits", _pooled(result)),
        ],
        tables=dict(zip(GROUP_TABLES, (result.sites.reset_index(), result.fits, result.pairs), strict=True)),
        results={"groups": result},
    )


def joint_report(panel: Panel, test: JointTest) -> Report:
    fit = test.fit
    model = model_name(stack_of(fit).problem.curve.kind)
    estimates = pd.DataFrame({"estimate": fit.params, "std_error": fit.bse}).join(fit.conf_int())
    estimates = estimates.rename_axis("parameter").reset_index()
    shared = "rates and noise" if stack_of(fit).problem.shares_all else "rates"
    return Report(
        kind="joint",
        title=f"One model for {len(fit.sites)} sites",
        subtitle=f"The {full_title(model)} model with shared {shared}, tested against separate fits",
        warnings=[*fit.warnings, *_left_out(fit.skipped)],
        sections=[
            section("Data", _data(panel)),
            section(f"Do the sites share their {shared}?", _verdict(test)),
            section("Shared estimates", _shared(fit, model, estimates)),
            section("Sites", _sites(fit)),
        ],
        tables=dict(zip(JOINT_TABLES, (estimates, fit.sites.reset_index()), strict=True)),
        results={"test": test},
    )


def _left_out(skipped: Mapping[str, str]) -> list[str]:
    return [f"The site “{site}” was left out: {reason}" for site, reason in skipped.items()]


def _data(panel: Panel) -> Iterator[Block]:
    times = [series.times for series in panel.sites.values()]
    first, last = min(each[0] for each in times), max(each[-1] for each in times)
    yield f"{len(times)} sites, with times from {first:.8g} to {last:.8g}. Check the columns:"
    yield columns_read(panel.names[:2] if panel._has_one_species() else panel.names)


def _groups(result: SiteGroups) -> Iterator[Block]:
    yield facts("group", {str(group): ", ".join(sites) for group, sites in result.groups.items()}, "sites")
    if "latitude" in result.sites and result.sites["latitude"].notna().any():
        caption = "The grouping does not use the coordinates. Crowded sites go unnamed."
        yield picture(plots.plot_site_map, result, caption)
    if result._named:
        cut = "The tree does not use your groups, which only colour it."
    else:
        cut = "The number of groups is a rule of thumb, not a test; --groups sets it."
    caption = f"Branches that join low down hold sites that are alike. {cut}"
    yield picture(plots.plot_dendrogram, result, caption)


def _pairs(result: SiteGroups) -> Iterator[Block]:
    coefficients, variances = (int((result.pairs[f"{name}_pvalue"] <= LEVEL).sum()) for name in HYPOTHESES)
    yield (
        f"Of {len(result.pairs)} pairs, {coefficients} differ in their coefficients and {variances} in "
        f"their variances at the {LEVEL:.0%} level. By chance alone, about one pair in {1 / LEVEL:.0f} "
        f"would. Each test drew {result.replicates} resamples (seed {result.seed}); see pairs.csv."
    )
    yield result._level_note
    caption = "Darker pairs are more alike, and frames mark the groups. Untested pairs are grey."
    yield picture(plots.plot_similarity, result, caption)


def _pooled(result: SiteGroups) -> Iterator[Block]:
    yield f"Regression of {result.equation}. {THRESHOLD_NOTES.get(result.threshold or '', '')}"
    yield Table(result._fits_as_text().reset_index(), file="fits.csv")
    yield (
        "Standard errors, in brackets, take the groups and any threshold as given and the sites as "
        "independent, so they tend to be too small."
    )
    lines = "Each group has a line for each regime, and a dotted line at any threshold."
    points = "Points are the data, adjusted for the other terms."
    yield picture(plots.plot_group_fits, result, f"{lines} {points}")


def _verdict(test: JointTest) -> Iterator[Block]:
    yield f"The hypothesis: {describe_sharing(stack_of(test.fit))}"
    if pd.isna(test.pvalue):
        yield f"The test has no p-value: {test.status}."
    elif test.pvalue <= LEVEL:
        yield f"The data speak against it (p = {number(test.pvalue)}). The shared estimates are a compromise."
    else:
        yield f"The data do not speak against it (p = {number(test.pvalue)}), though that is no proof."
    yield (
        f"The likelihood-ratio statistic is {number(test.statistic)}. It was compared with {test.replicates} "
        f"simulated panels (seed {test.seed}), of which {test.failed_resamples} could not be fitted."
    )
    caption = "Sites far from the line disagree most with the shared values."
    yield picture(plots.plot_site_estimates, test.fit, caption)


def _shared(fit: JointFit, model: str, estimates: pd.DataFrame) -> Iterator[Block]:
    yield Code("\n".join(MODELS[model].equations))
    yield Table(estimates, ESTIMATE_HEADINGS, meanings(model), "estimates.csv")
    yield (
        f"These are Wald intervals, which are too narrow in short series. Log-likelihood {fit.llf:.4f} and "
        f"AIC {fit.aic:.2f}, with {fit.df_model} parameters and {fit.nobs} counts."
    )


def _sites(fit: JointFit) -> Iterator[Block]:
    sites = fit.sites
    alone = {name: name.removesuffix("_alone") for name in sites if name.endswith("_alone")}
    yield "Each site's own values in the joint fit. llf is its log-likelihood."
    yield Table(sites.drop(columns=list(alone)).reset_index())
    yield "Each site fitted alone."
    yield Table(sites[list(alone)].reset_index(), alone, file="sites.csv")
    if stack_of(fit).problem.shares_all:
        yield "The counts of each site, with the abundances of the joint fit. An open triangle is a zero."
        for site, fitted in list(site_fits(fit).items())[:_MOST_CULTURES]:
            yield picture(functools.partial(plots.plot_culture, site), fitted, site)
