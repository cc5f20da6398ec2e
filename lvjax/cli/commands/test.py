"""lvjax test"""

from typing import Any

import click

from ...runtime.errors import InputError
from ..fitting import fit_options
from ..models import assignments_option, build_process
from ..output import emit, json_option, resampling_options
from ..reading import series_source

_RATIOS = ("efficiency", "mean_ratio")
_KNOWN = "the model's values, prey0 and predator0 (at the first time), sigma, and optionally phi and rho"


@click.command("test")
@series_source
@click.option("--null", "--efficiency", "efficiency", type=float, help="Test this value of gain/attack.")
@click.option("--mean-ratio", type=float, help="Test this ratio of the predator's cycle mean to the prey's.")
@click.option("--change-at", type=float, metavar="TIME", help="Test whether the rates changed at this time.")
@assignments_option("--value", "values", "Test that a parameter has this value. May be repeated.")
@assignments_option("--against", "against", "Test the process in --known against itself with these values.")
@assignments_option("--known", "known", f"For an exact test: {_KNOWN}.")
@click.option(
    "--alternative",
    type=click.Choice(["two-sided", "greater", "less"]),
    help="For an efficiency or a mean ratio.  [default: two-sided]",
)
@click.option(
    "--rate", "rates", multiple=True, help="With --change-at: a rate that may change; by default all."
)
@click.option(
    "--method",
    type=click.Choice(["bootstrap", "likelihood-ratio", "wald", "plug-in", "closed-orbit", "exact"]),
    help="Where the p-value comes from.  [default: bootstrap; exact with --known]",
)
@resampling_options("Bootstrap resamples.", default=999)
@fit_options
@json_option
def command(data: Any, options: dict[str, Any], as_json: bool, **given: Any) -> None:
    """Test a hypothesis about the counts in FILE.

    \b
    lvjax test hare_lynx --efficiency 0.5 --alternative greater
    lvjax test hare_lynx --change-at 1910 --rate death
    lvjax test hare_lynx --value growth=0.5,death=0.8
    lvjax test hare_lynx --value tau=0        (is there any process noise?)
    """
    asked = [name for name in (*_RATIOS, "change_at", "values", "against") if given[name] not in (None, {})]
    if len(asked) != 1:
        raise InputError(
            "Give exactly one of --efficiency, --mean-ratio, --change-at, --value and --against."
        )
    (question,) = asked
    about_ratio = question in _RATIOS
    allowed = {
        "alternative": about_ratio,
        "rates": question == "change_at",
        "known": about_ratio or question == "against",
    }
    for name, fits in allowed.items():
        if given[name] and not fits:
            raise InputError(f"--{name.removesuffix('s')} does not go with this test; see lvjax test --help.")
    emit(_run(question, data, options, given), as_json)


def _run(question: str, data: Any, options: dict[str, Any], given: dict[str, Any]) -> Any:
    from ...inference.change import change_test, rate_change_test
    from ...inference.nested import likelihood_ratio_test
    from ...pairs.efficiency import efficiency_test

    method, known = given["method"], None
    how = {"replicates": given["replicates"], "seed": given["seed"], "progress": True}
    if given["known"] or question == "against":
        model, pace = options.pop("model"), options.pop("pace")
        if any(options.values()) or method not in (None, "exact"):
            raise InputError(
                "An exact test fits nothing, so it takes no other method and no options of a fit."
            )
        if not given["known"]:
            raise InputError(f"--against needs the null process in --known: {_KNOWN}.")
        known = build_process(model, given["known"], "--known", data.times[0], pace)
        if question == "against":
            other = build_process(model, given["known"] | given["against"], "--known", data.times[0], pace)
            return change_test(data, known, other)
    how |= options | {"method": method or (None if question in _RATIOS else "bootstrap")}
    if question == "change_at":
        rates = [name for text in given["rates"] for name in text.replace("-", "_").split(",")] or None
        return rate_change_test(data, given[question], rates=rates, **how)
    if question == "values":
        return likelihood_ratio_test(data, given[question], **how)
    alternative = given["alternative"] or "two-sided"
    return efficiency_test(data, given[question], of=question, alternative=alternative, known=known, **how)
