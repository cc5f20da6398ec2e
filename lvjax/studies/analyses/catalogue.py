"""The built-in analyses by name, and the ways in which users can ask for one."""

import functools
from collections.abc import Mapping
from typing import Any

from ...runtime.errors import InputError, check_choice
from .analysis import Analysis
from .estimators import Comparisons, Fits, Isoclines
from .hypothesis_tests import Change, Efficiency, Joint, LikelihoodRatio, PanelStructure, RateChange
from .intervals import Bootstraps, Forecasts, Profiles

_BY_FUNCTION = Fits, Efficiency, LikelihoodRatio, Change, RateChange, Comparisons, Isoclines
_BY_NAME_ONLY = Bootstraps, Profiles, Forecasts, PanelStructure, Joint  # these take a fit or a panel
BUILT_IN = {kind.name: kind() for kind in (*_BY_FUNCTION, *_BY_NAME_ONLY)}
_FIT_FLAGS = ("independent", "sigma_per_species", "process_noise", "estimate_pace", "grouped")
_TEST_FLAGS = ("shortcut", "standardize")


def built_in(request: Any) -> tuple[Analysis | None, dict[str, Any]]:
    """The analysis and its options; None for a user's own function."""
    if callable(request):
        plain = isinstance(request, functools.partial) and not request.args
        function, options = (request.func, request.keywords) if plain else (request, {})
        found = next((kind() for kind in _BY_FUNCTION if kind.function is function), None)
        return found, _given(options) if found else {}
    table = {"name": request} if isinstance(request, str) else request
    if not isinstance(table, Mapping) or "name" not in table:
        raise InputError(
            'The analysis needs a name, such as "fit", beside any arguments. In Python it can also be a JAX '
            "function of one Series."
        )
    options = _given(table)
    return BUILT_IN[check_choice("analysis", options.pop("name", None), BUILT_IN)], options


def _given(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def check_flags(options: Mapping[str, Any]) -> None:
    """In a file, "false" in quotes would count as true."""
    for name in _FIT_FLAGS + _TEST_FLAGS:
        if not isinstance(options.get(name, False), bool):
            raise InputError(f"{name} must be true or false, not {options[name]!r}.")
