"""What a result says about where its test misses its level. scripts/panel_sizes.py has the figures."""

from .autoregression import Sites
from .whole_series import has_clear_regimes

THRESHOLD_NOTES = {
    "search": "Thresholds are searched again in every resample.",
    "common": "All fits use the pooled fit's threshold, so the test of variances rejects somewhat too often.",
    "frozen": "Thresholds are frozen in the resamples, so the test of coefficients rejects far too often.",
}


def level_note(of: str, standardized: bool, whole_series: bool) -> str:
    if not standardized:
        tails = ", above all if the errors have heavy tails" if of == "variances" else ""
        return f"In short series the test can reject too often{tails}."
    if of == "coefficients":
        return (
            "On standardised counts, the test of coefficients rejects too often if the regimes differ "
            "sharply or the counts wander with no steady mean. It can also reject too seldom, above all "
            "in the linear model."
        )
    return "On standardised counts, the test of variances compares the shares that are left unexplained. " + (
        "It rejects too often if the counts wander with no steady mean, and too seldom if the cycles are "
        "very regular or the past explains almost nothing."
        if whole_series
        else "With frozen thresholds or a model of your own, it can reject several times too often."
    )


def sharp_regimes_note(sites: Sites) -> str:
    """Standardising moves each site's threshold by its own mean, which fixed regressors cannot show."""
    sharp = sum(map(has_clear_regimes, sites.regressions.values()))
    if 2 * sharp < len(sites.regressions):
        return ""
    return (
        f"The regimes differ sharply at {sharp} of {len(sites.regressions)} sites. Standardising then makes "
        "equal sites look different, and the test of coefficients can reject far too often. If the sites "
        "count in the same units, do not standardise."
    )
