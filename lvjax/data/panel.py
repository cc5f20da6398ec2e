"""Series of counts from many sites."""

import dataclasses
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from ..runtime.errors import InputError, listing
from ..runtime.tracing import refuse_traced
from .checks import as_numbers
from .display import as_frame, remarks
from .series import Series


@dataclasses.dataclass(frozen=True, init=False, repr=False, eq=False)
class Panel:
    """One series for each of several sites. The sites need not share their times.

    Args:
        sites: site name -> Series. In a panel of one species the predator is all NaN.
        coordinates: site name -> (longitude, latitude), for some or all of the sites.
        names: labels of the time, the prey and the predator.
        skipped: site name -> why its rows could not be used. Results show these.

    >>> Panel({"north": Series([1, 2, 3], [30, 47, 70], [4, 6, 10])})
    Panel(1 site from 1 to 3, prey='prey', predator='predator')
    """

    sites: Mapping[str, Series]
    coordinates: Mapping[str, tuple[float, float]] | None
    names: tuple[str, str, str]
    skipped: Mapping[str, str]

    def __init__(
        self,
        sites: Mapping[Any, Series],
        *,
        coordinates: Mapping[Any, Sequence[float]] | None = None,
        names: Sequence[str] = ("time", "prey", "predator"),
        skipped: Mapping[Any, str] | None = None,
    ) -> None:
        named = _by_name("sites", sites)
        refuse_traced(named)
        if not named:
            raise InputError("A panel needs at least one site.")
        for site, series in named.items():
            if not isinstance(series, Series) or series.replicates is not None:
                raise InputError(f"Site {site!r} must be one Series, not {series!r:.60}.")
        if isinstance(names, str) or len(names) != 3:
            raise InputError("names must be three labels: of the time, the prey and the predator.")
        reasons = {site: str(reason) for site, reason in _by_name("skipped", skipped or {}).items()}
        places = _by_name("coordinates", coordinates or {})
        if unknown := [site for site in places if site not in named and site not in reasons]:
            raise InputError(f"There are coordinates but no series for {listing(unknown)}.")
        places = {site: _as_place(site, place) for site, place in places.items()}
        object.__setattr__(self, "sites", MappingProxyType(named))
        object.__setattr__(self, "coordinates", MappingProxyType(places) if places else None)
        object.__setattr__(self, "names", tuple(str(name) for name in names))
        object.__setattr__(self, "skipped", MappingProxyType(reasons))

    def to_frame(self) -> pd.DataFrame:
        """The counts in long form: site, time, each observed species, any errors and coordinates."""
        series = list(self.sites.values())
        sites = np.repeat(list(self.sites), [len(one.times) for one in series])
        table = as_frame(series, self.names[: 2 if self._has_one_species() else 3])
        table.insert(0, "site", sites, allow_duplicates=True)
        if self.coordinates:
            table[["longitude", "latitude"]] = [self.coordinates.get(site, (np.nan,) * 2) for site in sites]
        return table

    def _has_one_species(self) -> bool:
        return all(np.isnan(series.predator).all() for series in self.sites.values())

    def __repr__(self) -> str:
        times = np.concatenate([series.times for series in self.sites.values()])
        prey, predator = self.names[1:]
        parts = [
            f"{len(self.sites)} site{'s' * (len(self.sites) > 1)} from {times.min():g} to {times.max():g}",
            f"species={prey!r}" if self._has_one_species() else f"prey={prey!r}, predator={predator!r}",
            *remarks(list(self.sites.values())),
            "with coordinates" if self.coordinates else "",
            f"{len(self.skipped)} skipped" if self.skipped else "",
        ]
        return f"Panel({', '.join(filter(None, parts))})"

    def __getstate__(self) -> dict[str, Any]:
        # Read-only views cannot be pickled.
        fields = vars(self).items()
        return {name: dict(value) if isinstance(value, Mapping) else value for name, value in fields}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Panel.__init__(self, **state)


def _by_name(what: str, mapping: Any) -> dict[str, Any]:
    if not isinstance(mapping, Mapping):
        raise InputError(f"{what} must be a mapping from site names, not a {type(mapping).__name__}.")
    named = {str(site): value for site, value in mapping.items()}
    if len(named) < len(mapping):
        raise InputError(f"Two keys of {what} read the same as text; give each site its own name.")
    return named


def _as_place(site: str, place: Any) -> tuple[float, float]:
    numbers = as_numbers(f"The coordinates of site {site!r}", place)
    if numbers.shape != (2,) or not np.isfinite(numbers).all():
        raise InputError(f"The coordinates of site {site!r} must be (longitude, latitude), not {place!r}.")
    return float(numbers[0]), float(numbers[1])
