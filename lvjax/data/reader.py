"""Read a series or a panel from a file or a DataFrame."""

import os
from typing import Any

import pandas as pd

from .bundled import example
from .series import Series, Zeros


def read(
    source: Any,
    *,
    time: str | None = None,
    prey: str | None = None,
    predator: str | None = None,
    zeros: Zeros = "refuse",
) -> Series:
    """Read a clean table whose columns are time, prey and predator, unless named otherwise."""
    if isinstance(source, str) and not os.path.exists(source):
        return example(source)
    table = source if isinstance(source, pd.DataFrame) else pd.read_csv(source)
    names = [name or table.columns[place] for place, name in enumerate((time, prey, predator))]
    return Series(*(table[name] for name in names), zeros=zeros, names=names)


def read_panel(
    source: Any,
    *,
    site: str | None = None,
    time: str | None = None,
    prey: str | None = None,
    predator: str | None = None,
    zeros: Zeros = "refuse",
) -> Any:
    """Read a clean table in long form with a site column."""
    from .panel import Panel

    if isinstance(source, str) and not os.path.exists(source):
        return example(source)
    table = source if isinstance(source, pd.DataFrame) else pd.read_csv(source)
    sites = {
        str(name): read(
            rows.drop(columns=site or "site"), time=time, prey=prey, predator=predator, zeros=zeros
        )
        for name, rows in table.groupby(site or "site", sort=False)
    }
    return Panel(sites, names=next(iter(sites.values())).names)
