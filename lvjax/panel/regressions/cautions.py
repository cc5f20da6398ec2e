"""What a result says about where its test misses its level. scripts/panel_sizes.py has the figures."""

THRESHOLD_NOTES = {
    "search": "Thresholds are searched again in every resample.",
    "common": "All fits use the pooled fit's threshold, so the test of variances rejects somewhat too often.",
    "frozen": "Thresholds are frozen in the resamples, so the test of coefficients rejects far too often.",
}


def level_note(of: str, standardized: bool, whole_series: bool) -> str:
    if not standardized:
        tails = ", above all if the errors have heavy tails" if of == "variances" else ""
        return f"In short series the test can reject too often{tails}."
    shares = "On standardised counts, the test of variances compares the shares that are left unexplained. "
    if not whole_series:
        note = (
            "With frozen thresholds or a model of your own, standardising can make the test miss its level "
            "by far. If the sites count in the same units, give standardize=False (--no-standardize)."
        )
    elif of == "variances":
        note = (
            "It rejects too often if the counts wander with no steady mean, and too seldom if the cycles are "
            "very regular or the past explains almost nothing."
        )
    else:
        note = "The test of coefficients rejects too seldom if the cycles are very regular."
    return shares * (of == "variances") + note
