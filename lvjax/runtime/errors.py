"""The error and the warning that users see, and the argument checks that analyses share."""

import difflib
import math
import numbers
import os
import sys
import warnings
from collections.abc import Collection, Iterable
from typing import Any

# The most of each count, by the name of its argument. docs/reference.md states them. They are above all real
# use, and catch a slip of the finger before it takes all the memory or years of work.
MOST = {
    "replicates": 20_000_000,
    "first_replicate": 4_000_000_000,  # a replicate's number must fit 32 bits
    "iterations": 100_000_000,
    "window": 1_000_000,
    "lags": 1_000,
    "sites": 5_000,
    "threads": 4_096,
    "chunk": 262_144,
    "times": 100_000,  # of a series that is fitted
    "values": 10_000,  # of a profile
}
# The solver's work on one path. It takes a step or more to every typical gap that a series spans, so a longer
# series is refused. A fit that comes to need more steps counts as too stiff.
MOST_GAPS, MOST_STEPS = 200_000, 5_000_000


class InputError(ValueError):
    """The data or arguments cannot be used. The message names the cause."""


class LvjaxWarning(UserWarning):
    """The result stands, but should be read with the stated care."""


def warn(message: str) -> None:
    """Issue a warning that points at the first caller outside this package."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, LvjaxWarning, stacklevel=level)


def listing(items: Iterable[object], most: int = 8) -> str:
    """'a, b, c and 4 more'."""
    words = [str(item) for item in items]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")


def check_choice(what: str, value: Any, choices: Collection[str]) -> str:
    """Refuse a value that is not among the choices, and suggest the nearest."""
    if isinstance(value, str) and value in choices:
        return value
    nearest = difflib.get_close_matches(str(value), list(choices), n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise InputError(f"Unknown {what} {value!r}; choose from {listing(choices, most=20)}.{hint}")


def check_count(name: str, value: Any, least: int = 1, most: float | None = None) -> int:
    """Refuse what is no whole number from `least` to `most`, which by default is the name's in `MOST`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if int(value) > (most := MOST.get(name, math.inf) if most is None else most):
        raise InputError(f"{name} can be at most {most:,}, which is the limit, not {int(value):,}.")
    return int(value)


def check_memory(what: str, size: int) -> None:
    """Refuse results of `size` bytes that would not fit. They are copied at least once, so they get half."""
    if not hasattr(os, "sysconf"):
        return  # Windows never promises memory that it lacks, so a MemoryError comes at once
    if size > (room := os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2):
        raise InputError(
            f"{what} would take {size / 1e9:,.1f} GB, and the limit is half of this machine's memory "
            f"({room / 1e9:,.1f} GB). Use fewer replicates or times, or a study, which works in blocks."
        )


def check_seed(seed: Any) -> int:
    if check_count("seed", seed, least=0) >= 2**63:
        raise InputError(f"seed must be below 2**63, not {seed}.")
    return int(seed)


def check_probability(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must lie strictly between 0 and 1, not {value!r}.")
    return float(value)


def check_solver(solver: Any) -> Any:
    if solver is not None:
        import diffrax

        if not isinstance(solver, diffrax.AbstractSolver):
            raise InputError(f"solver must be one of Diffrax's, such as diffrax.Kvaerno5(), not {solver!r}.")
    return solver
