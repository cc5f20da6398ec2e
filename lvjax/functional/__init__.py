"""Simulations, fits and exact tests for use inside your own `jit`, `vmap` and `grad`.

These functions take and return arrays and pytrees, follow your precision setting, and never raise on values:
what fails is NaN, and a fit says why in its status. They do not search, warn or print.
"""

from .exact_tests import change_power, change_statistic, efficiency_power, efficiency_statistic
from .fit import fit
from .information import information
from .simulate import simulate

__all__ = [
    "change_power",
    "change_statistic",
    "efficiency_power",
    "efficiency_statistic",
    "fit",
    "information",
    "simulate",
]
