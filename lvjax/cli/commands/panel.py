"""`lvjax panel`: which sites can be pooled."""

import pathlib
import sys
from typing import TYPE_CHECKING, Any

import click

from ...dynamics.catalogue import DEFAULT_MODEL
from ...runtime.errors import InputError
from ..fitting import NOISE_AND_PACE, noise_and_pace_options
from ..models import MODEL_CHOICE
from ..output import choice_option, emit, json_option, resampling_options, typed_flags
from ..reading import panel_source
from ..reporting import deliver, out_option

if TYPE_CHECKING:
    from ...data.panel import Panel

_NEEDS_FEWER = f"One model for all sites needs fewer counts: add --joint {DEFAULT_MODEL}."


@click.command("panel")
@panel_source
@click.option("--groups", type=click.IntRange(min=1), help="How many groups; by default the tests decide.")
@click.option(
    "--group",
    metavar="NAME=SITE,SITE",
    multiple=True,
    help="Pool these sites under this name, instead of finding groups. Repeat it for each group.",
)
@choice_option("--of", ["coefficients", "variances"], "What the sites of a group share.")
@choice_option("--model", ["threshold", "linear"], "The regression.")
@choice_option(
    "--threshold",
    ["search", "common", "frozen"],
    "In the resamples: search again, use one common threshold, or freeze them (rejects too often).",
)
@click.option("--lags", type=click.IntRange(min=1), help="By default 1 for two species and 2 for one.")
@click.option(
    "--standardize/--no-standardize", default=True, help="Give each log series mean 0 and variance 1."
)
@click.option(
    "--joint",
    type=MODEL_CHOICE,
    help="Instead of grouping, fit this model to all sites with shared rates, and test that.",
)
@click.option(
    "--share",
    type=click.Choice(["scale-free", "all"]),
    help="In a joint fit: what each site's own scales leave (the default), or every rate and the noise.",
)
@noise_and_pace_options
@resampling_options("Resamples: by default 400 for each pair, or 999 with --joint.")
@out_option
@json_option
def command(
    panel: "Panel",
    joint: str | None,
    share: str | None,
    options: dict[str, Any],
    replicates: int | None,
    seed: int,
    out: pathlib.Path | None,
    as_json: bool,
    **grouping: Any,
) -> None:
    """Group the sites of a panel and fit each group's pooled data, or test one model for them all.

    FILE has a row for each site and time. Try: lvjax panel simulated_panel --out report
    """
    joint = joint or (share and DEFAULT_MODEL)
    if joint is not None and (given := typed_flags(grouping)):
        raise InputError(f"{given[0]} belongs to the grouping by regressions, which --joint replaces.")
    if joint is None and (given := typed_flags(NOISE_AND_PACE)):
        raise InputError(f"{given[0]} goes with --joint.")
    if named := grouping.pop("group"):
        if grouping["groups"] is not None:
            raise InputError("Either name the groups with --group, or give their number with --groups.")
        grouping["groups"] = _named_groups(named, panel)

    from ...panel.joint.fit import joint_test
    from ...panel.regressions.grouping import group_sites
    from ...report.folder import check_folder
    from ...report.panel_report import GROUP_TABLES, JOINT_TABLES, groups_report, joint_report

    if out is not None:
        check_folder(out, JOINT_TABLES if joint else GROUP_TABLES)
    resampling: dict[str, Any] = {"seed": seed, "progress": sys.stderr.isatty()}
    if replicates is not None:
        resampling["replicates"] = replicates
    result: Any
    if joint:
        result = joint_test(panel, joint, share=share or "scale-free", **options, **resampling)
    else:
        try:
            result = group_sites(panel, **grouping, **resampling)
        except InputError as error:
            is_plain = not typed_flags(["group", *grouping])  # --joint would refuse these
            if is_plain and "too short" in str(error) and _suits_a_joint_test(panel, options):
                raise InputError(f"{error} {_NEEDS_FEWER}") from None
            raise
    emit(result, as_json)
    if out is not None:
        deliver((joint_report if joint else groups_report)(panel, result), out)


def _suits_a_joint_test(panel: "Panel", options: dict[str, Any]) -> bool:
    from ...data.concrete import in_64_bit
    from ...panel.joint.setup import pose_sites

    try:
        stack, _ = in_64_bit(pose_sites)(panel.sites, {}, shares_all=False, alone=True, options=options)
    except InputError:
        return False
    return len(stack.whole) >= 2


def _named_groups(texts: tuple[str, ...], panel: "Panel") -> dict[str, list[str]]:
    """A name may be repeated, so a site with a comma in its name can be given alone."""
    groups: dict[str, list[str]] = {}
    for text in texts:
        name, equals, sites = (part.strip() for part in text.partition("="))
        if not equals:
            raise InputError(f"--group {text!r} is not of the form NAME=SITE,SITE.")
        is_one = sites in panel.sites or sites in panel.skipped
        groups.setdefault(name, []).extend([sites] if is_one else map(str.strip, sites.split(",")))
    return groups
