"""One cell of a study's grid, and the series that are drawn in it."""

import copy
import dataclasses
import functools
import hashlib
import json
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ..data.checks import check_counts
from ..data.series import Series, log_counts
from ..dynamics.catalogue import MODELS
from ..dynamics.model import Model, scalar_parameters
from ..kernels.compiling import capacity, compiled
from ..process.disturbed import Disturbed
from ..process.noise import replicate_key
from ..process.observation import Poisson
from ..process.on_demand import Drawn, drawn_logs
from ..process.process import Process
from ..process.simulation import disturbed_replicates, simulate_replicates
from ..process.specification import solved_log_path
from ..reading.options import ROLES
from ..runtime.errors import check_choice
from .values import with_values

READING = ("zeros", "only")  # options of the reader, which every analysis that fits takes too


class Change(NamedTuple):
    """Values multiplied by `factors`, either from a time on or at the last few sites of a panel."""

    factors: Mapping[str, float]
    time: float | None = None
    sites: int | None = None


def derived_seed(seed: int, label: Any) -> int:
    """A seed for a stream of its own, the same on every machine."""
    digest = hashlib.sha256(json.dumps([seed, label], sort_keys=True).encode()).digest()
    return int.from_bytes(digest[:8]) >> 1


def _with_each_species(data: Series, change: Callable[[int, np.ndarray], np.ndarray]) -> Series:
    changed = copy.copy(data.stored if isinstance(data, Drawn) else data)  # which knows what collapsed
    for species, role in enumerate(ROLES):
        vars(changed)[role] = change(species, getattr(changed, role))
    return changed


def _uniforms(length: int, seed: Array, numbers: Array) -> Array:
    return jax.vmap(lambda number: jax.random.uniform(replicate_key(seed, number), (length, 2)).T)(numbers)


@dataclasses.dataclass(frozen=True, eq=False)
class Scenario:
    """All that a block of replicates needs, so that a worker needs nothing else.

    Attributes:
        values: what was varied.
        process, stated: the truth here, and the study's process before anything was varied.
        options: the analysis's arguments.
        missing: the chance that a count is lost.
    """

    values: Mapping[str, Any]
    process: Process
    stated: Process
    times: np.ndarray
    change: Change | None
    options: Mapping[str, Any]
    seed: int
    alpha: float
    missing: float = 0.0

    @property
    def sites(self) -> int | None:
        return self.options.get("sites")

    @property
    def analysis_options(self) -> dict[str, Any]:
        """Those that `as_read` does not apply."""
        return {name: value for name, value in self.options.items() if name not in READING}

    @property
    def fitted_kind(self) -> Any:
        model, start = self.options.get("model"), self.options.get("start")
        if isinstance(start, Process | Model):
            return type(start.model if isinstance(start, Process) else start)
        return MODELS.get(model.lower()) if isinstance(model, str) else model or type(self.process.model)

    @property
    def start(self) -> str:
        """Where fits start: "truth", "search", or "given" for a user's own start."""
        start = self.options.get("start", "truth")
        if isinstance(start, Process | Model):
            return "given"
        check_choice("start", start, ("truth", "search"))
        return start if self.fitted_kind is type(self.process.model) else "search"

    def changed_process(self) -> Process:
        """The process after the change, or at the sites that differ."""
        assert self.change is not None
        process, time = self.process, self.change.time
        before = scalar_parameters(process.model) | {"sigma": process.noise.sigma}
        changed = with_values(process, {name: before[name] * by for name, by in self.change.factors.items()})
        if time is None:
            return changed
        return dataclasses.replace(changed, initial=np.exp(solved_log_path(process, [time])[0]), origin=time)

    def log_path(self) -> np.ndarray:
        """(n, 2), with the state carrying on across a change in time."""
        path = solved_log_path(self.process, self.times).copy()
        if self.change is not None and self.change.time is not None:
            after = self.times > self.change.time
            path[after] = solved_log_path(self.changed_process(), self.times[after])
        return path

    def simulate(self, numbers: np.ndarray) -> Series:
        """The replicates with these numbers. A panel has a row for each site of each, site by site."""
        data = self.as_read(self._complete(numbers))
        if not self.missing:
            return data
        sites = range(self.sites or 1)
        lost = np.vstack([self._lost(numbers, derived_seed(self.seed, ["missing", site])) for site in sites])
        return _with_each_species(data, lambda species, counts: np.where(lost[:, species], np.nan, counts))

    @property
    def hidden(self) -> int | None:
        only = self.options.get("only")
        return None if only is None else 1 - ROLES.index(check_choice("value of only", only, ROLES))

    @property
    def keeps_zeros(self) -> bool:
        return bool(self.options.get("zeros", "keep") == "keep")

    def as_read(self, data: Series) -> Series:
        """After the options `zeros` and `only`, which mean what they do to the reader."""

        def read(species: int, counts: np.ndarray) -> np.ndarray:
            counts = counts + (np.nan if species == self.hidden else 0)
            check_counts(ROLES[species], self.times, counts, self.options.get("zeros", "keep"))
            return counts

        return data if self.keeps_zeros and self.hidden is None else _with_each_species(data, read)

    def _lost(self, numbers: np.ndarray, seed: int) -> np.ndarray:
        """(replicates, 2, n). A longer series loses the same counts among its first."""
        kernel, labels = compiled(_uniforms, capacity(len(self.times))), numbers.astype(np.uint32)
        return drawn_logs(functools.partial(kernel, np.uint64(seed)), labels, len(self.times)) < self.missing

    def _complete(self, numbers: np.ndarray) -> Series:
        if self.sites is None:
            return self._series(numbers, self.seed)
        alike = self.sites - ((self.change and self.change.sites) or 0)
        sites = [
            self._series(numbers, derived_seed(self.seed, site), differs=site >= alike)
            for site in range(self.sites)
        ]
        if isinstance(sites[0], Disturbed):
            logs = np.vstack([log_counts(site).swapaxes(1, 2) for site in sites])
            return Disturbed.of(self.times, logs, whole=isinstance(self.process.observation, Poisson))
        return Series(self.times, np.vstack([s.prey for s in sites]), np.vstack([s.predator for s in sites]))

    def _series(self, numbers: np.ndarray, seed: int, differs: bool = False) -> Series:
        process = self.changed_process() if differs else self.process
        if self.change is None or self.change.time is None:
            return simulate_replicates(process, self.times, seed, numbers)
        if process.process_noise is None:
            return simulate_replicates(process, self.times, seed, numbers, self.log_path())
        after = self.change.time, self.changed_process().model
        return disturbed_replicates(process, self.times, seed, numbers, after)
