"""One estimation problem: the curve, the likelihood, the times and the constraints.

A point is the curve's theta followed by the likelihood's psi. Points lie along the last axis here. The times,
the fixed values and the pace may be NumPy values or traced ones.
"""

import dataclasses
import functools
import numbers
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from ..data.rounding import Precise
from ..dynamics.forcing import refuse_pace
from ..dynamics.model import Model
from ..dynamics.pace import Pace, clock, is_steady, pace_at
from ..kernels.compiling import padded
from ..process.observation import Assay, Observation
from ..process.process import Process
from ..process.specification import process_log_path, solved_log_path
from ..runtime.errors import InputError, check_choice
from ..runtime.tracing import array_library, concrete, is_traced
from ..statespace.filter import Counts
from .grid import Grid, Row
from .likelihoods.likelihood import Likelihood
from .parameters.cultures import Parameters
from .parameters.curve import Curve
from .parameters.scales import BOUND_SLACK, POSITIVE, Scale, Spacing
from .parameters.subspace import Subspace
from .paths.solved import SolvedPath
from .scoring import Cultures

_EFFICIENCY = {"gain": 1, "attack": -1}
_EVEN = 1e-9  # gaps that differ by less are equal, but for the rounding of decimal times
_FOREVER = 1e6  # spans: the gap before the first time, over which even the slowest memory is lost


def check_steady(name: str, pace: Pace | None, estimated: bool = False) -> None:
    """Refuse a model's own ratio under a pace that varies."""
    if estimated or not is_steady(pace):
        raise InputError(
            f"{name} cannot be tested or fixed under a pace. The populations linger where the pace is "
            "slow, so the ratio of their cycle means is not efficiency x growth/death, and differs from "
            "cycle to cycle. Use the efficiency, which a pace leaves alone."
        )


def check_fixed(fixed: Any) -> dict[str, Any]:
    if not isinstance(fixed, Mapping | None):
        raise InputError('fixed must map names to values, as in fixed={"death": 0.8}.')
    return dict(fixed or {})


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    curve: Curve
    likelihood: Likelihood
    times: Any
    fixed: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    pace: Pace | None = None  # with `curve.paced`, a cosine whose amplitude and phase are only a start
    change_time: float | None = None
    held: tuple[str, ...] = ()  # stay wherever each fit starts, so the value may differ between fits
    ratios: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)  # more `quantities`
    typical_gap: float | None = None  # by default the median; given where counts are missing
    still: bool = False  # the path stays at its initial state: the model of no dynamics
    spacing_of: "Problem | None" = None  # a problem at other times, whose points these are
    times_dropped: Any = None  # what 32 bits drop of traced times
    observation: Observation = None
    assay: Assay | None = None  # by default, all that `observation` says
    hidden: int | None = None  # a species that is never counted
    guess: np.ndarray | None = None  # rough (model, log initial state), around which a search then starts

    def __post_init__(self) -> None:
        object.__setattr__(self, "likelihood", self.likelihood.on(self.curve))
        refuse_pace(self.curve.kind, self.pace)
        for name in (*self.fixed, *self.held):
            check_choice("parameter", name, self.quantities)
            if name in self.curve.kind._ratios:
                check_steady(name, self.pace, self.curve.paced)
        for name, value in self.fixed.items():
            if not is_traced(value):
                if not isinstance(value, numbers.Real) or not np.isfinite(float(value)):
                    raise InputError(f"{name} must be fixed at one finite number, not {value!r}.")
                if not self.scale(name).allows(value):
                    raise InputError(f"{name} must {self.scale(name).requirement}, not {value}.")
        self.ties  # noqa: B018 (refuses constraints that clash)

    def fixing(self, fixed: Mapping[str, float]) -> Self:
        return dataclasses.replace(self, fixed={**self.fixed, **fixed})

    def holding(self, *names: str) -> Self:
        return dataclasses.replace(self, held=(*self.held, *names))

    def solved_by(self, solver: Any) -> Self:
        if solver is None:
            return self
        return dataclasses.replace(self, curve=dataclasses.replace(self.curve, solver=solver))

    def at_times(self, times: np.ndarray, assay: Assay | None = None) -> Self:
        """The problem at other times from the same first one. Points keep their meaning."""
        return dataclasses.replace(self, times=times, typical_gap=self.gap, spacing_of=self, assay=assay)

    @property
    def counted(self) -> list[int]:
        return [species for species in range(len(self.curve.species)) if species != self.hidden]

    # The parameters.

    @functools.cached_property
    def scales(self) -> dict[str, Scale]:
        own = [*self.curve.initial_names, *self.likelihood.scales]
        if clashes := {name for name in self.curve.coordinates.names if name in own}:
            raise InputError(
                f"A model's parameter cannot be called {min(clashes)!r}; the fit uses that name."
            )
        return self.curve.scales | self.likelihood.scales

    @functools.cached_property
    def names(self) -> list[str]:
        return list(self.scales)

    @property
    def theta(self) -> slice:
        return slice(self.curve.size)

    @property
    def psi(self) -> slice:
        return slice(self.curve.size, None)

    @property
    def stepped(self) -> slice:
        """The coordinates that the iteration steps. The likelihood profiles the others."""
        return slice(len(self.names) - self.likelihood.profiled)

    def index(self, name: str) -> int:
        return self.names.index(name)

    def scale(self, name: str) -> Scale:
        """Of a parameter, or of a quantity that follows from them."""
        return self.scales.get(name, POSITIVE)

    @functools.cached_property
    def quantities(self) -> dict[str, np.ndarray]:
        """What can be fixed, each as weights on a point: the parameters, and ratios of them."""
        unit = dict(zip(self.names, np.eye(len(self.names)), strict=True))
        ratios = dict(self.ratios)
        for ratio, powers in ({"efficiency": _EFFICIENCY} | dict(self.curve.kind._ratios)).items():
            if all(name in unit and self.scale(name).logged for name in powers):
                ratios[ratio] = np.sum([power * unit[name] for name, power in powers.items()], axis=0)
        return unit | {name: weights for name, weights in ratios.items() if name not in unit}

    @property
    def has_efficiency(self) -> bool:
        return "efficiency" in self.quantities and "efficiency" not in self.names

    # The constraints.

    @functools.cached_property
    def equations(self) -> dict[str, tuple[np.ndarray, Any]]:
        """For each fixed quantity, its weights and the value of their product with a point."""
        return {
            name: (weights, self.scale(name).coordinate(1.0 * self.fixed[name], self.spacing))
            for name, weights in self.quantities.items()
            if name in self.fixed
        }

    @property
    def fixed_noise(self) -> dict[str, Any]:
        return {name: value for name, value in self.fixed.items() if name in self.likelihood.scales}

    @property
    def with_free_rates(self) -> Self:
        """Only the noise stays fixed, and the unit of a hidden species."""
        unit = {name: value for name, value in self.fixed.items() if name == self._hidden_start}
        return dataclasses.replace(self, fixed=self.fixed_noise | unit)

    @property
    def _hidden_start(self) -> str | None:
        return None if self.hidden is None else self.curve.initial_names[self.hidden]

    @functools.cached_property
    def hidden_rescaling(self) -> np.ndarray | None:
        """How a point moves with the log of a hidden species' unit, which no count can tell. None if no
        species is hidden, or if the model does not say."""
        if self.hidden is None or (units := self.curve.coordinates.units) is None:
            return None
        moves = np.r_[units[:, self.hidden], np.eye(len(self.curve.species))[self.hidden]]
        return np.pad(moves, (0, len(self.names) - len(moves)))

    @functools.cached_property
    def ties(self) -> np.ndarray:
        """Column j: how a point moves with its free coordinate j; zero where j is not free."""
        constrained = [*(name for name in self.quantities if name in self.fixed), *self.held]
        return Subspace.where(
            len(self.names), {name: (self.quantities[name], 0) for name in constrained}
        ).ties

    @functools.cached_property
    def free(self) -> np.ndarray:
        return np.count_nonzero(self.ties, axis=0) > 0

    def is_free(self, name: str) -> bool:
        return name in self.names and bool(self.free[self.index(name)])

    @functools.cached_property
    def constraints(self) -> Parameters:
        bounds = [scale.bounds(self.spacing) for scale in self.scales.values()]
        lower, upper = array_library(self.spacing).array(bounds).T
        return Parameters(self.ties, lower, upper, np.array([scale.logged for scale in self.scales.values()]))

    def admissible(self, points: Any) -> Any:
        """The points moved inside the bounds, with the constrained coordinates overwritten."""
        clip = array_library(points, self.spacing).clip
        return self.constrained(clip(points, self.constraints.lower, self.constraints.upper))

    def constrained(self, points: Any) -> Any:
        if not self.fixed:
            return points
        if (
            self._hidden_start in self.fixed and self.hidden_rescaling is not None
        ):  # the same path, in that unit
            weights, value = self.equations[str(self._hidden_start)]
            points = points + (value - points @ weights)[..., None] * self.hidden_rescaling
        ties, offset = Subspace.where(len(self.names), self.equations)
        return points @ ties.T + offset

    def on_bounds(self, points: Any) -> tuple[Any, Any]:
        """Which free coordinates lie on their lower bound, and which on their upper one."""
        lower, upper = self.constraints.lower, self.constraints.upper
        return (points <= lower + BOUND_SLACK) & self.free, (points >= upper - BOUND_SLACK) & self.free

    # The times.

    @functools.cached_property
    def _times(self) -> Precise:
        return Precise(self.times, self.times_dropped)

    @functools.cached_property
    def gap(self) -> Any:
        """The typical time between observations."""
        if self.typical_gap is not None:
            return self.typical_gap
        return array_library(self.times).median(self._times.gaps())

    @functools.cached_property
    def gaps(self) -> Any:
        """In typical gaps."""
        gaps = self._times.gaps() / self.gap
        return array_library(gaps).where(abs(gaps - 1) < _EVEN, 1, gaps)

    @functools.cached_property
    def spacing(self) -> Spacing:
        least = array_library(self.gaps).where(self.gaps > 0, self.gaps, np.inf).min()
        own = Spacing(self.gap, least, self.gaps.sum())
        return own if self.spacing_of is None else self.spacing_of.spacing

    @functools.cached_property
    def elapsed(self) -> Any:
        """(regimes, n): the model's clock since the first time, held still outside each regime."""
        first, known = self._times.take(0), None if self.curve.paced else self.pace
        since = padded(self._times.minus(first))
        regimes = [since]
        if self.change_time is not None:
            regimes = [side(since, self.change_time - first.value) for side in (np.minimum, np.maximum)]
        clocks = [concrete(clock(known, first.value, times, first.dropped)) for times in regimes]
        return array_library(clocks).stack(clocks)[:, : len(self.times)]

    @property
    def full_assay(self) -> Assay:
        return self.assay or Assay.blank(len(self.times), self.observation, len(self.curve.species))

    @functools.cached_property
    def grid(self) -> Grid:
        xp = array_library(self.elapsed, self.gaps)
        before = xp.concatenate([self.elapsed[:, :1], self.elapsed[:, :-1]], axis=1)
        durations = self.elapsed - before
        lengths = durations * (self.gaps.sum() / durations.sum()) * (not self.still)
        gaps = xp.concatenate([_FOREVER * self.gaps.sum()[None], self.gaps])
        assay = (field.T for field in self.full_assay) if self.likelihood.departure else ()
        rows = Row(
            np.ones(len(gaps), bool),
            np.arange(len(gaps)) == 0,
            gaps,
            self.elapsed.T,
            before.T,
            lengths.T,
            Counts(None, None, *assay),
        )
        frequency = np.float64(2 * np.pi / self.pace.period if self.curve.paced else 0)  # type: ignore[union-attr]
        angle = frequency * self.times[0] % (2 * np.pi)
        first_pace = pace_at(None if self.curve.paced else self.pace, self.times[0])
        return Grid(
            rows, self.spacing, frequency, angle, first_pace, self.times[0] if self.curve.forced else None
        )

    @property
    def culture(self) -> Cultures:
        """For the engine, but with no axis of cultures and no counts."""
        return Cultures(SolvedPath(self.curve), self.grid, self.constraints)

    # From points to what users see, and back.

    def values(self, points: Any) -> Any:
        """The parameters' values, in the order of `names`."""
        xp, columns = array_library(points, self.spacing), []
        for index, (name, scale) in enumerate(self.scales.items()):
            coordinate = points[..., index]
            given = name in self.fixed  # to the last digit
            columns.append(
                self.fixed[name] + 0 * coordinate if given else scale.value(coordinate, self.spacing)
            )
        return xp.stack(columns, axis=-1)

    def value_slopes(self, point: Any) -> Any:
        """The derivative of each value in its coordinate."""
        slopes = [scale.value_slope(point[k], self.spacing) for k, scale in enumerate(self.scales.values())]
        return array_library(point).array(slopes)

    def model(self, point: Any) -> Model:
        return self.curve.coordinates.model(point)

    def process(self, point: Any) -> Process:
        return self.process_with(self.values(point))

    def process_with(self, vector: Any) -> Process:
        """From the parameters' values, with its origin at the first time."""
        values, pace = dict(zip(self.names, vector, strict=True)), self.pace
        if self.curve.paced:
            pace = dataclasses.replace(pace, amplitude=values["pace_amplitude"], phase=values["pace_phase"])  # type: ignore[type-var]
        first, initial = self._times.take(0), [values[name] for name in self.curve.initial_names]
        fields: dict[str, Any] = self.likelihood.fields_for(values) | {
            "_origin_dropped": first.dropped,
            "observation": self.observation,
            "_solver": self.curve.solver,
        }
        return Process(
            self.curve.coordinates.model_with(vector), initial, origin=first.value, pace=pace, **fields
        )

    def point(self, process: Process) -> Any:
        """The point of a process, with no change of rates; not yet `admissible`."""
        if is_traced((process, self.times)):
            initial = process_log_path(process, self._times.take(slice(1)))[0]
        elif process.origin == self.times[0]:
            initial = np.log(process.initial)
        else:
            initial = solved_log_path(process, self.times[:1])[0]
        values = self.likelihood.values_of(process)
        psi = [scale.coordinate(values[name], self.spacing) for name, scale in self.likelihood.scales.items()]
        xp = array_library(initial, psi)
        return self.assemble(
            xp.concatenate([self.curve.coordinates.vector(process.model), initial]), xp.stack(psi)
        )

    def assemble(self, dynamics: Any, psi: Any) -> Any:
        """Points from (model, log initial state) and psi, with no change and the pace's own start."""
        xp, extra = array_library(dynamics, psi), [0.0] * len(self.names[self.curve.change_part])
        if self.curve.paced:
            extra += [float(self.pace.amplitude), float(self.pace.phase)]  # type: ignore[union-attr]
        parts = dynamics, xp.array(extra), psi
        return xp.concatenate(
            [xp.broadcast_to(part, (*dynamics.shape[:-1], part.shape[-1])) for part in parts], axis=-1
        )
