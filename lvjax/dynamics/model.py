"""What a model is: parameters, and two per-capita growth rates."""

import abc
import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..runtime.errors import InputError
from ..runtime.tracing import is_traced
from .forcing import is_forced, rates_at

# A Python number, or a NumPy or JAX scalar.
Scalar = Any

_SAME_RATE = 1e-5  # more than 32 bits round by


def as_leaf(value: Any) -> Any:
    """Hold numbers in NumPy: they keep 64 bits under any JAX setting, and `jit` treats them as data."""
    if is_traced(value):
        return jnp.asarray(value)
    try:
        return np.array(value, dtype=float)[()]
    except (TypeError, ValueError):
        raise InputError(f"Expected a number, not {value!r}.") from None


def check_positive(name: str, value: Any) -> None:
    if not is_traced(value) and not np.all(np.isfinite(value) & (np.asarray(value) > 0)):
        raise InputError(f"{name} must be positive and finite, not {value}.")


def parameter(*, prey: int = 0, predator: int = 0, time: int = 0) -> Any:
    """Declare a model's parameter with its unit, as powers of the units of prey, predator and time.

    The parameter is keyword-only. A model that declares the units of all its parameters is fitted faster,
    gets its own scales at each site of a joint fit, and can supply starting values for the search.

    Args:
        prey, predator, time: the powers. A rate per unit of time has `time=-1`.

    >>> import lvjax as lv
    >>> class Simple(lv.Model):
    ...     growth: float = lv.parameter(time=-1)
    ...     attack: float = lv.parameter(predator=-1, time=-1)
    ...     gain: float = lv.parameter(prey=-1, time=-1)
    ...
    ...     def rates(self, prey, predator):
    ...         return self.growth - self.attack * predator, self.gain * prey - self.growth
    """
    return eqx.field(converter=as_leaf, kw_only=True, metadata={"units": (prey, predator, time)})


class CycleShape(NamedTuple):
    """How a cycle behaves near its equilibrium. Each field is a NumPy array, with an entry for each start."""

    ratio: np.ndarray  # of the prey's amplitude to the predator's, both in logs
    trace: np.ndarray  # of the Jacobian, from -0.3 to 1: above 0 the cycle grows
    saturation: np.ndarray  # of the predator's appetite, between 0 and 1


class Model(eqx.Module):
    """Base of all models. A subclass lists its parameters as fields and defines `rates`.

    A field that is one number must be positive, unless its name is listed in `signed`. Arrays and
    nested modules, such as a neural network, take any values.

    >>> class Crowded(Model):
    ...     growth: float
    ...     capacity: float
    ...     attack: float
    ...     gain: float
    ...     death: float
    ...
    ...     def rates(self, prey, predator):
    ...         crowding = 1 - prey / self.capacity
    ...         return self.growth * crowding - self.attack * predator, self.gain * prey - self.death
    """

    equations: ClassVar[tuple[str, ...]] = ()
    signed: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def rates(self, prey: Scalar, predator: Scalar) -> tuple[Scalar, Scalar]:
        """The per-capita growth rates of prey and predator at these abundances.

        For an outside force, add a third argument with no default. It gets the time, on the data's scale.

        Args:
            prey, predator: the abundances, one number each.
        """

    @classmethod
    def values_for_cycle(cls, shape: CycleShape) -> Mapping[str, Any] | None:
        """Define this, and declare every unit with `parameter`, to let a fit search with no `start`.

        Return rough values by name, for a model whose equilibrium is near (1, 1) and whose period is near
        2 pi. The search moves them to the units and the periods of the data.

        Args:
            shape: three arrays with an entry for each start, any of which may be ignored. `shape.ratio` is
                the prey's log amplitude over the predator's; `shape.trace`, from -0.3 to 1, says how fast
                small swings grow; and `shape.saturation` lies between 0 and 1.
        """
        return None

    # What the built-in models add. The underscores keep these names clear of users' own fields and methods.

    _species: ClassVar[tuple[str, ...]] = ("prey", "predator")  # in the order of `rates`
    _title: ClassVar[str | None] = None  # by default the class name
    _also_called: ClassVar[str | None] = None
    _meanings: ClassVar[Mapping[str, str]] = {}  # of the parameters, in a sentence each, for reports
    # Products of powers of parameters that hold only under a constant pace, and can be fixed or tested.
    _ratios: ClassVar[Mapping[str, Mapping[str, int]]] = {}
    # Whether a stable equilibrium is known to attract every path, so that no cycle need be looked for.
    _stability_is_global: ClassVar[bool] = False
    # A simpler model that is a limit of this one. Its best fits become starts, through `_near_limit`.
    _limit: ClassVar["type[Model] | None"] = None

    def _equilibrium(self) -> tuple[Scalar, Scalar] | None:
        """Where both rates vanish, in closed form and elementwise; not positive if they cannot coexist."""
        return None

    def _why_no_coexistence(self) -> str | None:
        return None

    @classmethod
    def _near_limit(cls, limit: Any) -> list[Mapping[str, Any]]:
        """Sets of values that behave much like the model `limit`, whose parameters may be arrays."""
        return []

    @classmethod
    def _at_limits(cls, limits: Mapping[str, str]) -> list[str]:
        """In words, what the model reduces to where the named parameters go to "zero" or "infinity"."""
        return []

    @classmethod
    def _bend(cls, point: Mapping[str, Any], step: Mapping[str, Any]) -> dict[str, Any]:
        """Second-order additions to a fitting step, where the likelihood has a valley curved in the logs.

        Real data often lead down such a valley, and straight steps crawl there. `point` and `step` hold the
        logs of the parameters and of the initial state. A bend changes the route, but no maximum.
        """
        return {}

    def __check_init__(self) -> None:
        for name, value in scalar_parameters(self).items():
            if name not in self.signed:
                check_positive(name, value)
        for name in parameter_units(type(self)) or ():
            if np.ndim(getattr(self, name)):
                raise InputError(f"{name} must be one number. To map over many values, use jax.vmap.")
        for field in dataclasses.fields(self):
            if field.metadata.get("static") and is_forced(type(self)):
                _check_constant(field.name, getattr(self, field.name))

    def __repr__(self) -> str:
        values = scalar_parameters(self)
        if is_traced(self) or len(values) < len(dataclasses.fields(self)):
            return eqx.tree_pformat(self)
        return f"{type(self).__name__}({', '.join(f'{name}={value:.6g}' for name, value in values.items())})"


def _check_constant(name: str, value: Any) -> None:
    """Compiled programs are found by their static fields, so one that could change would find a stale one."""
    try:
        hash(value)
    except TypeError:
        raise InputError(
            f"{name} is static, so it cannot be a {type(value).__name__}, whose contents can change. Give "
            "its numbers as a tuple, as in tuple(values.tolist())."
        ) from None


def scalar_parameters(model: Model) -> dict[str, Scalar]:
    """The fields that hold one number, in their order, unless static or typed `int`."""
    values = {
        field.name: getattr(model, field.name)
        for field in dataclasses.fields(model)
        if not field.metadata.get("static") and field.type not in (int, "int")
    }
    return {
        name: value
        for name, value in values.items()
        if eqx.is_array_like(value) and not isinstance(value, bool) and np.ndim(value) == 0
    }


def parameter_fields(kind: type[Model]) -> list[dataclasses.Field[Any]]:
    """All fields but a forced model's static ones, which hold its covariates."""
    fields = dataclasses.fields(kind)
    return [field for field in fields if not (is_forced(kind) and field.metadata.get("static"))]


def parameter_units(kind: type[Model]) -> dict[str, tuple[int, int, int]] | None:
    """The powers of (prey, predator, time) in each parameter's unit; None unless all are stated."""
    fields = parameter_fields(kind)
    if not fields or any("units" not in field.metadata for field in fields):
        return None
    return {field.name: field.metadata["units"] for field in fields}


def model_title(kind: type[Model]) -> str:
    return kind._title or kind.__name__


def is_searchable(kind: type[Model]) -> bool:
    """Whether starting values can be read off the data."""
    supplies_starts = kind.values_for_cycle(CycleShape(*np.full((3, 1), 0.5))) is not None
    return issubclass(kind, ClosedOrbits) or (supplies_starts and parameter_units(kind) is not None)


def with_array_leaves(model: Model) -> Model:
    """The same model with plain numbers as NumPy scalars, so that new values compile nothing."""
    values = scalar_parameters(model)
    leaves = [as_leaf(value) for value in values.values()]
    return eqx.tree_at(lambda m: [getattr(m, name) for name in values], model, leaves) if values else model


def check_rates(model: Model) -> Model:
    """Refuse a `rates` that cannot be compiled, before it fails deep inside a solver."""
    try:
        rates = eqx.filter_eval_shape(rates_at, with_array_leaves(model), *[np.ones(())] * 3)
    except TypeError as error:
        raise InputError(
            f"{type(model).__name__}.rates cannot be compiled: {str(error).splitlines()[0]} Write it with "
            "jax.numpy (jnp.sqrt, jnp.where), and mark constants with equinox.field(static=True)."
        ) from error
    if sum(np.size(rate) if np.isscalar(rate) else rate.size for rate in jax.tree.leaves(rates)) != 2:
        raise InputError(
            f"{type(model).__name__}.rates must return two numbers: the prey's and the predator's."
        )
    check_units(model, np.ones(1))
    return model


def check_units(model: Model, times: np.ndarray) -> None:
    """Fits take derivatives from the declared units, so wrong ones would give wrong estimates.

    A forced model is checked at these times. It has no symmetry in the unit of time, and no fit assumes one.
    """
    if (units := parameter_units(type(model))) is None:
        return
    # Any unequal numbers serve, for the prey, the predator and the parameters.
    powers, values = np.vstack([np.eye(2, 3), *units.values()]), np.linspace(0.7, 1.3, 2 + len(units))

    def rates_in(scales: np.ndarray) -> np.ndarray:
        prey, predator, *parameters = values * np.prod(scales**powers, axis=1)
        rescaled = eqx.tree_at(lambda m: [getattr(m, name) for name in units], model, parameters)
        with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
            if forced:
                return np.column_stack(jax.vmap(functools.partial(rates_at, rescaled, prey, predator))(times))
            return np.hstack(rescaled.rates(prey, predator)) * scales[2]

    forced = is_forced(type(model))
    for unit, scales in zip(("prey", "predator", "time")[: 3 - forced], 1 + np.eye(3), strict=False):
        if not np.allclose(rates_in(scales), rates_in(np.ones(3)), _SAME_RATE, _SAME_RATE, equal_nan=True):
            raise InputError(
                f"{type(model).__name__}.rates depends on the unit of {unit} in a way that its declared "
                "units do not explain. Check each lvjax.parameter, and turn any constant that has a unit "
                "into a parameter."
            )


class ClosedOrbits(Model):
    """A model all of whose paths are periodic. The engine then solves no further than one lap."""

    def __check_init__(self) -> None:
        if is_forced(type(self)):
            raise InputError("An outside force breaks closed orbits, so derive the model from lvjax.Model.")

    @abc.abstractmethod
    def period(self, prey: Scalar, predator: Scalar) -> Scalar:
        """The period through this state, elementwise."""

    @abc.abstractmethod
    def _counted_period(self, prey: Scalar, predator: Scalar, nodes: Scalar) -> Scalar:
        """The same from a quadrature, ever more exact as the count `nodes` grows. That may be traced."""

    @abc.abstractmethod
    def _log_period(self, prey: np.ndarray, predator: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The log period, and its derivatives in the logs of the parameters, of prey0 and of predator0."""
