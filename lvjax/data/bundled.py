"""The example data that ship with the package."""

from importlib import resources

import numpy as np

from ..errors import check_choice
from .series import Series


def example(name: str) -> Series:
    """A bundled data set.

    "hare_lynx": Hudson's Bay Company pelts of snowshoe hare and Canada lynx, 1900-1920, in thousands.
    """
    check_choice("example", name, ["hare_lynx"])
    header, *rows = (resources.files(__package__) / "examples" / f"{name}.csv").read_text().splitlines()
    return Series(*np.loadtxt(rows, delimiter=",").T, names=header.split(","))
