"""What a model is: parameters, and two per-capita growth rates."""

import abc
import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..errors import InputError
from ..tracing import is_traced

# A Python number, or a NumPy or JAX scalar.
Scalar = Any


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
    """A keyword-only parameter whose unit is a product of powers of the units of prey, predator and time.

    A change of units only shifts or stretches a path. A model that states all its units gets three
    derivatives for nothing, and limits on its parameters that do not depend on the units.
    """
    return eqx.field(converter=as_leaf, kw_only=True, metadata={"units": (prey, predator, time)})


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
        """The per-capita growth rates of prey and predator at these abundances."""

    def __check_init__(self) -> None:
        for name, value in scalar_parameters(self).items():
            if name not in self.signed:
                check_positive(name, value)
        for name in parameter_units(type(self)) or ():
            if np.ndim(getattr(self, name)):
                raise InputError(f"{name} must be one number. To map over many values, use jax.vmap.")

    def __repr__(self) -> str:
        values = scalar_parameters(self)
        if is_traced(self) or len(values) < len(dataclasses.fields(self)):
            return eqx.tree_pformat(self)
        return f"{type(self).__name__}({', '.join(f'{name}={value:.6g}' for name, value in values.items())})"


def scalar_parameters(model: Model) -> dict[str, Scalar]:
    """The fields that hold one number, in their order, unless static or typed `int`."""
    fields = (
        field.name
        for field in dataclasses.fields(model)
        if not field.metadata.get("static") and field.type not in (int, "int")
    )
    values = {name: getattr(model, name) for name in fields}
    return {
        name: value
        for name, value in values.items()
        if eqx.is_array_like(value) and not isinstance(value, bool) and np.ndim(value) == 0
    }


def parameter_units(kind: type[Model]) -> dict[str, tuple[int, int, int]] | None:
    """The powers of (prey, predator, time) in each parameter's unit; None unless all are stated."""
    fields = dataclasses.fields(kind)
    if not fields or any("units" not in field.metadata for field in fields):
        return None
    return {field.name: field.metadata["units"] for field in fields}


def with_array_leaves(model: Model) -> Model:
    """The same model with plain numbers as NumPy scalars, so that new values compile nothing."""
    values = scalar_parameters(model)
    if not values:
        return model
    return eqx.tree_at(
        lambda m: [getattr(m, name) for name in values], model, list(map(as_leaf, values.values()))
    )


def check_rates(model: Model) -> Model:
    """Refuse a `rates` that cannot be compiled, before it fails deep inside a solver."""
    try:
        rates = eqx.filter_eval_shape(type(model).rates, with_array_leaves(model), np.ones(()), np.ones(()))
    except TypeError as error:
        raise InputError(
            f"{type(model).__name__}.rates cannot be compiled: {str(error).splitlines()[0]} Write it with "
            "jax.numpy (jnp.sqrt, jnp.where), and mark constants with equinox.field(static=True)."
        ) from error
    if sum(np.size(rate) if np.isscalar(rate) else rate.size for rate in jax.tree.leaves(rates)) != 2:
        raise InputError(
            f"{type(model).__name__}.rates must return two numbers: the prey's and the predator's."
        )
    return model


class ClosedOrbits(Model):
    """A model all of whose paths are periodic. The likelihood core then solves no further than one lap."""

    @abc.abstractmethod
    def _counted_period(self, prey: Scalar, predator: Scalar, nodes: Scalar) -> Scalar:
        """The period through this state, elementwise; ever more exact as the traced count `nodes` grows."""
