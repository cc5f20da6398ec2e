"""One estimation problem: the model, the times and the constraints, in the form that the core takes.

A point is theta (see `Curve`) followed by psi (see `filtering`). Points lie along the last axis.
"""

import dataclasses
import functools
import numbers
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from ..compiling import padded
from ..dynamics.lotka_volterra import LotkaVolterra
from ..dynamics.model import Model
from ..dynamics.pace import CosinePace, Pace, clock, is_steady
from ..errors import InputError, check_choice
from ..noise import OUNoise
from ..process import Process, solved_log_path
from .constraints import Subspace
from .core.curve import Curve, Grid
from .core.noise_step import NoiseLimits

LEAST_SIGMA = 1e-6
MOST_RHO = 0.999
MOST_AMPLITUDE = 0.99
# Decay over the smallest gap. At the first the errors count as independent; the second makes that exact.
_FORGETFUL, _INDEPENDENT = 14.0, 1000.0


def check_mean_ratio(pace: Pace | None, estimated: bool = False) -> None:
    """Refuse the mean ratio under a pace that varies."""
    if estimated or not is_steady(pace):
        raise InputError(
            "mean_ratio cannot be tested or fixed under a pace. The populations linger where the pace is "
            "slow, so the ratio of their cycle means is not efficiency x growth/death, and differs from "
            "cycle to cycle. Use the efficiency, which a pace leaves alone."
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    curve: Curve
    times: np.ndarray
    sigma_per_species: bool = False
    fixed: Mapping[str, float] = dataclasses.field(default_factory=dict)
    pace: Pace | None = None  # with `curve.paced`, a cosine whose amplitude and phase are only a start
    change_time: float | None = None
    held: tuple[str, ...] = ()  # kept wherever each fit starts, so the value may differ between fits
    ratios: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)  # more `quantities`
    typical_gap: float | None = None  # by default the median; given where counts are missing
    still: bool = False  # the path stays at its initial state: the model of no dynamics

    def __post_init__(self) -> None:
        if "mean_ratio" in self.fixed and self.curve.coordinates.kind is LotkaVolterra:
            check_mean_ratio(self.pace, self.curve.paced)
        for name, value in self.fixed.items():
            check_choice("parameter", name, self.quantities)
            self._check_value(name, value)
        self.ties  # noqa: B018 (refuses constraints that clash)

    def fixing(self, fixed: Mapping[str, float]) -> Self:
        return dataclasses.replace(self, fixed={**self.fixed, **fixed})

    def at_times(self, times: np.ndarray) -> Self:
        """The problem at other increasing times from the same first one. Points keep their meaning."""
        return dataclasses.replace(self, times=times, typical_gap=self.gap)

    def holding(self, *names: str) -> Self:
        return dataclasses.replace(self, held=(*self.held, *names))

    @functools.cached_property
    def names(self) -> list[str]:
        sigmas = ["sigma_prey", "sigma_predator"] if self.sigma_per_species else ["sigma"]
        names = [*self.curve.names, *sigmas, "phi", "rho"]
        if clashes := {name for name in names if names.count(name) > 1}:
            raise InputError(
                f"A model's parameter cannot be called {min(clashes)!r}; the fit uses that name."
            )
        return names

    @functools.cached_property
    def size(self) -> int:
        """Of theta."""
        return len(self.curve.names)

    @functools.cached_property
    def logged(self) -> np.ndarray:
        return np.array([*self.curve.logged, *[True] * (1 + self.sigma_per_species), False, False])

    @functools.cached_property
    def quantities(self) -> dict[str, np.ndarray]:
        """What can be fixed, each as weights on a point: the parameters, and ratios of them."""
        unit = dict(zip(self.names, np.eye(len(self.names)), strict=True))
        ratios = dict(self.ratios)
        if all(name in unit and self.is_logged(name) for name in ("gain", "attack")):
            ratios["efficiency"] = unit["gain"] - unit["attack"]
        if self.curve.coordinates.kind is LotkaVolterra:  # of the predator's cycle mean to the prey's
            ratios["mean_ratio"] = ratios["efficiency"] + unit["growth"] - unit["death"]
        return unit | {name: weights for name, weights in ratios.items() if name not in unit}

    @property
    def has_efficiency(self) -> bool:
        return "efficiency" in self.quantities and "efficiency" not in self.names

    def is_logged(self, name: str) -> bool:
        return name not in self.names or bool(self.logged[self.names.index(name)])

    @functools.cached_property
    def gap(self) -> float:
        """The typical time between observations."""
        return self.typical_gap or float(np.median(np.diff(self.times)))

    @functools.cached_property
    def gaps(self) -> np.ndarray:
        """In typical gaps, with the rounding of decimal times removed."""
        gaps = np.diff(self.times) / self.gap
        return np.where(np.abs(gaps - 1) < 1e-9, 1, gaps)

    @functools.cached_property
    def equations(self) -> dict[str, tuple[np.ndarray, float]]:
        """For each fixed quantity, its weights and the value of their product with a point."""
        ordered = (name for name in self.quantities if name in self.fixed)
        return {name: (self.quantities[name], self.coordinate(name, self.fixed[name])) for name in ordered}

    def _check_value(self, name: str, value: Any) -> None:
        if not isinstance(value, numbers.Real) or not np.isfinite(float(value)):
            raise InputError(f"{name} must be fixed at one finite number, not {value!r}.")
        if name in ("phi", "rho"):
            OUNoise(sigma=1, **{name: value})
        elif name == "pace_amplitude":
            CosinePace(amplitude=value, period=1)
        elif self.is_logged(name) and not float(value) > 0:
            raise InputError(f"{name} must be positive, not {value}.")

    def coordinate(self, name: str, value: float) -> float:
        if name == "phi":
            rate = -np.log(value) * self.gap if value > 0 else np.inf
            return float(np.log(min(rate, _INDEPENDENT / self.gaps.min())))
        return float(np.log(value)) if self.is_logged(name) else float(value)

    @functools.cached_property
    def ties(self) -> np.ndarray:
        """Column j: how a point moves with its free coordinate j; zero where j is not free."""
        held = {name: (self.quantities[name], 0.0) for name in self.held}
        return Subspace.where(len(self.names), self.equations | held).ties

    @functools.cached_property
    def free(self) -> np.ndarray:
        return np.count_nonzero(self.ties, axis=0) > 0

    @functools.cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        limits = {
            "pace_amplitude": (-MOST_AMPLITUDE, MOST_AMPLITUDE),
            "phi": (np.log(0.01 / self.gaps.sum()), np.log(_FORGETFUL / self.gaps.min())),
            "rho": (-MOST_RHO, MOST_RHO),
        } | dict.fromkeys(self.names[self.size : -2], (np.log(LEAST_SIGMA), np.inf))
        lower, upper = np.array([limits.get(name, (-np.inf, np.inf)) for name in self.names]).T
        return lower, upper

    def admissible(self, points: np.ndarray) -> np.ndarray:
        """The points moved inside the bounds, with the constrained coordinates overwritten."""
        points = np.clip(points, *self.bounds)
        if not self.fixed:
            return points
        ties, offset = Subspace.where(len(self.names), self.equations)
        return points @ ties.T + offset

    def noise_limits(self) -> NoiseLimits:
        noise = slice(self.size, None)
        return NoiseLimits(self.free[noise], self.bounds[0][noise], self.bounds[1][noise], self.gaps.min())

    @functools.cached_property
    def elapsed(self) -> np.ndarray:
        """(regimes, n): the model's clock since the first time, held still outside each regime."""
        first, change = self.times[0], self.change_time
        regimes = (
            [self.times]
            if change is None
            else [np.minimum(self.times, change), np.maximum(self.times, change)]
        )
        known = None if self.curve.paced else self.pace
        return np.stack(
            [np.asarray(clock(known, first, padded(times) - first))[: len(times)] for times in regimes]
        )

    def grid(self, density: float, count: int | None = None) -> Grid:
        """The first `count` times, with `density` solver steps to a typical gap."""
        durations = np.diff(self.elapsed, prepend=self.elapsed[:, :1])
        typical = self.gap * durations.sum() / (self.times[-1] - self.times[0])
        steps = np.ceil(density * durations / typical * (1 - 1e-9)).astype(int) * (not self.still)
        frequency = 2 * np.pi / self.pace.period if self.curve.paced else 0.0  # type: ignore[union-attr]
        return Grid(
            np.int64(count or len(self.times)),
            padded(np.r_[1e6 * self.gaps.sum(), self.gaps]),
            padded(self.elapsed),
            padded(steps, 0),
            np.float64(frequency),
            np.float64(frequency * self.times[0] % (2 * np.pi)),
        )

    def memory(self, points: np.ndarray) -> np.ndarray:
        """The errors' correlation over a typical gap."""
        log_rate = points[..., -2]
        forgetful = (log_rate >= self.bounds[1][-2] - 1e-6) & ("phi" not in self.fixed)
        return np.where(forgetful, 0, np.exp(-np.exp(log_rate)))

    def values(self, points: np.ndarray) -> np.ndarray:
        """The parameters as users see them, in the order of `names`."""
        values = np.exp(points, out=points.copy(), where=self.logged)
        values[..., -2] = self.memory(points) ** (1 / self.gap)
        for name, value in self.fixed.items():
            if name in self.names:
                values[..., self.names.index(name)] = np.where(np.isnan(points[..., 0]), np.nan, value)
        return values

    def phi_underflows(self, points: np.ndarray) -> np.ndarray:
        """Where the errors have memory, but a unit of time is so long that phi rounds to 0."""
        return (self.memory(points) > 0) & (self.values(points)[..., -2] == 0)

    def model(self, point: np.ndarray) -> Model:
        return self.curve.coordinates.model(point)

    def process(self, point: np.ndarray) -> Process:
        values = dict(zip(self.names, self.values(point), strict=True))
        sigma = (
            [values["sigma_prey"], values["sigma_predator"]] if self.sigma_per_species else values["sigma"]
        )
        pace = self.pace
        if self.curve.paced:
            pace = dataclasses.replace(pace, amplitude=values["pace_amplitude"], phase=values["pace_phase"])  # type: ignore[type-var]
        noise = OUNoise(sigma=sigma, phi=values["phi"], rho=values["rho"])
        return Process(self.model(point), (values["prey0"], values["predator0"]), noise, self.times[0], pace)

    def point(self, process: Process) -> np.ndarray:
        """The point of a process, with no change of rates; not yet `admissible`."""
        at_first_time = process.origin == self.times[0]
        initial = np.log(process.initial) if at_first_time else solved_log_path(process, self.times[:1])[0]
        log_sigma = np.log(np.maximum(np.broadcast_to(process.noise.sigma, 2), LEAST_SIGMA))
        noise = [*(log_sigma if self.sigma_per_species else [log_sigma.mean()])]
        noise += [self.coordinate("phi", float(process.noise.phi)), float(process.noise.rho)]
        return self.assemble(np.r_[self.curve.coordinates.vector(process.model), initial], np.array(noise))

    def assemble(self, dynamics: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Points from (model, log initial state) and psi, with no change and the pace's own start."""
        extra = [0.0] * self.curve.model_size * self.curve.changes
        if self.curve.paced:
            extra += [float(self.pace.amplitude), float(self.pace.phase)]  # type: ignore[union-attr]
        parts = [
            np.broadcast_to(part, (*dynamics.shape[:-1], np.shape(part)[-1]))
            for part in (dynamics, extra, noise)
        ]
        return np.concatenate(parts, axis=-1)
