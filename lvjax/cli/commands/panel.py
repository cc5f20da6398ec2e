"""`lvjax panel`: which sites can be pooled."""

import pathlib
import sys
from typing import TYPE_CHECKING, Any

import click

from ...dynamics.catalogue import DEFAULT_MODEL
from ...runtime.errors import InputError
from ..fitting import noise_and_pace_options
from ..models import MODEL_NAMES
from ..output import emit, json_option, replicates_type, seed_option
from ..reading import panel_source
from ..reporting import ReportingCommand, deliver, out_option

if TYPE_CHECKING:
    from ...data.panel import Panel

_DEFAULT = click.core.ParameterSource.DEFAULT


@click.command("panel", cls=ReportingCommand)
@panel_source
@click.option("--groups", type=click.IntRange(min=1), help="How many groups; by default the tests decide.")
@click.option(
    "--group",
    metavar="NAME=SITE,SITE",
    multiple=True,
    help="Pool these sites under this name, instead of finding groups. Repeat it for each group.",
)
@click.option(
    "--of",
    type=click.Choice(["coefficients", "variances"]),
    default="coefficients",
    help="What the sites of a group share.",
)
@click.option(
    "--model", type=click.Choice(["threshold", "linear"]), default="threshold", help="The regression."
)
@click.option(
    "--threshold",
    type=click.Choice(["search", "common", "frozen"]),
    default="search",
    help="In the resamples: search again, use one common threshold, or freeze them (rejects too often).",
)
@click.option("--lags", type=click.IntRange(min=1), help="By default 1 for two species and 2 for one.")
@click.option(
    "--standardize/--no-standardize", default=True, help="Give each log series mean 0 and variance 1."
)
@click.option(
    "--joint",
    type=click.Choice(MODEL_NAMES, case_sensitive=False),
    help="Instead of grouping, fit this model to all sites with shared rates, and test that.",
)
@click.option(
    "--share",
    type=click.Choice(["scale-free", "all"]),
    help="In a joint fit: what each site's own scales leave (the default), or every rate and the noise.",
)
@noise_and_pace_options
@click.option(
    "--replicates",
    type=replicates_type(1),
    help="Resamples: by default 400 for each pair, or 999 with --joint.",
)
@seed_option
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
    source = click.get_current_context().get_parameter_source
    given = [name for name in grouping if source(name) is not _DEFAULT]
    joint = joint or (share and DEFAULT_MODEL)
    if joint is not None and given:
        raise InputError(f"--{given[0]} belongs to the grouping by regressions, which --joint replaces.")
    if joint is None:
        for option in click.get_current_context().command.params:
            if option.name in (*options, "detection_limit") and source(option.name) is not _DEFAULT:
                raise InputError(f"{option.opts[0]} goes with --joint.")
    if named := grouping.pop("group"):
        if grouping["groups"] is not None:
            raise InputError("Either name the groups with --group, or give their number with --groups.")
        grouping["groups"] = _named_groups(named, panel)

    from ...panel.joint.fit import joint_test
    from ...panel.regressions.grouping import group_sites
    from ...report.folder import check_folder
    from ...report.panel_report import GROUP_TABLES, JOINT_TABLES, panel_report

    if out is not None:
        check_folder(out, JOINT_TABLES if joint else GROUP_TABLES)
    resampling: dict[str, Any] = {"seed": seed, "progress": sys.stderr.isatty()}
    if replicates is not None:
        resampling["replicates"] = replicates
    result = (
        joint_test(panel, joint, share=share or "scale-free", **options, **resampling)
        if joint
        else group_sites(panel, **grouping, **resampling)
    )
    emit(result, as_json)
    if out is not None:
        deliver(panel_report(panel, result), out)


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
