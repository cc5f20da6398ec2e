"""A model's parameters as one unconstrained vector."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np

from ...dynamics.model import Model, parameter_fields, parameter_units, scalar_parameters, with_array_leaves
from ...runtime.errors import InputError
from ...runtime.tracing import array_library


@dataclasses.dataclass(frozen=True)
class _Slot:
    name: str
    shape: tuple[int, ...]
    logged: bool


@dataclasses.dataclass(frozen=True)
class _Constant:
    """A leaf that is no parameter: an activation function, a flag, an array of whole numbers."""

    value: Any
    shape: tuple[int, ...] | None = None


@dataclasses.dataclass(frozen=True)
class Coordinates:
    """Positive parameters in logs, all others as they are. Hashable, so it can select a compiled kernel."""

    kind: type[Model]
    structure: Any
    leaves: tuple[_Slot | _Constant, ...]

    @classmethod
    def of(cls, model: Model) -> Self:
        scalars = scalar_parameters(model)
        paths, structure = jax.tree.flatten_with_path(with_array_leaves(model))
        leaves: list[_Slot | _Constant] = []
        for path, leaf in paths:
            name = jax.tree_util.keystr(path).lstrip(".")
            if eqx.is_inexact_array(leaf):
                leaves.append(_Slot(name, leaf.shape, name in scalars and name not in model.signed))
            elif eqx.is_array(leaf):
                leaves.append(_Constant(tuple(leaf.ravel().tolist()), leaf.shape))
            else:
                leaves.append(_Constant(leaf))
        return cls(type(model), structure, tuple(leaves))

    @classmethod
    def of_kind(cls, kind: type[Model]) -> Self:
        """For a model whose fields are all single numbers, but for constants that have defaults."""
        values = {field.name: 1.0 for field in parameter_fields(kind)}
        for field in dataclasses.fields(kind):
            if field.init and field.name not in values and field.default is field.default_factory:  # neither
                raise InputError(
                    f"{kind.__name__}.{field.name} has no default, so give a model that holds it in start=."
                )
        return cls.of(kind(**values))

    def __reduce__(self) -> tuple[Any, ...]:
        # A copied tree structure would lose the identity of Equinox's sentinels.
        return Coordinates.of, (self.model(np.zeros(len(self.names))),)

    @property
    def _slots(self) -> list[_Slot]:
        return [leaf for leaf in self.leaves if isinstance(leaf, _Slot)]

    @property
    def names(self) -> list[str]:
        return [
            slot.name + (str(list(index)) if index else "")
            for slot in self._slots
            for index in np.ndindex(slot.shape)
        ]

    @property
    def logged(self) -> list[bool]:
        return [slot.logged for slot in self._slots for _ in range(math.prod(slot.shape))]

    @property
    def units(self) -> np.ndarray | None:
        """(parameters, 3): each unit's powers of prey, predator and time, if all are stated and logged."""
        units = parameter_units(self.kind)
        return None if units is None or not all(self.logged) else np.array(list(units.values()), float)

    def vector(self, model: Model) -> Any:
        xp, pairs = (
            array_library(model),
            zip(self.leaves, jax.tree.leaves(with_array_leaves(model)), strict=True),
        )
        parts = [
            xp.ravel(xp.log(value) if leaf.logged else value).astype(float)
            for leaf, value in pairs
            if isinstance(leaf, _Slot)
        ]
        return xp.concatenate([xp.empty(0), *parts])

    def model(self, vector: Any) -> Model:
        """The model at the leading entries of a NumPy or JAX vector. Further axes go to its parameters."""
        return self._model(vector, array_library(vector).exp)

    def model_with(self, values: Any) -> Model:
        """The same from the parameters' values, in place of their coordinates."""
        return self._model(values, lambda value: value)

    def _model(self, vector: Any, from_log: Callable[[Any], Any]) -> Model:
        values, used = [], 0
        for leaf in self.leaves:
            if isinstance(leaf, _Constant):
                values.append(leaf.value if leaf.shape is None else np.reshape(leaf.value, leaf.shape))
                continue
            size = math.prod(leaf.shape)
            value = vector[used : used + size].reshape(leaf.shape) if leaf.shape else vector[used]
            values.append(from_log(value) if leaf.logged else value)
            used += size
        return jax.tree.unflatten(self.structure, values)
