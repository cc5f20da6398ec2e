"""The counts of one series or many as a table, and what is unusual about them in a few words."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

_LIKE_THOUSANDS = re.compile(r"[1-9]\d{0,2}\.\d{3}")


def as_frame(members: Sequence[Any], names: Sequence[str]) -> pd.DataFrame:
    """Time and a column for each further name, then any errors, in the form that the reader takes."""
    times = np.concatenate([np.broadcast_to(one.times, one.prey.shape).ravel() for one in members])
    counts, limits, relative_errors = _stacked(members)
    table = pd.DataFrame(np.column_stack([times, *counts[: len(names) - 1]]), columns=list(names))
    for role, name in enumerate(names[1:]):
        if (censored := (counts[role] == 0) & (limits[role] > 0)).any():
            cells = counts[role].astype(object)
            cells[censored] = [_below(limit) for limit in limits[role, censored].tolist()]
            table.isetitem(1 + role, cells)
        if not np.isnan(relative_errors[role]).all():
            errors = np.where(counts[role] > 0, relative_errors[role] * counts[role], np.nan)
            table.insert(table.shape[1], f"{name}_se", errors, allow_duplicates=True)
    return table


def remarks(members: Sequence[Any]) -> list[str]:
    counts, limits, relative_errors = _stacked(members)
    censored = (counts == 0) & (limits > 0)
    repeated = sum(int((np.unique(one.times, return_counts=True)[1] > 1).sum()) for one in members)
    tallies = {
        "zero": (counts == 0).sum() - censored.sum(),
        "censored count": censored.sum(),
        "repeated time": repeated,
    }
    found = [f"{number} {what}{'s' * int(number > 1)}" for what, number in tallies.items() if number]
    return found if np.isnan(relative_errors).all() else [*found, "known errors"]


def _stacked(members: Sequence[Any]) -> list[np.ndarray]:
    """Counts, limits and relative errors, each of shape (2, all rows)."""
    parts = []
    for one in members:
        counts = np.stack([one.prey, one.predator], axis=-1)
        notes: list[Any] = [np.nan if note is None else note for note in (one.limits, one.relative_errors)]
        parts.append([np.broadcast_to(values, counts.shape).reshape(-1, 2) for values in (counts, *notes)])
    return [np.concatenate(layer).T for layer in zip(*parts, strict=True)]


def _below(limit: float) -> str:
    text = repr(limit).removesuffix(".0")
    return f"<{text}0" if _LIKE_THOUSANDS.fullmatch(text) else f"<{text}"
