"""Simulated changes that a test does not look for, so that its power tells nothing about them."""

import numpy as np

from ...dynamics.model import parameter_units
from ...runtime.errors import listing
from ..scenario import Scenario

_NO_POWER = "so the study does not measure its power to find that change."


def _changed(scenario: Scenario) -> dict[str, float]:
    """A factor of 1, or a change at no site, is the usual way to study a test's size."""
    if (change := scenario.change) is None or change.sites == 0:
        return {}
    return {name: factor for name, factor in change.factors.items() if factor != 1}


def by_rate_change_test(scenario: Scenario) -> str | None:
    tested = scenario.options.get("rates")
    if tested is None or not _changed(scenario) or _changed(scenario).keys() & set(np.atleast_1d(tested)):
        return None
    return f"The test's rates do not include {listing(_changed(scenario))}, {_NO_POWER} Leave out rates."


def by_comparing_sites(scenario: Scenario) -> str | None:
    if not _changed(scenario) or scenario.change is None or scenario.change.time is None:
        return None
    return (
        f"The test compares sites, and a change at a time strikes them all alike, {_NO_POWER} Give the "
        "change a number of sites in place of its time."
    )


def by_joint_test(scenario: Scenario) -> str | None:
    if (words := by_comparing_sites(scenario)) or scenario.options.get("share") == "all":
        return words
    changed, model = _changed(scenario), scenario.process.model
    unseen = [name for name in changed if name == "sigma"]
    units = parameter_units(type(model))
    if units is not None and not model.signed and scenario.fitted_kind is type(model):
        scales = np.array(list(units.values()), float)[:, :2]

        def is_rescaling(names: list[str]) -> bool:
            with np.errstate(all="ignore"):
                logs = np.log([changed[name] if name in names else 1 for name in units])
            return np.allclose(scales @ np.linalg.pinv(scales) @ logs, logs)

        whole = is_rescaling(list(changed))
        unseen = [name for name in changed if whole or is_rescaling([name])]
    if not unseen:
        return None
    return (
        f"By default the joint test gives each site its own noise and its own scale for each species. They "
        f'absorb the change of {listing(unseen)}, {_NO_POWER} To compare every parameter, set share = "all" '
        "in the analysis."
    )
