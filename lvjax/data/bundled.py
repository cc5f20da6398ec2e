"""The example data that ship with the package."""

from importlib import resources
from typing import Literal, overload

import pandas as pd

from ..runtime.errors import check_choice
from .panel import Panel
from .series import Series


@overload
def example(name: Literal["hare_lynx"]) -> Series: ...
@overload
def example(name: Literal["simulated_panel"]) -> Panel: ...
@overload
def example(name: str) -> Series | Panel: ...
def example(name: str) -> Series | Panel:
    """A bundled data set.

    "hare_lynx": Hudson's Bay Company pelts of snowshoe hare and Canada lynx, 1900-1920, in thousands.

    "simulated_panel": not real data. 18 invented sites over 25 years, with invented coordinates, drawn
    from three threshold models. A site's name (west, central or east) tells which.

    Args:
        name: "hare_lynx" or "simulated_panel".
    """
    check_choice("example", name, ["hare_lynx", "simulated_panel"])
    with (resources.files(__package__) / "examples" / f"{name}.csv").open(encoding="utf-8") as file:
        table = pd.read_csv(file, comment="#")
    if "site" not in table:
        return Series(*table.to_numpy().T, names=list(table.columns))
    names = list(table.columns[1:4])
    sites = table.groupby("site", sort=False)
    return Panel(
        {site: Series(*rows[names].to_numpy().T, names=names) for site, rows in sites},
        coordinates={site: rows[["longitude", "latitude"]].to_numpy()[0] for site, rows in sites},
        names=names,
    )
